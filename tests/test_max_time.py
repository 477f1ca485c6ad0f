"""Work that `max_time` must cut short, or that must not be done. The clock counts that work."""

import math
import types

import pytest
import torch
from torch import nn

from support import double, leaf
from torch_lmmm import LMMM, Box, Intersection, Monotone, least_squares
from torch_lmmm.core import deadline
from torch_lmmm.run import minimization

T = torch.linspace(0, 5, 200, dtype=torch.float64)


@pytest.fixture
def ticks(monkeypatch):
    """Each entry is a tenth of a second."""
    ticks = []
    clock = types.SimpleNamespace(perf_counter=lambda: len(ticks) / 10)
    for module in minimization, deadline:
        monkeypatch.setattr(module, "time", clock)
    return ticks


def test_a_costly_start_is_given_up(ticks):
    x, rising = torch.randn(9, 9, requires_grad=True), Monotone(1)
    start, sets = (
        x.detach().clone(),
        Intersection(Monotone(0), lambda t: ticks.append(1) or rising(t)),
    )
    with pytest.raises(RuntimeError, match="before the start had been projected"):
        LMMM([x], projection=sets).minimize(lambda: x - 1, max_time=0.5)
    assert len(ticks) < 30 and torch.equal(x, start)


def test_many_row_blocks_get_one_pass_beyond_the_limit(ticks):
    model, data = nn.Linear(3, 3), torch.randn(100, 4, 3)
    blocks = [lambda x=x: ticks.append(1) or model(x) - x for x in data]
    result = LMMM(model.parameters()).minimize(blocks, max_time=0.5)
    assert result.status == "max_time" and len(ticks) < 125 and math.isnan(result.stationarity)
    assert result.loss == pytest.approx(0.5 * (model(data) - data).square().sum().item())


def test_slow_backward_passes_look_at_the_clock(ticks):
    class Adjoint(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, gradient):
            return ticks.append(1) or gradient

    p = leaf(1, 3)
    result = LMMM([p]).minimize(lambda: Adjoint.apply(p[0] * (-p[1] * T).exp()) - 1, max_time=0.5)
    assert result.status == "max_time" and len(ticks) < 25


def test_a_long_thin_graph_takes_one_backward_pass_for_each_step():
    passes = []

    def decay(p):
        y, path = p[0] * 1, []
        if y.requires_grad:
            y.grad_fn.register_hook(lambda *_: passes.append(1))
        for _ in range(100):
            path.append(y := y - 0.05 * p[1] * y)
        return torch.stack(path[::5])

    data = decay(double(2, 1))
    fit = least_squares(lambda p: decay(p) - data, double(1, 2), projection=Box(0, 5))
    assert fit.success and fit.x.tolist() == pytest.approx([2, 1], rel=1e-12)
    assert len(passes) <= fit.steps + 3


def test_a_batch_of_huge_fits_is_refused_before_any_call():
    with pytest.raises(ValueError, match="may have 1,000 parameters, and these have 3,000"):
        least_squares(lambda p: 1 / 0, torch.zeros(2, 3000), in_dims=0)


@pytest.mark.parametrize("truth", [(0, 1, 0), (0, 0, 3), (0, 1e9, 1e9)])
def test_an_exact_fit_stops_although_an_answer_is_zero(truth, dtype):
    powers = torch.linspace(0, 1, 9, dtype=dtype)[:, None] ** torch.arange(3)
    y = powers @ (truth := powers.new_tensor(truth))
    fit = least_squares(lambda p: powers @ p - y, powers.new_ones(3))
    assert fit.success and fit.steps <= 15
    assert (fit.x - truth).norm() <= 100 * torch.finfo(dtype).eps * truth.norm()


def test_a_faint_row_of_its_own_is_still_fitted():
    fit = least_squares(lambda p: (p[:1] - 1, 1e-20 * (p[1:] ** 2 - 9)), double(3, 1))
    assert fit.x.tolist() == pytest.approx([1, 3])
