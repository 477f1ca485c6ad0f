"""A tuple of dimensions, against the same set on a matrix whose rows are the slices."""

from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torch_lmmm import LMMM, L1Ball, L2Ball, Monotone, Simplex, Sphere

KINDS = [partial(L2Ball, 1.5), partial(L1Ball, 1.5), Simplex, Sphere, Monotone]
every_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: repr(kind(dim=0)))


def row_by_row(kind, x, dims):
    dims = [dim % x.ndim for dim in dims]
    order = [dim for dim in range(x.ndim) if dim not in dims] + dims
    moved = x.permute(order)
    rows = moved.reshape(-1, moved.shape[-len(dims) :].numel())
    projected = torch.stack([kind(dim=0)(row) for row in rows]).view(moved.shape)
    return projected.permute(torch.tensor(order).argsort().tolist())


@every_kind
@given(order=st.permutations([0, -3, 2, -1]), count=st.integers(1, 4))
def test_each_slice_is_projected_on_its_own(kind, order, count):
    x, dims = torch.randn(2, 3, 1, 4).double(), tuple(order[:count])
    torch.testing.assert_close(kind(dim=dims)(x), row_by_row(kind, x, dims))


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("shape", [(3, 2, 2), (12, 6, 8)])  # A dense solver, and an iterative one.
def test_a_fit_ends_at_the_projection(kind, shape):
    target = torch.randn(shape).double()
    x = (target + 0.1 * torch.randn(shape)).requires_grad_()
    assert LMMM([x], projection=kind(dim=(0, 2))).minimize(lambda: x - target).success
    torch.testing.assert_close(x.detach(), row_by_row(kind, target, (0, 2)), rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "stochastic"])
@pytest.mark.parametrize("kind", [L2Ball, Sphere])
def test_the_filters_of_a_convolution_keep_their_norm(kind, solver):
    teacher, model = nn.Conv2d(3, 8, 3), nn.Conv2d(3, 8, 3)
    x = torch.randn(20, 3, 6, 6)
    y, projection = teacher(x).detach(), {"weight": kind(0.3, dim=(1, 2, 3))}
    optimizer = LMMM(model.named_parameters(), projection=projection, solver=solver)
    before = (model(x) - y).square().sum()
    for _ in range(100 if solver == "stochastic" else 10):
        optimizer.step(lambda: model(x) - y)
    assert model.weight.flatten(1).norm(dim=1).tolist() == pytest.approx([0.3] * 8, abs=1e-4)
    assert (model(x) - y).square().sum() < 0.2 * before


@pytest.mark.parametrize(
    ("dim", "message"),
    [
        ((), r"one or more.*\(\)"),
        ((0, 1.0), r"int.*\(0, 1.0\)"),
        ((0, True), "True"),
        ((0, 2), r"\(2, 3\), which has no dim 2"),
        ((1, -1), r"dim=\(1, -1\).*one dimension for two"),
    ],
)
def test_bad_dimensions_are_named(dim, message):
    with pytest.raises((TypeError, ValueError), match=message):
        L2Ball(1, dim=dim)(torch.ones(2, 3))
