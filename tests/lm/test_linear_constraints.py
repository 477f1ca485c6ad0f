"""Fits under linear sets are exact in any units. Under other sets they are, or say so."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from linear_constraints import HOCK_SCHITTKOWSKI, by_lmmm, planted
from support import double, flat, leaf
from torch_lmmm import (
    LMMM,
    Affine,
    Box,
    Halfspace,
    Intersection,
    Joint,
    L1Ball,
    L2Ball,
    Monotone,
    NonNegative,
    Polyhedron,
    Simplex,
)


@pytest.fixture
def no_iteration(monkeypatch):
    monkeypatch.delattr(Intersection, "_iterated")


@pytest.mark.slow
@pytest.mark.parametrize("problem", HOCK_SCHITTKOWSKI, ids=lambda problem: problem.name)
def test_hock_and_schittkowskis_problems(problem, no_iteration):
    x, success, _ = by_lmmm(problem)
    assert success
    if problem.name == "HS2":  # From the published start, descent ends in the other local minimum.
        assert problem.residual(x).square().sum().item() == pytest.approx(4.941229318)
    else:
        assert problem.is_solved_by(x)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([0, 3, 6]))
def test_planted_optima_in_any_units(dtype, seed, decades):
    problem, answer = planted(seed, decades)
    x = problem.start.to(dtype, copy=True).requires_grad_()
    projection = Intersection(Polyhedron(problem.rows, *problem.limits), Box(*problem.bounds))
    result = LMMM([x], projection=projection).minimize(lambda: problem.residual(x))
    assert result.success, result.message
    error = (x.detach() - answer).abs() / (answer.abs() + problem.start.abs())
    assert error.max() < 1e4 * torch.finfo(dtype).eps
    assert torch.equal(x, Box(*problem.bounds)(x))


def decay(dtype, tau):
    """A·exp(−t/τ) + c, whose parameters differ by ten orders, and the free fit's loss."""
    t = torch.linspace(0, 5, 50, dtype=torch.float64)
    y = 2e4 * (-t).exp() + 300 + 50 * torch.randn_like(t)
    best = scipy.optimize.least_squares(
        lambda q: (q[0] * (-t / q[1]).exp() + q[2] - y).numpy(), [1e4, 2, 100]
    )
    p, t, y = leaf(1e4, 2 * tau, 100, dtype=dtype), (tau * t).to(dtype), y.to(dtype)
    return p, lambda: p[0] * (-t / p[1]).exp() + p[2] - y, best.cost


@pytest.mark.slow
@pytest.mark.parametrize(
    "projection",
    [
        Halfspace([-1, 0, 1], 0),
        Polyhedron([[1, 0, -1], [0, 1, 0]], lower=0),
        L2Ball(1e6),
        L1Ball(1e6),
        lambda t: t.clamp(min=0),
    ],
)
def test_an_inactive_set_changes_nothing(dtype, projection):
    p, closure, best = decay(dtype, 1e-6)
    result = LMMM([p], projection=projection).minimize(closure)
    assert result.success, result.message
    assert result.loss == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "apg"])
@pytest.mark.parametrize(
    "projection",
    [L2Ball(1.5e4), lambda t: t.clamp(max=1.5e4), lambda t: Halfspace([1, 0, 0], 1.5e4)(t)],
)
def test_an_active_curved_or_opaque_set_is_solved_or_not_called_converged(solver, projection):
    p, closure, _ = decay(torch.float64, 1e-6)
    result = LMMM([p], projection=projection, solver=solver).minimize(closure, max_steps=200)
    found = p.detach().clone()

    def on_the_boundary(q):
        size = math.sqrt(1.5e4**2 - q[1] ** 2) if isinstance(projection, L2Ball) else 1.5e4
        p.data = double(size, 1e-6 * q[0], q[1])
        return closure().detach().numpy()

    best = scipy.optimize.least_squares(on_the_boundary, [1, 300], x_scale=[1, 300]).cost
    assert (projection(found) - found).norm() <= 1e-15 * found.norm()
    assert result.success == (result.loss < best * (1 + 1e-7))
    assert result.success or solver == "apg"


def test_a_rising_cubic_from_half_spaces_or_a_polyhedron(no_iteration):
    x, grid = torch.linspace(0, 1, 40).double(), torch.linspace(0, 1, 11).double()[:, None]
    powers, y = torch.arange(4), (8 * x).tanh()
    matrix, slopes = x[:, None] ** powers, powers * grid ** (powers - 1).clamp(min=0)
    best = scipy.optimize.minimize(
        lambda q: 0.5 * np.sum((matrix.numpy() @ q - y.numpy()) ** 2),
        np.zeros(4),
        constraints=scipy.optimize.LinearConstraint(slopes, 0),
        tol=1e-14,
    )
    units = 1e3 ** powers.double()
    halves = Intersection(*(Halfspace(-row, 0) for row in slopes * units))
    for rising in halves, Polyhedron(slopes * units, lower=0):
        p = leaf(0, 0, 0, 0)
        result = LMMM([p], projection=rising).minimize(lambda p=p: matrix @ (p * units) - y)
        assert result.success
        assert result.loss == pytest.approx(best.fun, rel=1e-8)


@pytest.mark.parametrize("bounds", [None, Box(-0.4, 0.6), Box(torch.linspace(-1, 0, 30), 0.6)])
def test_isotonic_regression_with_weights_of_any_size(bounds, no_iteration):
    weights, x = 10 ** (8 * torch.rand(30).double() - 4), leaf(*[0] * 30)
    y = torch.linspace(-1, 1, 30).double() + 0.3 * torch.randn(30)
    projection = Monotone() if bounds is None else Intersection(Monotone(), bounds)
    assert LMMM([x], projection=projection).minimize(lambda: weights * (x - y)).success
    if bounds is None or isinstance(bounds.lower, float):
        expected = torch.tensor(scipy.optimize.isotonic_regression(y, weights=weights**2).x)
        torch.testing.assert_close(x.detach(), (bounds or torch.clone)(expected), rtol=0, atol=1e-7)
    assert x.diff().min() >= (0 if bounds is None else -1e-15)
    assert bounds is None or torch.equal(bounds(x), x)


@pytest.mark.parametrize("projection", [Simplex(), Intersection(Simplex(), Box(upper=0.9))])
def test_shares_of_unlike_sizes_land_exactly_on_zero(projection, no_iteration):
    truth, x = double(0.7 - 1e-9, 0.3, 1e-9, 0), leaf(0.25, 0.25, 0.25, 0.25)
    weights = double(1, 1e-3, 1e9, 1e5)
    result = LMMM([x], projection=projection).minimize(
        lambda: weights * (x - truth) + double(0, 0, 0, 1)
    )
    assert result.success
    assert x.tolist() == pytest.approx(truth.tolist(), rel=1e-10, abs=0)


def test_a_joint_equation_ties_tensors_in_other_units():
    a, b, free = leaf(1e6), leaf(0, 0), leaf(1)
    tie = Joint(Intersection(Affine([[1e-6, -1e6, 0]], 0), NonNegative()))
    optimizer = LMMM([{"params": [a, b], "projection": tie}, {"params": [free]}])
    result = optimizer.minimize(lambda: (a / 1e6 - 1, 1e6 * b[0] - 3, b[1] + free, free - 2))
    assert result.success
    assert flat([a, b, free]).tolist() == pytest.approx([2e6, 2e-6, 0, 1], rel=1e-12, abs=0)


def test_a_start_that_misses_a_row_by_little_in_the_largest_units_is_projected():
    p = leaf(1e6, 1e-6, 3e-6, dtype=torch.float32)
    LMMM([p], projection=Halfspace([0, -1, 1], 0)).minimize(lambda: p, max_steps=0)
    assert p.tolist() == pytest.approx([1e6, 2e-6, 2e-6], rel=1e-6)


def test_direct_takes_linear_sets_by_name():
    x = leaf(0, 0)
    result = LMMM([x], projection=Affine([1, 1], 1), solver="direct").minimize(lambda: x - 3)
    assert (result.history[0].solver, x.tolist()) == ("direct", pytest.approx([0.5, 0.5]))


@pytest.mark.slow
@pytest.mark.parametrize("projection", [None, Affine([1, 0, 1], 1), Halfspace([1, 0, 1], 1)])
@pytest.mark.parametrize("seed", range(3))
def test_float32_does_not_run_off_along_a_direction_that_is_flat_but_for_rounding(projection, seed):
    torch.manual_seed(seed)
    two, y, x = torch.randn(60, 2), torch.randn(60), leaf(0, 0, 0, dtype=torch.float32)
    features = torch.cat([two, two.sum(1, keepdim=True)], 1)
    result = LMMM([x], projection=projection).minimize(lambda: features @ x - y - two.sum(1))
    assert result.success
    assert x.abs().max() < 100
