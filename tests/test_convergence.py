"""`converged` only when it is."""

import math

import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from support import double, leaf, rosenbrock
from torch_lmmm import LMMM, Box, L1Ball, L2Ball, NonNegative, least_squares

solvers = pytest.mark.parametrize("solver", ["auto", "cg", "apg"])


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from([(torch.float32, 30), (torch.float64, 280)]),
    st.floats(-1, 1),
    st.floats(-1, 1),
    st.sampled_from(["auto", "cg", "apg"]),
    st.booleans(),
)
def test_any_representable_scale(precision, residual_power, parameter_power, solver, bounded):
    dtype, reach = precision
    if abs(residual_power - parameter_power) > 1:  # The Jacobian must be representable too.
        parameter_power = residual_power
    size, unit = 10 ** (reach * residual_power), 10 ** (reach * parameter_power)
    t = torch.linspace(0, 3, 12, dtype=torch.float64)
    y = 2 * (-t).exp() + 0.01 * (7 * t).sin()
    expected = scipy.optimize.least_squares(
        lambda p: (p[0] * (-p[1] * t).exp() - y).numpy(), [2, 1], xtol=1e-15, ftol=1e-15, gtol=1e-15
    ).x
    t, y, p = t.to(dtype), y.to(dtype), leaf(unit, 3 * unit, dtype=dtype)
    optimizer = LMMM([p], solver=solver, projection=NonNegative() if bounded else None)
    result = optimizer.minimize(lambda: size * (p[0] / unit * (-(p[1] / unit) * t).exp() - y))
    assert result.status == "converged"
    assert (p / unit).tolist() == pytest.approx(
        expected, rel=max(1e-8, 30 * torch.finfo(dtype).eps)
    )
    assert result.steps < 40


@pytest.mark.slow
@solvers
@pytest.mark.parametrize("target", [-1.0, 0.5])
def test_an_infinite_derivative_on_the_bound(solver, dtype, target):
    for start in (0.0, 2.0):
        x, y = leaf(start, dtype=dtype), leaf(0, dtype=dtype)
        optimizer = LMMM([x, y], projection=NonNegative(), solver=solver)
        result = optimizer.minimize(lambda x=x, y=y: (x.sqrt() - target, y - 3))
        assert result.status == "converged"
        assert [x.item(), y.item()] == pytest.approx([max(target, 0) ** 2, 3], rel=1e-5, abs=0)


def test_an_infinite_derivative_on_an_upper_bound():
    x = leaf(1.0)
    assert LMMM([x], projection=Box(0, 1)).minimize(lambda: (1 - x).sqrt() - 0.5).success
    assert x.item() == pytest.approx(0.75)


@pytest.mark.slow
@solvers
def test_a_minimum_where_the_jacobian_vanishes(solver, dtype):
    x = leaf(3, dtype=dtype)
    result = LMMM([x], solver=solver).minimize(lambda: x**2 + 1)
    assert result.status == "converged"
    assert abs(x.item()) < 10 * torch.finfo(dtype).eps ** 0.5


@pytest.mark.slow
@solvers
@pytest.mark.parametrize("start", [(1, 6), (-1, 4)])
def test_the_damping_does_not_hold_a_run_at_a_point_of_inflection(solver, start):
    x = leaf(*start)
    assert LMMM([x], solver=solver).minimize(lambda: x.cumsum(0) ** 3 - 8).success
    assert x.tolist() == pytest.approx([2, 0], abs=1e-9)


@pytest.mark.slow
@solvers
def test_a_far_start_is_not_mistaken_for_convergence(solver):
    x = leaf(100, 0)
    assert LMMM([x], solver=solver).minimize(lambda: (x[0].exp() - 2, x[1] - 1)).success
    assert x.tolist() == pytest.approx([math.log(2), 1])


@pytest.mark.slow
@solvers
def test_a_huge_constant_entry_does_not_hide_the_rest(solver):
    x = leaf(-1.2, 1)
    assert LMMM([x], solver=solver).minimize(lambda: (rosenbrock(x), double(1e9))).success
    assert x.tolist() == pytest.approx([1, 1])


class WrongSign(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, gradient):
        return -gradient


@pytest.mark.slow
@solvers
@pytest.mark.parametrize(
    "residual",
    [
        lambda x: WrongSign.apply(x) - 5,
        lambda x: x + (x.round() - x).detach() - 1.3,
        lambda x: torch.where(x > 2, torch.nan, x - 5),
        lambda x: torch.where(x > 2, x + 100, x - 5),
        lambda x: torch.stack([x[0], x[1].detach()]) - 5,
    ],
    ids=["wrong derivative", "staircase", "wall of NaN", "jump", "detached entry"],
)
def test_a_stall_short_of_a_solution_is_called_stalled(solver, residual):
    x = leaf(1, 1)
    result = LMMM([x], solver=solver).minimize(lambda: residual(x))
    assert result.status == "stalled"
    assert not result.success
    assert x.isfinite().all()


def test_an_unreachable_tol_is_called_stalled():
    x, y = leaf(0, dtype=torch.float32), torch.randn(100) + 50
    result = LMMM([x]).minimize(lambda: x - y, tol=1e-12)
    assert result.status == "stalled"
    assert "tol=1e-12" in result.message
    assert x.item() == pytest.approx(y.mean().item())


@pytest.mark.slow
@given(st.integers(0, 1000), st.sampled_from([None, NonNegative(), L1Ball(1), L2Ball(0.5)]))
def test_tol_bounds_an_independent_gradient_mapping(seed, projection):
    torch.manual_seed(seed)
    matrix, target = torch.randn(12, 6, dtype=torch.float64), torch.randn(12, dtype=torch.float64)
    x = torch.zeros(6, dtype=torch.float64, requires_grad=True)

    def closure():
        return (matrix @ x).tanh() - target / 2

    result = LMMM([x], projection=projection).minimize(closure, tol=1e-5)
    (gradient,) = torch.autograd.grad(0.5 * closure().square().sum(), x)
    moved = x.detach() - gradient / 1e6
    mapping = 1e6 * float((x.detach() - (projection(moved) if projection else moved)).norm())
    assert result.success
    assert mapping <= 1e-5
    assert result.stationarity == pytest.approx(mapping, abs=1e-7)


def test_a_long_probe_step_cannot_certify_a_point():
    # With η = 1 the gradient mapping is at most the ball's diameter, which is below tol.
    x = leaf(0, 1e-4)
    optimizer = LMMM.paper([x], projection=L2Ball(1e-4))
    result = optimizer.minimize(lambda: 1e4 * x - double(2, 0), tol=1e-3)
    assert result.success
    assert x.tolist() == pytest.approx([1e-4, 0], abs=1e-10)


@pytest.mark.slow
def test_weak_columns_do_not_hide_below_the_rounding_of_strong_ones():
    x, weights = torch.ones(2000, requires_grad=True), torch.logspace(-1.5, 1.5, 2000)
    result = LMMM([x]).minimize(lambda: (weights * (x**2 - 2), weights * (x - 1.4)))
    root = scipy.optimize.brentq(lambda t: 2 * t * (t**2 - 2) + t - 1.4, 1, 2)
    assert result.success
    assert (x - root).abs().max() < torch.finfo(torch.float32).eps ** 0.5


@pytest.mark.parametrize(
    ("kind", "start", "unit"), [(torch.float32, 1e-7, 1e5), (torch.float64, 1e-16, 1e9)]
)
def test_a_tiny_start_with_a_weak_column_is_not_taken_for_noise(kind, start, unit):
    matrix, x = torch.randn(20, 3, dtype=kind), leaf(1, 1, start, dtype=kind)
    units = torch.tensor([1, 1, unit], dtype=kind)
    assert (
        LMMM([x]).minimize(lambda: matrix @ (x / units - 2) + 0.01 * matrix[:, 0].flip(0)).success
    )
    assert (x / units).tolist() == pytest.approx([2, 2, 2], abs=0.02)


def test_a_curve_fit_ends_once_twelve_digits_stand_unless_a_tol_asks_for_more():
    t = torch.linspace(0, 5, 50, dtype=torch.float64)
    y, runs = 2 * torch.exp(-t) + 0.1 * torch.randn_like(t), []
    for tol in (None, 0):
        p = leaf(1, 2, 1)
        result = LMMM([p]).minimize(lambda p=p: p[0] * torch.exp(-p[1] * t) + p[2] - y, tol=tol)
        runs.append((result.steps, p.detach()))
    assert runs[0][0] < runs[1][0]
    assert torch.allclose(runs[0][1], runs[1][1], rtol=2e-12, atol=0)


def test_a_closure_may_refuse_the_far_points_that_only_probe_a_start():
    x, refused = leaf(500, 1), []

    def residual():
        if x[1] > 100:
            refused.append(x[1].item())
            raise ValueError("out of range")
        return torch.stack([x[0] - 1000, x[1] - 2])

    assert LMMM([x]).minimize(residual).success
    assert len(refused) == 1 and x.tolist() == pytest.approx([1000, 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("residual", "start", "status"),
    [
        (lambda x: x**2 - 1, [0.0], "stalled"),
        (lambda x: torch.stack([x[0] ** 2 - 1, x[1] - 2]), [0.0, 0.0], "stalled"),
        (lambda x: x**2 + 1, [0.0], "converged"),
        (lambda x: x**2 + 1, [3.0], "converged"),
        (lambda x: x.abs() + 1, [3.0], "stalled"),
        (lambda x: x[:1] - torch.tensor([1, 2]), [0.0, 0.0], "converged"),
    ],
    ids=["maximum", "saddle", "flat minimum", "minimum by curvature", "kink", "unused entry"],
)
def test_a_fit_has_the_same_status_alone_and_in_a_batch(residual, start, status, dtype):
    start = torch.tensor(start, dtype=dtype)
    assert least_squares(residual, start).status == status
    assert least_squares(residual, start.expand(2, -1), in_dims=0).status == (status, status)
