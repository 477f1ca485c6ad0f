"""What "auto" picks, and when it changes its mind."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from support import flat, leaf, network, regression
from torch_lmmm import LMMM, NonNegative, Polyhedron, Simplex


@pytest.mark.parametrize(
    ("first", "solver"),
    [
        (lambda: nn.Linear(8, 8), "direct"),
        (lambda: nn.Conv1d(4, 4, 1), "direct"),
        (lambda: nn.Conv1d(4, 4, 15, padding="same"), "cg"),
        (lambda: nn.Sequential(*(nn.LayerNorm((4, 8)) for _ in range(5))), "cg"),
        (lambda: nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(4)), "cg"),
    ],
)
def test_no_network_pays_a_product_for_many_of_its_columns(first, solver):
    model = nn.Sequential(first(), nn.Tanh(), nn.Flatten(), nn.Linear(32, 10))
    x, optimizer = torch.randn(30, 4, 8), LMMM(model.parameters(), minibatches=False)
    optimizer.step(lambda: model(x) - 1)
    assert optimizer.last_step.solver == solver
    record = optimizer.last_step
    assert record.jvps + record.vjps - 2 * record.inner_iterations * (solver == "cg") < 50
    assert record.inner_iterations < 50


@pytest.mark.slow
@pytest.mark.parametrize(("derivative", "solver"), [(False, "cg"), (True, "direct")])
def test_a_costly_factorisation_pays_where_the_preconditioner_is_blind(derivative, solver):
    model, x = network(2, 50, 50, 1), torch.rand(1500, 2, dtype=torch.float64, requires_grad=True)

    def closure():
        u = model(x)
        return (
            torch.autograd.grad(u.sum(), x, create_graph=True)[0][:, :1] if derivative else u
        ) - 1

    assert LMMM(model.parameters()).minimize(closure, max_steps=1).history[0].solver == solver


def test_a_wide_plain_network_on_few_rows_iterates():
    model, x, y = regression(20, 200, 100, 1, samples=200)
    optimizer = LMMM(model.parameters(), minibatches=False)
    optimizer.step(lambda: model(x) - y)
    assert optimizer.last_step.solver == "cg"


def test_a_short_batch_does_not_switch_the_solver():
    model, x, y = regression(2, 50, 50, 1, samples=1500)
    optimizer = LMMM(model.parameters(), minibatches=False)
    for rows in (1500, 20):
        optimizer.step(lambda rows=rows: model(x[:rows]) - y[:rows])
        assert optimizer.last_step.solver == "cg"


@pytest.mark.slow
@pytest.mark.parametrize("bins", [300, 700])
def test_a_slow_iteration_moves_over_to_a_factorisation(bins):
    t = torch.linspace(0.001, 3, 500, dtype=torch.float64)
    matrix = (-t[:, None] / torch.logspace(-3, 1, bins)).exp()
    data, x = (
        (-20 * t).exp() + 2 * (-t / 0.6).exp() + 0.002 * torch.randn_like(t),
        leaf(*[0] * bins),
    )
    result = LMMM([x], projection=NonNegative()).minimize(lambda: matrix @ x - data)
    assert (result.history[0].solver, result.history[-1].solver) == ("cg", "direct")
    assert result.success
    assert result.loss == pytest.approx(scipy.optimize.nnls(matrix, data)[1] ** 2 / 2, rel=1e-9)
    assert result.steps < 200


def test_an_iteration_that_converges_stays():
    matrix, x = torch.randn(900, 300, dtype=torch.float64), leaf(*[0] * 300)
    result = LMMM([x], projection=NonNegative()).minimize(lambda: matrix @ x - 1)
    assert result.success
    assert {record.solver for record in result.history} == {"cg"}


@pytest.mark.slow
def test_a_larger_simplex_over_unlike_columns_moves_over_too():
    weights, x = torch.logspace(-4, 4, 300, dtype=torch.float64), leaf(*[0] * 300)
    truth = torch.from_numpy(np.random.default_rng(0).dirichlet(np.ones(300)))
    result = LMMM([x], projection=Simplex()).minimize(lambda: weights * (x - truth))
    assert result.success
    torch.testing.assert_close(x.detach(), truth, rtol=1e-7, atol=0)


def test_a_polyhedron_takes_the_factorisation_beyond_the_small_sizes_too():
    x, rows = leaf(*[0] * 300), torch.randn(20, 300, dtype=torch.float64)
    result = LMMM([x], projection=Polyhedron(rows, upper=1)).minimize(lambda: x - 1)
    assert (result.history[0].solver, result.status) == ("active-set", "converged")


def solved_by_scipy(residual, parts):
    def joined(x):
        pieces = x.split([part.numel() for part in parts])
        return residual(*map(torch.Tensor.view_as, pieces, parts))

    def jacobian(x):
        return torch.func.jacfwd(joined)(torch.from_numpy(x)).numpy()

    def values(x):
        return joined(torch.from_numpy(x)).numpy()

    start = flat(parts)
    return scipy.optimize.least_squares(values, start, jacobian, x_scale="jac", gtol=1e-12).cost


def shared_rates():
    """Forty traces, each with its own amounts of the same two decays."""
    t = torch.linspace(0, 10, 150, dtype=torch.float64)

    def curves(rates, amounts):
        return amounts @ torch.exp(-rates[:, None] * t)

    truth = t.new_tensor([0.4, 1.2]), 0.01 * torch.rand(40, 2).double()
    data = curves(*truth) + 1e-5 * torch.randn(40, 150).double()
    start = t.new_tensor([0.1, 2.0]), t.new_ones(40, 2)
    return lambda *parts: (curves(*parts) - data).flatten(), start, truth


def long_chain():
    """Only differences of neighbours are seen, so CG spreads a change by one link an iteration."""
    truth = torch.randn(500).double().cumsum(0)
    first, second = torch.arange(998) % 499, torch.arange(998) % 499 + 1

    def links(x):
        return torch.cat([x[:1], (0.3 * (x[second] - x[first])).sinh()])

    data = links(truth) + 0.01 * torch.randn(999).double()
    return lambda x: links(x) - data, [truth + torch.linspace(0, 300, 500)], [truth]


@pytest.mark.slow
@pytest.mark.parametrize("make", [shared_rates, long_chain])
def test_a_fit_that_the_iterative_solver_holds_back_moves_over_soon(make):
    residual, start, truth = make()
    parts = [part.requires_grad_() for part in start]
    result = LMMM(parts).minimize(lambda: residual(*parts), max_steps=35)
    assert (result.history[0].solver, result.history[-1].solver) == ("cg", "direct")
    assert result.loss == pytest.approx(solved_by_scipy(residual, truth), rel=1e-6)


@pytest.mark.slow
def test_so_does_a_chain_of_stiff_distances_on_which_cg_stops_early():
    truth = (0.3 * torch.randn(300, 2).double() + torch.tensor([1, 0])).cumsum(0)
    lengths = truth.diff(dim=0).norm(dim=1) + 1e-3 * torch.randn(299)
    fixes, start = truth + 0.1 * torch.randn(2, 300, 2)

    def solved(solver, steps):
        x = start.clone().requires_grad_()
        return LMMM([x], solver=solver).minimize(
            lambda: (1000 * (x.diff(dim=0).norm(dim=1) - lengths), x - fixes), max_steps=steps
        )

    result = solved("auto", 20)
    assert result.history[12].solver == "direct" and result.loss < 1.02 * solved("direct", 15).loss


def test_a_completion_that_its_curvature_holds_back_stays():
    left, right = (1e-3 * torch.rand(2, 50, 4).double()).unbind()
    data, seen = torch.rand(50, 50).double(), torch.rand(50, 50) < 0.7
    optimizer = LMMM([left.requires_grad_(), right.requires_grad_()])
    result = optimizer.minimize(lambda: seen * (left @ right.T - data), max_steps=40)
    assert {record.solver for record in result.history} == {"cg"}
