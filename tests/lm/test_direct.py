"""The dense solvers against SciPy."""

import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import double, leaf
from torch_lmmm import LMMM, Box, L1Ball, Simplex


@pytest.mark.slow
@given(
    st.integers(0, 10**6), st.integers(1, 25), st.integers(1, 25), st.sampled_from(["direct", "cg"])
)
def test_bounded_linear_fits_equal_scipys(seed, rows, columns, solver):
    torch.manual_seed(seed)
    matrix, target = torch.randn(rows, columns).double().cumsum(1), 3 * torch.randn(rows).double()
    x = torch.zeros(columns, dtype=torch.float64, requires_grad=True)
    result = LMMM([x], projection=Box(-0.3, 0.5), solver=solver).minimize(
        lambda: matrix @ x - target
    )
    reference = scipy.optimize.lsq_linear(matrix, target, (-0.3, 0.5), "bvls", tol=1e-14)
    assert result.success
    assert result.loss == pytest.approx(reference.cost, rel=1e-10, abs=1e-20)


def test_one_lightly_damped_step_finds_the_exact_active_set():
    matrix, target = torch.randn(60, 30).double().cumsum(1), 5 * torch.randn(60).double()
    x = torch.full((30,), 0.1, dtype=torch.float64, requires_grad=True)
    LMMM([x], projection=Box(0), initial_damping_factor=1e-20).step(lambda: matrix @ x - target)
    reference = torch.from_numpy(scipy.optimize.nnls(matrix, target)[0])
    torch.testing.assert_close(x.detach(), reference, rtol=1e-9, atol=0)


def test_a_condition_number_that_the_normal_equations_cannot_take():
    matrix = torch.linspace(0, 1, 50, dtype=torch.float64)[:, None] ** torch.arange(14)
    x = torch.zeros(14, dtype=torch.float64, requires_grad=True)
    assert torch.linalg.cond(matrix) > 1e9
    assert LMMM([x]).minimize(lambda: matrix @ x - matrix.sum(1)).success
    assert (x - 1).abs().max() < 1e-5


def test_the_steps_do_not_depend_on_units():
    t = torch.linspace(0, 3, 20, dtype=torch.float64)

    def path(units, size):
        p = (double(1, 3, 0) * units).requires_grad_()

        def closure():
            a, b, c = p / units
            return size * (a * (-b * t).exp() + c - 2 * (-t).exp() - 0.5)

        LMMM([p]).minimize(closure, max_steps=4)
        return p.detach() / units

    torch.testing.assert_close(path(double(1e7, 3e-9, 0.1), 7e5), path(double(1, 1, 1), 1))


def test_rejected_trials_reuse_the_factorisation():
    x = leaf(-1.2, 1)
    optimizer = LMMM([x], initial_damping_factor=1e-9)
    optimizer.step(lambda: (x[0] - 1, 10 * (x[1] - x[0] ** 2)))
    record = optimizer.last_step
    assert (record.solver, record.rejections > 0) == ("direct", True)
    assert record.jvps <= 4


def test_a_problem_that_is_too_large_is_refused_at_once():
    x, calls = torch.ones(10**6, requires_grad=True), []
    with pytest.raises(ValueError, match="1,000,000 parameters.*solver='auto'"):
        LMMM([x], solver="direct").step(lambda: calls.append(1))
    assert not calls
    y = torch.ones(2000, requires_grad=True)
    with pytest.raises(ValueError, match="2,000 parameters and 200,000 residuals"):
        LMMM([y], solver="direct").step(lambda: y.repeat(100))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "solver"), [(12, "active-set"), (300, "projected-cg")])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "projection", [Simplex(), L1Ball(1), L1Ball(1e3), Simplex(dim=0), L1Ball(0.3, dim=1)]
)
def test_fits_over_polytopes_close_the_duality_gap(size, solver, seed, projection):
    torch.manual_seed(seed)
    matrix, target = torch.randn(2 * size, size).double() + 1, torch.randn(2 * size).double()
    x = torch.zeros(size // 3, 3, dtype=torch.float64, requires_grad=True)
    result = LMMM([x], projection=projection).minimize(lambda: matrix @ x.flatten() - target)
    gradient = ((matrix @ x.detach().flatten() - target) @ matrix).view(x.shape)
    dims = (0, 1) if projection.dim is None else projection.dim
    if isinstance(projection, Simplex):
        lowest = gradient.amin(dims).sum()
    else:
        lowest = -projection.radius * gradient.abs().amax(dims).sum()
    solver = solver if isinstance(projection, Simplex) else "projected-cg"
    assert (result.status, result.history[0].solver) == ("converged", solver)
    assert (gradient * x).sum() - lowest <= 1e-6 * getattr(
        projection, "radius", 1
    ) * size * result.loss
