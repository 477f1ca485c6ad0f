"""A fit within a larger model, and operations that a batch takes as one fit does."""

import sys

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torch_lmmm import least_squares

T = torch.linspace(0, 2, 12, dtype=torch.float64)
START = torch.ones(2, dtype=torch.float64)
Y = torch.stack([2 * (-T).exp(), (-2 * T).exp()]) + 0.1 * (7 * T).sin()


class FitLayer(nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.ones_like(T))

    def forward(self, y):
        def residual(p, y):
            return self.weights * (p[0] * (-p[1] * T).exp() - y)

        return least_squares(residual, START, (y,), in_dims=(None, 0)).x


def backward(layer):
    layer(Y).sum().backward()


def gradient_after(train):
    train(layer := FitLayer())
    return layer.weights.grad


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # From within the compiler.
def test_in_a_compiled_training_step():
    compiled = torch.compile(backward, backend="eager")
    torch.testing.assert_close(gradient_after(compiled), gradient_after(backward))


def test_in_a_distributed_module(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        found = gradient_after(lambda layer: backward(nn.parallel.DistributedDataParallel(layer)))
    finally:
        torch.distributed.destroy_process_group()
    torch.testing.assert_close(found, gradient_after(backward))


CURVES = {
    "view_as_complex": lambda p: torch.exp(-torch.view_as_complex(p) * T),
    "hardsigmoid": lambda p: p[0] * F.hardsigmoid(p[1] * T),
    "hardswish": lambda p: p[0] * F.hardswish(p[1] * T),
    "view": lambda p: p.view(1, 2)[0, 0] * (-p.view(2, 1)[1] * T).exp(),
    "mish": lambda p: p[0] * F.mish(p[1] * T),
    "erf": lambda p: p[0] * torch.erf(p[1] * T),
    "fft": lambda p: torch.fft.rfft(p[0] * (-p[1] * T).exp()),
    "conv1d": lambda p: F.conv1d((-p[1] * T).exp()[None], p[0].expand(1, 1, 3)),
    "matrix_exp": lambda p: torch.linalg.matrix_exp(-p.diag()).diagonal(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVES)
def test_a_batch_takes_what_one_fit_takes(name):
    curve, truth = CURVES[name], T.new_tensor([[0.8, 1.3], [1.2, 0.7]])
    data = torch.stack([curve(p) for p in truth]).requires_grad_()
    fits = least_squares(lambda p, y: curve(p) - y, START, (data,), in_dims=(None, 0))
    alone = least_squares(lambda p, y: curve(p) - y, START, (data[0],))
    torch.testing.assert_close(fits.x, truth)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), data) for x in (fits.x[0], alone.x)))
