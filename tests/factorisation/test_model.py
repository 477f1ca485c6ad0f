"""One factor's model and its step, against dense matrices and SciPy."""

import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import dense_jacobian, factors
from torch_lmmm import L1Ball, L2Ball, NonNegative, NuclearBall, Simplex
from torch_lmmm.factorisation.model import FactorModel, RowSet, gram_matrix
from torch_lmmm.factorisation.tuning import TUNED


def held_in(own, *splits):
    return RowSet(lambda rows, _: own(rows), *splits)


SETS = [
    held_in(NonNegative()),
    held_in(Simplex(dim=1), True, False),
    held_in(L2Ball(1, dim=0), False, True),
    held_in(L1Ball(3), False, False),
    held_in(NuclearBall(2), False, False),
]


def test_under_weights_by_row_and_column_it_is_the_block_of_the_gauss_newton_matrix(monkeypatch):
    monkeypatch.setitem(vars(TUNED), "gram_ridge", 0)
    left, right, data = factors(5, 7, 3)
    rows, columns = torch.rand(5, 1).double(), torch.rand(7, 1).double()
    jacobian = dense_jacobian(lambda: (rows * columns.T).sqrt() * (left @ right - data), [left])
    gram = gram_matrix(right.detach().T, columns)
    expected = torch.block_diag(*(weight * columns.sum() * gram for weight in rows))
    torch.testing.assert_close(jacobian.T @ jacobian, expected)


def random_model(row_set, spread, penalty):
    other = torch.rand(9, 4).double() * spread ** torch.rand(4).double()
    gram, weights = other.T @ other, spread ** torch.rand(6, 1).double()
    point, gradient = torch.randn(2, 6, 4).double()
    point = row_set.proximal(point, None) if row_set else point
    hessian = torch.block_diag(*(w * gram for w in weights)) + penalty * torch.eye(24)
    model = FactorModel(point, gradient, gram, torch.full((4,), penalty).double(), row_set)
    return model, point, gradient, weights, hessian


@given(st.sampled_from(SETS), st.sampled_from([1, 30]), st.sampled_from([0, 2.0]), st.booleans())
def test_a_step_is_feasible_and_gains_what_it_says_and_no_less_than_a_short_gradient_step(
    row_set, spread, penalty, has_wrong_multipliers
):
    model, point, gradient, weights, hessian = random_model(row_set, spread, penalty)

    def reduction(end):
        move = (end - point).flatten()
        return float(-gradient.flatten() @ move - 0.5 * move @ hessian @ move)

    step = model.step(weights, 1e3 * torch.randn_like(point) if has_wrong_multipliers else None)
    torch.testing.assert_close(row_set.proximal(step.point, None), step.point)
    assert step.predicted_reduction == pytest.approx(reduction(step.point))
    short = row_set.proximal(point - gradient / (8 * torch.linalg.eigvalsh(hessian)[-1]), None)
    assert step.predicted_reduction >= 0.5 * reduction(short) > 0


@pytest.mark.parametrize("penalty", [0, 2.0])
@pytest.mark.parametrize("row_set", [None, SETS[0]])
def test_warm_started_steps_tend_to_the_models_minimiser(row_set, penalty):
    model, point, gradient, weights, hessian = random_model(row_set, 5, penalty)
    step = model.step(weights, None)
    for _ in range(100):
        slope = gradient + (hessian @ (step.point - point).flatten()).view_as(point)
        moved = FactorModel(step.point, slope, model._gram, model._penalty, row_set)
        step = moved.step(weights, step.multipliers)
    root = torch.linalg.cholesky(hessian).T
    target = root @ (point.flatten() - torch.linalg.solve(hessian, gradient.flatten()))
    bounds = 0 if row_set else -torch.inf, torch.inf
    best = scipy.optimize.lsq_linear(root.numpy(), target.numpy(), bounds, "bvls").x
    assert step.point.flatten().tolist() == pytest.approx(best, abs=1e-3)


def test_the_change_of_the_gradient_tells_each_rows_curvature():
    model, point, gradient, weights, hessian = random_model(None, 2, 0.7)
    move = torch.randn_like(point)
    later = gradient + (hessian @ move.flatten()).view_as(point)
    errors = 2 ** torch.randn(6, 1).double()
    ratios = model.curvature_ratios(point + move, later, weights / errors)
    torch.testing.assert_close(ratios, errors, rtol=0.05, atol=0)
