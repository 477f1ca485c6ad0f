"""Small problems with known answers, of kinds that trip least-squares libraries."""

import math

import pytest
import torch

from support import double, leaf
from torch_lmmm import LMMM, Box, L2Ball, NonNegative, Simplex

T = torch.linspace(0, 4, 30, dtype=torch.float64)


@pytest.fixture(params=["auto", "cg", "apg"])
def fit(request):
    def fit(parameters, closure, projection=None):
        result = LMMM(parameters, projection=projection, solver=request.param).minimize(closure)
        assert result.status == "converged", result.message
        return result

    return fit


def test_an_answer_on_the_bounds_is_exact(fit, dtype):
    x = leaf(0.3, 0.7, dtype=dtype)
    fit([x], lambda: x - torch.tensor([-1, 2]), Box(0, 1))
    assert x.tolist() == [0, 1]


@pytest.mark.slow
def test_a_valley_that_meets_a_bound(fit):
    x = leaf(0, 0)
    fit([x], lambda: (1 - x[0], 100 * (x[1] - x[0] ** 2)), Box(upper=0.75))
    assert x.tolist() == pytest.approx([0.75, 0.5625], rel=1e-9)


def test_a_start_on_the_bounds(fit):
    p = leaf(1, 0, 0)
    fit([p], lambda: p[0] * (-p[1] * T).exp() + p[2] - (2 * (-T).exp() + 0.5), NonNegative())
    assert p.tolist() == pytest.approx([2, 1, 0.5], rel=1e-10)


def test_a_tiny_answer_beside_a_bound(fit):
    x = leaf(1.1e-12)
    fit([x], lambda: x - 1e-12, NonNegative())
    assert x.item() == pytest.approx(1e-12, rel=1e-14, abs=0)


def test_equal_bounds_fix_an_entry(fit):
    p = leaf(3, 3)
    fit([p], lambda: p[0] * T + p[1] - T, Box(double(0.1, -math.inf), double(0.1, math.inf)))
    assert p[0] == 0.1
    assert p[1].item() == pytest.approx(1.8, rel=1e-12)


def test_the_simplex():
    x = leaf(1, 1, 1)
    assert LMMM([x], projection=Simplex()).minimize(lambda: x - double(0.8, 0.6, -0.2)).success
    assert x.tolist() == pytest.approx([0.6, 0.4, 0], abs=1e-12)


@pytest.mark.parametrize(
    "residual",
    [lambda x: x, lambda x: torch.cat([x - 1, x + 1]), lambda x: x**2 + 1, lambda x: 0 * x + 1],
)
def test_a_stationary_start_is_a_clean_stop(fit, residual):
    x = leaf(0)
    result = fit([x], lambda: residual(x))
    assert (x.item(), result.stationarity) == (0, 0)


def test_redundant_and_unused_parameters(fit):
    a, b, unused = leaf(0), leaf(1), leaf(7)
    y = 3 * T + torch.randn_like(T)
    fit([a, b, unused], lambda: (a + b) * T - y)
    assert (a + b).item() == pytest.approx(float(T.dot(y) / T.dot(T)), rel=1e-10)
    assert 0 < a < 3 and 1 < b < 4  # No drift along a + b = constant.
    assert unused.item() == 7


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.5, 2])
def test_parameters_in_wild_units(fit, dtype, factor):
    t = (1e-9 * T).to(dtype)
    p = leaf(1e6 * factor, 1e-9 * factor, dtype=dtype)
    result = fit([p], lambda: p[0] * (-t / p[1]).exp() - 1e6 * (-t / 1e-9).exp())
    assert p.tolist() == pytest.approx([1e6, 1e-9], rel=20 * torch.finfo(dtype).eps, abs=0)
    assert result.steps < 40


def test_a_trial_that_gives_nan_is_rejected(fit):
    x = leaf(1)
    fit([x], lambda: x.log() - math.log(0.01))
    assert x.item() == pytest.approx(0.01, rel=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cg", "apg"])
def test_stepping_past_convergence_is_cheap_and_harmless(solver):
    t = T.float()
    y = 2 * (-t).exp() + 0.05 * torch.randn_like(t)
    p = leaf(1, 2, dtype=torch.float32)
    optimizer = LMMM([p], solver=solver)

    def closure():
        return p[0] * (-p[1] * t).exp() - y

    assert optimizer.minimize(closure).success
    fitted = p.tolist()
    for _ in range(200):
        optimizer.step(closure)
        record = optimizer.last_step
        assert record.evaluations <= 5
        assert record.jvps <= 100
        assert 0 <= record.damping < 1e3
    assert p.tolist() == pytest.approx(fitted, rel=1e-5)
    y.copy_(3 * (-0.5 * t).exp())
    for _ in range(15):
        optimizer.step(closure)
    assert p.tolist() == pytest.approx([3, 0.5], rel=1e-5)


def test_float32_parameters_with_float64_data(fit):
    p = leaf(0, 0, dtype=torch.float32)
    fit([p], lambda: 0.5 * p[0] * T + p[1] - (T + 3))
    assert p.dtype == torch.float32
    assert p.tolist() == pytest.approx([2, 3], rel=1e-6)


def test_groups_of_different_dtypes(fit):
    a, b = leaf(0, dtype=torch.float32), leaf(0)
    fit([{"params": [a], "projection": Box(upper=0.1)}, {"params": [b]}], lambda: a * T + b - T)
    assert a == 0.1
    assert b.item() == pytest.approx(2 * (1 - a.item()), rel=1e-6)


@pytest.mark.parametrize("kind", [torch.complex64, torch.complex128])
def test_complex_parameters(fit, kind):
    z, w = leaf(0, dtype=kind), leaf(1, 1j, dtype=kind)
    fit([z, w], lambda: (z - (1 + 2j), w.conj() * (2 - 1j) - z))
    assert z.item() == pytest.approx(1 + 2j, rel=1e-6)
    assert w.tolist() == pytest.approx([-1j, -1j], rel=1e-6)


def test_a_complex_parameter_in_a_ball():
    z = leaf(0, dtype=torch.complex128)
    assert LMMM([z], projection=L2Ball(1)).minimize(lambda: z - (3 + 4j)).success
    assert z.item() == pytest.approx(0.6 + 0.8j)


def test_a_complex_residual_of_real_parameters(fit):
    x = leaf(0)
    result = fit([x], lambda: x * (1 + 1j) - (1 + 3j))
    assert (x.item(), result.loss) == pytest.approx((2, 1))


def test_a_closure_that_returns_the_parameter_itself(fit):
    x = leaf(1, -2)
    fit([x], lambda: x, Box(lower=double(0.5, -5)))
    assert x.tolist() == pytest.approx([0.5, 0], abs=1e-12)


def test_a_residual_filled_by_slice_assignment(fit):
    x = leaf(1, 1, 1)

    def closure():
        result = torch.zeros(3, dtype=torch.float64)
        result[:2] = x[:2] ** 2 - double(4, 9)
        result[2] = x[2] - x[0]
        return result

    fit([x], closure)
    assert x.tolist() == pytest.approx([2, 3, 2])


def test_a_residual_in_a_buffer_that_every_call_reuses(fit):
    x, out = leaf(1, 1), torch.zeros(2, dtype=torch.float64)

    def closure():
        out.detach_()[:] = x**2 - double(4, 9)
        return out

    fit([x], closure)
    assert x.tolist() == pytest.approx([2, 3])


def test_nested_containers_of_residuals(fit):
    x = leaf(0, 0)
    fit([x], lambda: {"data": [x[0] - 1, (x[1:] - 2,)], "prior": x[:0]})
    assert x.tolist() == pytest.approx([1, 2])


def test_views_taken_outside_the_closure(fit):
    p = leaf(0, 0)
    slope, offset = p[0], p[1:]
    fit([p], lambda: slope * T + offset - (2 * T + 1))
    assert p.tolist() == pytest.approx([2, 1])
