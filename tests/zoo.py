"""Closures that people write. Each entry makes (parameters, closure), in float64."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

from support import network

MODELS = {}


def entry(make):
    MODELS[make.__name__] = make
    return make


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def fitting(module, x, call=None):
    module, call = module.double(), call or module
    with torch.no_grad():
        y = 0.3 * torch.rand_like(call(x))
    return list(module.parameters()), lambda: call(x) - y


def around(*middle):
    return fitting(nn.Sequential(nn.Linear(3, 4), *middle, nn.Linear(4, 1)), randn(8, 3))


class Call(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


class OldCube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, gradient):
        return 3 * ctx.saved_tensors[0] ** 2 * gradient


class NewCube(OldCube):
    @staticmethod
    def forward(x):
        return x**3

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)


MODELS |= {
    "batch_norm": lambda: around(nn.BatchNorm1d(4), nn.Tanh()),
    "layer_norm": lambda: around(nn.LayerNorm(4), nn.GELU()),
    "dropout": lambda: around(nn.Tanh(), nn.Dropout(0.1)),
    "rand": lambda: around(Call(lambda h: h + 0.01 * torch.rand_like(h))),
    "in_place_relu": lambda: around(nn.ReLU(inplace=True), nn.PReLU()),
    "old_function": lambda: around(Call(OldCube.apply)),
    "new_function": lambda: around(Call(NewCube.apply)),
    "checkpointing": lambda: around(Call(lambda h: checkpoint(torch.sin, h, use_reentrant=False))),
    "control_flow": lambda: around(Call(lambda h: h.tanh() if h.sum().item() < 1e6 else h)),
    "numpy_logging": lambda: around(Call(lambda h: (h.detach().numpy(), h.sin())[1])),
    "fft": lambda: around(Call(lambda h: torch.fft.fft(h).abs())),
    "weight_norm": lambda: around(parametrizations.weight_norm(nn.Linear(4, 4))),
    "orthogonal": lambda: around(parametrizations.orthogonal(nn.Linear(4, 4))),
    "spectral_norm": lambda: around(parametrizations.spectral_norm(nn.Linear(4, 4)).eval()),
    "attention": lambda: around(
        Call(lambda h: F.scaled_dot_product_attention(*[h[None, None]] * 3)[0, 0])
    ),
    "convolution": lambda: fitting(
        nn.Sequential(
            nn.Conv2d(1, 2, 3, padding="same"),
            nn.MaxPool2d(2),
            nn.Conv2d(2, 2, 3, padding=1, groups=2),
        ),
        randn(2, 1, 4, 4),
    ),
    "embedding": lambda: fitting(
        nn.Sequential(nn.Embedding(5, 3), nn.Linear(3, 1)), torch.arange(4)
    ),
    "transformer": lambda: fitting(
        nn.TransformerEncoderLayer(4, 2, 4, dropout=0.02, batch_first=True), randn(2, 3, 4)
    ),
}


@entry
def lstm():
    module = nn.LSTM(2, 3)
    return fitting(module, randn(4, 2, 2), lambda x: module(x)[0])


@entry
def gru():
    module = nn.GRU(2, 3)
    return fitting(module, randn(4, 2, 2), lambda x: module(x)[0])


@entry
def cdist():
    points, anchors = randn(4, 2).requires_grad_(), randn(3, 2)
    wanted = torch.cdist(points.detach() + 0.3 * randn(4, 2), anchors)
    return [points], lambda: torch.cdist(points, anchors) - wanted


@entry
def grid_sample():
    image, grid = randn(1, 1, 4, 4).requires_grad_(), (0.3 * randn(1, 3, 3, 2)).requires_grad_()
    return [image, grid], lambda: F.grid_sample(image, grid, align_corners=False) - 0.5


@entry
def pinn():
    model, t = network(1, 6, 1), torch.linspace(0, 1, 8, dtype=torch.float64)[:, None]

    def closure():
        u = model(t.requires_grad_())
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return torch.cat([slope + u, u[:1] - 1])

    return list(model.parameters()), closure


@entry
def pinn_by_torch_func():
    model, t = network(1, 6, 1), torch.linspace(0, 1, 8, dtype=torch.float64)[:, None]

    def closure():
        slope = torch.func.vmap(torch.func.grad(lambda t: model(t).sum()))(t)
        return torch.cat([slope + model(t), model(t[:1]) - 1])

    return list(model.parameters()), closure


@entry
def tied_weights():
    model = network(3, 3, 3)
    model[2].weight = model[0].weight
    return fitting(model, randn(5, 3), lambda x: F.linear(model(x), model[0].weight.T))


@entry
def frozen_and_non_contiguous():
    model = network(3, 4, 1)
    model[0].weight = nn.Parameter(randn(3, 4).T)
    model[2].weight.requires_grad_(False)
    return fitting(model, randn(5, 3))


@entry
def owned_by_another_optimizer():
    parameters, closure = around(nn.Tanh())
    return parameters[2:], closure


@entry
def linear_algebra():
    matrix, wanted = (torch.eye(3) + 0.1 * randn(3, 3)).requires_grad_(), randn(3)
    return [matrix], lambda: torch.linalg.solve(matrix, wanted) - 0.5 * wanted


@entry
def sparse_matrix():
    matrix, x = (torch.eye(4) + randn(4, 4).relu()).to_sparse(), randn(4, 1).requires_grad_()
    return [x], lambda: torch.sparse.mm(matrix, x) - 1


@entry
def masked_by_index():
    left, right, mask = randn(4, 2).requires_grad_(), randn(2, 4).requires_grad_(), randn(4, 4) > 0
    data = torch.where(mask, randn(4, 4), torch.nan)
    return [left, right], lambda: (left @ right - data)[mask]


@entry
def parameters_in_keywords_and_lists():
    a, b = randn(2).requires_grad_(), randn(2).requires_grad_()
    return [a, b], lambda: torch.cat(tensors=[a, torch.add(input=a, other=b)]) - 1
