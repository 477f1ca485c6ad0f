"""The paper's algorithms, lemmas and tables."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from literal import literal_iterates
from problems import NMF, SENSING, Draws
from support import SOLVERS, double, leaf, products, rosenbrock
from torch_lmmm import LMMM, Box, L1Ball, L2Ball, NonNegative


def quadratic_system(rows, columns, seed=0):
    """F(x) = Ax + ½(xᵀQᵢx)ᵢ − b with a root, and a Lipschitz constant of its Jacobian."""
    generator = torch.Generator().manual_seed(seed)
    linear = torch.randn(rows, columns, generator=generator, dtype=torch.float64)
    bend = torch.randn(rows, columns, columns, generator=generator, dtype=torch.float64)
    bend = (bend + bend.mT) / 4
    root = torch.rand(columns, generator=generator, dtype=torch.float64) / 2

    def value(x):
        return linear @ x + 0.5 * (bend @ x) @ x

    lipschitz = float(torch.linalg.matrix_norm(bend.reshape(-1, columns), 2))
    return (lambda x: value(x) - value(root)), root, lipschitz


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["apg", "pg"])
@pytest.mark.parametrize("projection", [None, Box(0, 0.3), L1Ball(1.0), lambda x: x.clamp(min=0)])
@pytest.mark.parametrize("inner_limit", [3, 100])
def test_iterates_equal_a_literal_transcription(solver, projection, inner_limit):
    system, _, _ = quadratic_system(12, 8)

    def residual(x):
        return 5 * system(3 * x) + 1

    x = torch.zeros(8, dtype=torch.float64, requires_grad=True)
    reference = literal_iterates(
        residual, projection or (lambda x: x), x.detach().clone(), solver == "apg", inner_limit
    )
    optimizer = LMMM.paper(
        [x], projection=projection, solver=solver, max_inner_iterations=inner_limit
    )
    rejected = 0
    for _, (point, damping, rejections, inner) in zip(range(10), reference, strict=False):
        optimizer.step(lambda: residual(x))
        record = optimizer.last_step
        torch.testing.assert_close(x.detach(), point, rtol=0, atol=1e-10)
        assert record.damping == pytest.approx(damping)
        assert (record.rejections, record.inner_iterations) == (rejections, inner)
        rejected += rejections
    assert rejected or solver == "pg"  # Its short steps all pass.


def test_long_accelerated_inner_loops_equal_the_transcription():
    residual, _, _ = quadratic_system(20, 30)
    x = torch.zeros(30, dtype=torch.float64, requires_grad=True)
    reference = literal_iterates(residual, NonNegative(), x.detach().clone())
    optimizer = LMMM.paper([x], projection=NonNegative())
    for _, (point, _, _, inner) in zip(range(7), reference, strict=False):
        optimizer.step(lambda: residual(x))
        torch.testing.assert_close(x.detach(), point, rtol=0, atol=1e-10)
        assert optimizer.last_step.inner_iterations == inner
        assert optimizer.last_step.vjps <= inner
    assert inner > 30


@pytest.mark.slow
@given(st.integers(0, 10_000), st.sampled_from(["apg", "pg"]))
def test_lemma_1_no_rejection_once_the_factor_reaches_the_lipschitz_constant(seed, solver):
    residual, _, lipschitz = quadratic_system(5, 4, seed)
    x = leaf(3, -2, 1, 4)
    optimizer = LMMM.paper(
        [x],
        projection=L2Ball(5),
        solver=solver,
        initial_damping_factor=lipschitz,
        min_damping_factor=lipschitz,
    )
    result = optimizer.minimize(lambda: residual(x) + 1, max_steps=15)
    assert result.steps
    assert not any(record.rejections for record in result.history)


@pytest.mark.parametrize("solver", ["apg", "pg"])
def test_convergence_is_quadratic_with_unlimited_inner_iterations(solver):
    residual, root, _ = quadratic_system(20, 5)
    x = (root + 0.3).requires_grad_()
    optimizer = LMMM.paper(
        [x], projection=NonNegative(), solver=solver, max_inner_iterations=math.inf
    )
    result = optimizer.minimize(lambda: residual(x))
    norms = [math.sqrt(2 * record.loss) for record in result.history]
    pairs = [(a, b) for a, b in zip(norms, norms[1:], strict=False) if 1e-7 < a < 0.5]
    assert len(pairs) >= 2
    assert all(after <= before**2 for before, after in pairs)
    assert result.success


@pytest.mark.parametrize("solver", ["auto", "cg", "apg"])
def test_tuned_solvers_converge_superlinearly(solver):
    residual, root, _ = quadratic_system(20, 5)
    x = (root + 0.3).requires_grad_()
    result = LMMM([x], solver=solver).minimize(lambda: residual(x))
    assert sum(1e-26 < record.loss < 1e-4 for record in result.history) <= 4
    torch.testing.assert_close(x.detach(), root, rtol=0, atol=1e-14)


@pytest.mark.slow
def test_rosenbrock_as_in_figure_1():
    x = leaf(-1, 1)
    optimizer = LMMM.paper([x], inner_tolerance=1e-6, max_inner_iterations=math.inf)
    optimizer.minimize(lambda: 2**0.5 * rosenbrock(x), max_steps=20)
    assert (x - 1).norm() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_solves_rosenbrock(solver):
    x = leaf(-1, 1)
    result = LMMM([x], solver=solver).minimize(lambda: rosenbrock(x))
    assert result.status == "converged"
    torch.testing.assert_close(x.detach(), double(1, 1), rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("case", [SENSING[3], NMF[1], NMF[5]], ids=lambda case: case.name)
def test_counts_are_near_those_of_tables_2_and_3(case):
    results = []
    for seed in range(3):
        instance = case.make(Draws(seed))
        optimizer = LMMM.paper(instance.parameters, projection=instance.projection)
        results.append(optimizer.minimize(instance.closure, tol=1e-5))
    assert all(result.success for result in results)
    assert sum(result.steps for result in results) / 3 == pytest.approx(case.iterations, rel=0.3)
    assert sum(map(products, results)) / 3 <= 0.85 * case.products


def test_a_step_that_passes_the_test_is_taken_however_far_it_goes():
    """It multiplies x by 9,000, and half of it would do as well."""

    class Exact:
        def solve(self, sub):
            curvature = sub.gauss_newton(torch.ones_like(sub.point))
            return sub.point - sub.gradient / (curvature + sub.damping)

    x = torch.full((1,), 1e-3, dtype=torch.float64, requires_grad=True)
    residual, slope = 500 * (1 - 1e-6 / 0.09), -500 * 2e-3 / 0.09
    LMMM.paper([x], solver=Exact()).step(lambda: 500 * (1 - x * x / 0.09).relu())
    assert x.item() == pytest.approx(1e-3 - slope * residual / (slope**2 + residual), rel=1e-12)
