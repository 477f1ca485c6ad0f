"""A verdict is true on random problems with a known optimum, on plateaus, and at any size."""

import dataclasses

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import verdicts
from suite.poor_starts import PLATEAUS, Y
from support import leaf, linearized
from torch_lmmm import LMMM, L1Ball, L2Ball, NonNegative, SpectralBall, least_squares, losses
from torch_lmmm.lm import convergence


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 99_999))
@example(200_460)  # An ℓ1 ball shrinks entries until their columns look like noise.
@example(100_110)  # The projection's rounding swamps the entries in small units.
def test_converged_is_never_false(seed):
    case = verdicts.Case.drawn(seed)
    status, excess = verdicts.judge(dataclasses.replace(case, size=min(case.size, 12)))
    assert status != verdicts.FALSE, (case, excess)


@pytest.mark.slow
def test_the_default_solver_does_converge_on_such_problems():
    """Otherwise the test above would hold for a check that never says so."""
    cases = (verdicts.Case.drawn(seed) for seed in range(20))
    small = [dataclasses.replace(case, size=min(case.size, 12), solver="auto") for case in cases]
    assert [verdicts.judge(case)[0] for case in small].count("converged") >= 19


VALLEY = verdicts.Case(0, "free", "cg", torch.float32, 6, 0, 4.0, 1e-4, False, False, True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["free", "non-negative", "l2 ball"])
def test_in_a_narrow_valley_the_gradient_test_alone_would_be_wrong(name, monkeypatch):
    cases = [dataclasses.replace(VALLEY, seed=seed, set=name, solver="apg") for seed in range(3)]
    assert verdicts.FALSE not in [verdicts.judge(case)[0] for case in cases]
    monkeypatch.setattr(convergence, "_undamped_check", lambda *_: convergence.Check())
    assert verdicts.FALSE in [verdicts.judge(case)[0] for case in cases]


@pytest.mark.slow
@pytest.mark.parametrize("projection", [L2Ball(1e6), L1Ball(1e8), lambda t: t.relu()])
@pytest.mark.parametrize("size", [400, 6000])
def test_a_large_set_over_unlike_scales_is_not_called_converged_too_soon(projection, size):
    """A run creeps on for too long to stall here, so the check is asked at two points."""
    weights = torch.tensor([1.0, 1e-5]).repeat(size // 2)
    best = 1.05 * weights.pow(-0.8)

    def reason(start):
        x = start.clone().requires_grad_()

        def closure():
            return weights * x - 1.1 * weights.pow(0.2), weights * x - weights.pow(0.2)

        with linearized([x], closure, projection=projection) as at:
            return convergence.check_convergence(at, is_dense=False, is_thorough=True).reason

    assert reason(best.where(weights == 1, 1))
    assert reason(best) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "projection", [None, NonNegative(), L1Ball(50), L2Ball(3), SpectralBall(1), lambda t: t.relu()]
)
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_large_and_easy_problem_is_confirmed_without_a_factorisation(projection, noise, dtype):
    x, truth = (
        torch.zeros(100, 60, dtype=dtype, requires_grad=True),
        torch.randn(100, 60, dtype=dtype),
    )
    matrix = torch.randn(300, 100, dtype=dtype)
    truth = projection(truth) if projection else truth
    y = matrix @ truth + noise * torch.randn(300, 60, dtype=dtype)
    result = LMMM([x], projection=projection).minimize(lambda: matrix @ x - y)
    assert result.success, result.message
    assert result.loss <= 0.5 * (matrix @ truth - y).square().sum() + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("projection", [None, NonNegative()])
def test_a_million_entries_that_are_right_to_the_last_digit_have_converged(projection):
    x, y = torch.ones(10**6, requires_grad=True), 1 + torch.rand(10**6)
    result = LMMM([x], projection=projection).minimize(lambda: (x**2 - y, x**3 - y**1.5))
    assert result.success, result.message
    assert (x - y.sqrt()).abs().max() < 3e-7


@pytest.mark.parametrize(
    ("first", "last", "degree"), [(273, 373, 5), (400, 700, 6), (1950, 2020, 3)]
)
def test_a_polynomial_in_natural_units_at_the_edge_of_float32(first, last, degree):
    t = torch.linspace(first, last, 60)
    powers, y = t[:, None] ** torch.arange(degree + 1), (6 * (t - first) / (last - first)).sin()
    sizes = powers.double().norm(dim=0)
    best = (torch.linalg.pinv(powers / sizes, rtol=1e-14) @ y.double() / sizes).float()
    p = torch.zeros(degree + 1, requires_grad=True)
    result = LMMM([p]).minimize(lambda: powers @ p - y)
    assert result.success, result.message
    assert result.loss <= 4 * 0.5 * (powers @ best - y).square().sum()


def test_the_rounding_of_one_large_parameter_does_not_excuse_other_rows():
    p = leaf(1e7, 1, 1, dtype=torch.float32)
    result = LMMM([p]).minimize(lambda: (p[:1] - 1e7, p[1:2] - 2, p[2:].detach() - 2))
    assert result.status == "stalled"


@pytest.mark.parametrize("solver", ["auto", "cg", "apg"])
@pytest.mark.parametrize("name", PLATEAUS)
def test_parameters_do_not_fly_off_along_a_plateau(name, solver):
    p = leaf(1, 1, 1)
    LMMM([p], solver=solver).minimize(lambda: PLATEAUS[name](p) - Y, max_steps=100)
    assert p.abs().max() < 1e6


def absolute_errors(w, x, y):
    return losses.from_loss((x @ w - y).abs())


@pytest.mark.slow
@pytest.mark.parametrize("is_batched", [False, True])
def test_absolute_errors_that_stop_on_the_wrong_kinks_have_not_converged(is_batched, dtype):
    x = torch.randn(3, 60, 10, dtype=dtype)
    y, start = x.sum(2) + torch.randn(3, 60, dtype=dtype), x.new_zeros(10)
    if is_batched:
        fit = least_squares(absolute_errors, start, (x, y), in_dims=(None, 0, 0))
        found = list(zip(fit.success, fit.loss, strict=True))
    else:
        fits = [least_squares(absolute_errors, start, pair) for pair in zip(x, y, strict=True)]
        found = [(fit.success, fit.loss) for fit in fits]
    for (success, loss), a, b in zip(found, x.numpy(), y.numpy(), strict=True):
        least = -linprog(-b, A_eq=a.T, b_eq=[0] * 10, bounds=(-1, 1)).fun
        assert loss < least * (1 + (torch.finfo(dtype).eps ** 0.5 if success else 0.01))


@pytest.mark.parametrize("in_dims", [None, (None, 0)])
def test_a_narrow_peak_far_from_the_origin_is_no_kink(in_dims):
    t = 1e9 + torch.linspace(-30, 30, 2000, dtype=torch.float64)
    y = 0.2 * (-((t - 1e9) ** 2)).exp() + 0.1 * torch.randn(1, 2000, dtype=torch.float64)
    start = t.new_tensor([0.3, 1e9 + 0.2])
    fit = least_squares(
        lambda p, y: p[0] * (-((t - p[1]) ** 2)).exp() - y, start, (y,), in_dims=in_dims
    )
    assert fit.success.all() and (fit.x[..., 1] - 1e9).abs().max() < 0.3


def test_a_faint_column_is_not_taken_for_a_collapsed_one():
    """F is linear and at its minimum. Its first row pulls against all others."""
    column, residual = torch.ones(2, 20, dtype=torch.float64)
    column[0], residual[0] = 19, -1
    x, eps = torch.ones(2, dtype=torch.float64), torch.finfo(torch.float64).eps
    for size in torch.logspace(-10, -4, 25).tolist():
        found = convergence.are_collapsed(
            x, residual, lambda move, size=size: size * column * move[0], 1e-14, eps
        )
        assert not found.any(), size
