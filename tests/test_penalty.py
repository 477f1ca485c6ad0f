"""`l2_penalty` is exact in every solver, and costs nothing."""

import copy

import pytest
import scipy.optimize
import torch

from support import SOLVERS, flat, leaf, products, regression
from torch_lmmm import LMMM, L1Ball, L2Ball, NonNegative, Simplex
from torch_lmmm.lm.tuning import TUNED


def linear(rows, columns):
    matrix, y = torch.randn(rows, columns).double(), torch.randn(rows).double()
    return matrix, y, torch.ones(columns, dtype=torch.float64, requires_grad=True)


class Dense:
    def solve(self, subproblem):
        units = torch.ones_like(subproblem.point).diag()
        jacobian = torch.stack([subproblem.jvp(unit) for unit in units], 1)
        torch.testing.assert_close(subproblem.vjp(subproblem.residual), subproblem.gradient)
        matrix = jacobian.T @ jacobian + subproblem.damping * units
        return subproblem.point - torch.linalg.solve(matrix, subproblem.residual @ jacobian)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [*SOLVERS, Dense(), "paper"])
@pytest.mark.parametrize("shape", [(20, 5), (4, 9)])
def test_ridge_regression_has_its_closed_form(solver, shape):
    matrix, y, x = linear(*shape)
    optimizer = (
        LMMM.paper([x], l2_penalty=3)
        if solver == "paper"
        else LMMM([x], l2_penalty=3, solver=solver)
    )
    result = optimizer.minimize(lambda: matrix @ x - y)
    expected = torch.linalg.solve(matrix.T @ matrix + 3 * torch.eye(len(x)), y @ matrix)
    assert result.success
    torch.testing.assert_close(x.detach(), expected)
    loss = (matrix @ expected - y).square().sum() + 3 * expected.square().sum()
    assert result.loss == pytest.approx(0.5 * loss.item())


@pytest.mark.parametrize("shape", [(20, 5), (4, 9)])
@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("by_qr", [False, True])
def test_each_factorisation_meets_bounds_and_counts_the_penalty_once(
    shape, blocks, by_qr, monkeypatch
):
    monkeypatch.setitem(vars(TUNED), "qr_parameters", 100 * by_qr)
    matrix, y, x = linear(*shape)
    closures = [
        lambda a=a, b=b: a @ x - b
        for a, b in zip(matrix.chunk(blocks), y.chunk(blocks), strict=True)
    ]
    result = LMMM([x], projection=NonNegative(), l2_penalty=4).minimize(closures)
    rows = torch.cat([matrix, 2 * torch.eye(len(x))]), torch.cat([y, torch.zeros(len(x))])
    assert result.success and result.steps < 20
    assert x.tolist() == pytest.approx(scipy.optimize.nnls(*rows)[0], abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("projection", [L1Ball(0.3), L2Ball(0.2), Simplex()])
def test_other_sets_end_where_extra_rows_do(projection):
    matrix, y, x = linear(20, 5)
    twin = x.detach().clone().requires_grad_()
    assert LMMM([x], projection=projection, l2_penalty=9).minimize(lambda: matrix @ x - y).success
    LMMM([twin], projection=projection).minimize(lambda: (matrix @ twin - y, 3 * twin))
    torch.testing.assert_close(x, twin)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_a_network_becomes_stationary_at_no_more_products_than_with_rows(solver):
    model, x, y = regression(3, 6, 2)
    twin = copy.deepcopy(model)
    optimizer = LMMM(model.named_parameters(), l2_penalty={"*.weight": 0.25}, solver=solver)
    result = optimizer.minimize(lambda: model(x) - y, tol=1e-3)
    by_rows = LMMM(twin.parameters(), solver=solver).minimize(
        lambda: (twin(x) - y, 0.5 * twin[0].weight, 0.5 * twin[2].weight), tol=1e-3
    )
    squares = model[0].weight.square().sum() + model[2].weight.square().sum()
    (0.5 * (model(x) - y).square().sum() + 0.125 * squares).backward()
    assert flat([p.grad for p in model.parameters()]).norm() < 1e-3
    assert products(result) / result.steps < 1.3 * products(by_rows) / by_rows.steps


def test_a_groups_penalty_wins_and_can_be_changed_and_saved():
    a, z = leaf(0), leaf(0, dtype=torch.complex128)
    optimizer = LMMM([{"params": [a], "l2_penalty": 3}, {"params": [z]}], l2_penalty=1)
    optimizer.minimize(lambda: (a - 4, z - 4j))
    assert (a.item(), z.item()) == pytest.approx((1, 2j))
    optimizer.param_groups[0]["l2_penalty"] = 7
    resumed = LMMM([{"params": [a]}, {"params": [z]}])
    resumed.load_state_dict(optimizer.state_dict())
    resumed.minimize(lambda: (a - 4, z - 4j))
    assert (a.item(), z.item()) == pytest.approx((0.5, 2j))


def test_a_checkpoint_without_a_penalty_leaves_the_optimizers_own():
    x = leaf(0)
    optimizer = LMMM([x], l2_penalty=1)
    optimizer.load_state_dict(LMMM([x]).state_dict())
    optimizer.minimize(lambda: x - 4)
    assert x.item() == pytest.approx(2)
    with pytest.warns(RuntimeWarning, match="prior"):
        assert optimizer.covariance(lambda: x - 4, absolute_sigma=True).item() == pytest.approx(0.5)


@pytest.mark.parametrize("value", [-1, "0.1", float("nan"), {"*": -1}])
def test_a_bad_penalty_is_named(value):
    with pytest.raises((TypeError, ValueError), match="l2_penalty.*at least 0"):
        LMMM([("x", leaf(1))], l2_penalty=value)
