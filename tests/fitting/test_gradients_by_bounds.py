"""Gradients by the bounds of a box, against differences of SciPy's answers and closed forms."""

import copy
import math
import pickle

import pytest
import scipy.optimize
import torch

from support import double
from torch_lmmm import Box, Intersection, L2Ball, Simplex, least_squares

T = torch.linspace(0, 3, 12, dtype=torch.float64)


def test_a_bound_that_the_residual_also_uses_gets_both_parts():
    matrix, limits = torch.randn(20, 4).double(), double(0.5, 3, 0.2, 3)
    y = matrix.sum(1) + 0.1 * torch.randn(20)

    def by_scipy(upper):
        found = scipy.optimize.lsq_linear(matrix, y + upper[0], (-math.inf, upper.numpy()), "bvls")
        return found.x.sum() + found.cost

    expected = [
        (by_scipy(limits + h) - by_scipy(limits - h)) / 2e-6 for h in 1e-6 * torch.eye(4).double()
    ]
    upper = limits.clone().requires_grad_()
    fit = least_squares(
        lambda x: matrix @ x - y - upper[0], 0 * limits, projection=Box(upper=upper)
    )
    (fit.x.sum() + fit.loss).backward()
    assert upper.grad.tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (3,), (4, 3), (4, 1), None])
def test_a_curved_fit_passes_gradcheck(shape):
    data = 2 * torch.exp(-1.5 * T) - 0.2 + 0.05 * torch.randn(4, 12)
    sizes = (3,) if shape is None else shape
    lower, upper = 0.02 * torch.rand(sizes).double(), 1.7 + 0.1 * torch.rand(sizes).double()

    def fit(lower, upper):
        fits = least_squares(
            lambda p, y: p[0] * torch.exp(-p[1] * T) + p[2] - y,
            double(1, 1, 1),
            (data[0] if shape is None else data,),
            projection=Box(lower, upper),
            in_dims=None if shape is None else (None, 0),
        )
        return fits.x, fits.loss

    x, _ = fit(lower, upper)
    assert (x == lower).any() and (x == upper).any() and ((lower < x) & (x < upper)).any()
    inputs = lower.requires_grad_(), upper.requires_grad_()
    assert torch.autograd.gradcheck(fit, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


def clamped(data, box, **options):
    return least_squares(lambda x, y: x - y, torch.zeros(2), (data,), projection=box, **options)


def test_of_equal_bounds_the_one_that_holds_gets_the_gradient():
    lower, upper = (torch.ones(2, requires_grad=True) for _ in range(2))
    fit = clamped(torch.tensor([-2.0, 5]), Box(lower, upper))
    (fit.x.sum() + fit.loss).backward()
    assert (lower.grad.tolist(), upper.grad.tolist()) == ([4, 0], [0, -3])


def test_infinite_bounds_and_failed_fits_add_nothing():
    logs = double(0, math.inf).requires_grad_()
    data = torch.tensor([[3.0, 3], [math.nan, 0], [4, 0]])
    fits = clamped(data, Box(upper=logs + 1), in_dims=(None, 0))
    with pytest.raises(RuntimeError, match=r"\[1\] did not converge"):
        fits.x.sum().backward(retain_graph=True)
    logs.grad = None
    fits.x[fits.success].sum().backward()
    assert logs.grad.tolist() == [2, 0]
    with pytest.raises(RuntimeError, match="did not converge"):
        clamped(data[1:2], Box(upper=logs), in_dims=(None, 0)).x.sum().backward()


def test_a_box_follows_its_parameter_through_training_and_copies():
    upper = torch.nn.Parameter(torch.zeros(2))
    upper, box = pickle.loads(pickle.dumps(copy.deepcopy((upper, Box(upper=upper)))))
    sgd = torch.optim.SGD([upper], lr=0.25)
    for _ in range(2):
        sgd.zero_grad()
        (clamped(torch.full((2,), 9.0), box).x - 4).square().sum().backward()
        sgd.step()
    assert upper.tolist() == [3, 3]
    with torch.no_grad():
        assert not clamped(torch.ones(2), box).x.requires_grad
    box.upper = torch.full((2,), 0.5)
    assert clamped(torch.ones(2), box).x.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    "make",
    [lambda b: copy.deepcopy(Box(upper=2 * b)), lambda b: Intersection(Box(0, b), L2Ball(9))],
)
def test_a_bound_that_gets_no_gradient_is_named(make):
    with pytest.raises(ValueError, match="upper of Box requires grad"):
        clamped(torch.ones(2), make(torch.ones(2, requires_grad=True)))


def test_a_bound_that_training_has_moved_past_the_other_is_refused():
    box = Box(0, upper := torch.ones((), requires_grad=True))
    upper.detach().sub_(2)
    with pytest.raises(ValueError, match="empty.*lower=0.0 and upper=-1.0"):
        clamped(torch.ones(2), box)


@pytest.mark.parametrize("in_dims", [None, (None, 0)])
@pytest.mark.parametrize("projection", [None, Box(-9, 9), Simplex()], ids=repr)
def test_a_float32_fit_does_not_depend_on_the_default_dtype(in_dims, projection):
    matrix, y = torch.rand(10, 3), torch.rand(1, 10).requires_grad_()

    def gradient():
        fit = least_squares(
            lambda x, y: matrix @ x - y, 0 * matrix[0], (y,), projection=projection, in_dims=in_dims
        )
        return torch.autograd.grad(fit.x.square().sum(), y)[0]

    expected = gradient()
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(gradient(), expected)
    finally:
        torch.set_default_dtype(torch.float32)
