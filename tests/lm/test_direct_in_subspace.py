"""The dense solver in a subspace: on wide PINNs, and on other networks once CG has slowed."""

import copy
import gc
import weakref
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from support import dense_jacobian, flat, leaf, linearized, network, solvers_of
from torch_lmmm import LMMM, Box, L2Ball, NonNegative
from torch_lmmm.closure import routes
from torch_lmmm.jacobian.basis import Basis
from torch_lmmm.lm.model import QuadraticModel, linearization, quadratic
from torch_lmmm.lm.model.quadratic import draw_basis
from torch_lmmm.lm.solvers.solver import History, PreviousStep, Settings
from torch_lmmm.lm.solvers.subspace import DirectInSubspace
from torch_lmmm.lm.tuning import TUNED


@pytest.fixture
def bases(monkeypatch):
    """Those that steps draw."""
    drawn = []

    def draw(*arguments):
        drawn.append(draw_basis(*arguments))
        return drawn[-1]

    monkeypatch.setattr(quadratic, "draw_basis", draw)
    return drawn


@pytest.fixture
def narrow():
    """Networks of a few hundred parameters count as wide."""
    with mock.patch.dict(vars(TUNED), small_network=50, least_columns=80, oversampling=6):
        yield


def columns_of(basis):
    return torch.stack([basis.expand(unit) for unit in torch.eye(basis.size).double()], 1)


def slope(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def solution(points):
    return points[:, :1].exp() * (2 * points[:, 1:]).sin()


class Heat:
    """u_t + c·u_xx = 0, with values on the boundary and at a few points. The true c is ¼."""

    def __init__(self, *widths, count=100):
        self.model, self.count = network(2, *widths, 1), count
        self.c, self.weight = 0.25, 1.0
        self.known = torch.rand(100, 2).double()
        for index, side in enumerate(self.known[:80].chunk(4)):
            side[:, index // 2] = index % 2
        self.resample()

    def resample(self):
        self.points = torch.rand(self.count, 2).double().requires_grad_()

    def residual(self):
        first = slope(self.model(self.points), self.points)
        equation = first[:, 0] + self.c * slope(first[:, 1], self.points)[:, 1]
        return equation, self.weight * (self.model(self.known) - solution(self.known))[:, 0]

    def error(self):
        unseen = torch.rand(500, 2).double()
        return float((self.model(unseen).detach() - solution(unseen)).abs().max())


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.integers(8, 200), st.booleans())
def test_a_basis_is_orthonormal_and_no_wider_than_asked(widths, columns, is_bounded):
    model, x = network(2, *widths, 1), torch.rand(30, 2).double()
    options = {"projection": Box(-2, 2)} if is_bounded else {}
    with linearized(model.parameters(), lambda: model(x), **options) as found:
        matrix = columns_of(draw_basis(found, columns, step=3))
    assert matrix.shape[1] <= columns
    assert matrix.shape[1] == len(matrix) or columns < len(matrix)
    torch.testing.assert_close(matrix.T @ matrix, torch.eye(matrix.shape[1]).double())
    assert not is_bounded or ((matrix != 0).sum(0) == 1).all()


def test_a_step_is_the_damped_least_squares_solution_in_its_subspace(narrow, bases):
    heat = Heat(12, 12)
    parameters = list(heat.model.parameters())
    jacobian = dense_jacobian(lambda: torch.cat(heat.residual()), parameters)
    residual, point = torch.cat(heat.residual()).detach(), flat(parameters)
    with linearized(parameters, heat.residual, l2_penalty=0.2) as found:
        history = History(1.0, PreviousStep(), 0, 0, {})
        step = DirectInSubspace(QuadraticModel(found, None, True), Settings(), history).solve(0.3)
    columns, identity = columns_of(*bases), torch.eye(len(point)).double()
    matrix = torch.cat([jacobian, 0.2**0.5 * identity, 0.3**0.5 * identity]) @ columns
    target = -torch.cat([residual, 0.2**0.5 * point, 0 * point]) / found.unit
    best = torch.linalg.lstsq(matrix, target[:, None]).solution[:, 0]
    torch.testing.assert_close(step.direction, columns @ best)
    reduction = 0.5 * (target.square().sum() - (matrix @ best - target).square().sum())
    assert step.predicted_reduction == pytest.approx(float(reduction))


@pytest.mark.slow
def test_a_wide_pinn_gets_its_digits_and_its_bounded_coefficient(bases):
    heat = Heat(50, 50, 50, 50, count=700)
    heat.c, unused = leaf(0.9), torch.get_rng_state()
    groups = [{"params": heat.model.parameters()}, {"params": [heat.c], "projection": Box(0.1, 1)}]
    result = LMMM(groups).minimize(heat.residual, max_steps=35)
    assert torch.equal(torch.get_rng_state(), unused)
    assert set(solvers_of(result)) == {"direct"}
    assert len(bases) == 35 and all(basis.size < 1000 for basis in bases)
    assert heat.error() < 1e-5
    assert heat.c.item() == pytest.approx(0.25, abs=1e-5)


def test_a_coefficient_rests_on_its_bound(narrow, bases):
    heat = Heat(12, 12)
    heat.c = leaf(0.9)
    groups = [{"params": heat.model.parameters()}, {"params": [heat.c], "projection": Box(0.4, 1)}]
    LMMM(groups).minimize(heat.residual, max_steps=25)
    assert bases and heat.c.item() == 0.4


def test_the_subspace_widens_as_the_damping_falls(narrow, bases):
    heat = Heat(20, 20)
    LMMM(heat.model.parameters()).minimize(heat.residual, max_steps=25)
    assert bases[0].size <= 80 < bases[-1].size


def test_a_run_resumes_to_the_last_bit(narrow, bases):
    heat = Heat(20, 20)
    optimizer = LMMM(heat.model.parameters())
    optimizer.minimize(heat.residual, max_steps=20)
    twin = copy.deepcopy(heat)
    resumed = LMMM(twin.model.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    for _ in range(3):
        assert optimizer.step(heat.residual) == resumed.step(twin.residual)
    assert torch.equal(flat(heat.model.parameters()), flat(twin.model.parameters()))
    assert bases[-1].size > 80


def test_convergence_is_that_of_the_whole_problem(narrow, monkeypatch):
    """Although the subspace never changes, and soon has nothing left to gain."""
    heat = Heat(8, 8)
    parameters = list(heat.model.parameters())
    monkeypatch.setattr(quadratic, "draw_basis", draw := mock.Mock())
    draw.side_effect = lambda found, *_: Basis.thin(found.layout)
    result = LMMM(parameters, l2_penalty=1000).minimize(heat.residual, max_steps=300)
    assert result.success and draw.call_count > 5
    loss = 0.5 * torch.cat(heat.residual()).square().sum()
    gradient = flat(torch.autograd.grad(loss, parameters)) + 1000 * flat(parameters)
    assert gradient.norm() < 1e-6


def test_a_direct_solver_that_is_named_takes_all_columns(narrow, bases):
    heat = Heat(12, 12)
    LMMM(heat.model.parameters(), solver="direct").step(heat.residual)
    assert not bases


@pytest.mark.slow
@pytest.mark.parametrize("change", ["points", "weights"])
def test_new_points_or_weights_at_each_step_cost_no_digits(change):
    heat = Heat(16, 16, count=300)
    optimizer = LMMM(heat.model.parameters())
    for step in range(50):
        if change == "points":
            heat.resample()
        else:
            heat.weight = 1 + step % 3
        optimizer.step(heat.residual)
    assert heat.error() < 1e-5


def test_a_large_graph_is_gone_before_the_trials(narrow, monkeypatch):
    for module in routes, linearization:
        monkeypatch.setattr(module, "LARGE_ENTRIES", 0)
    heat, saved, alive = Heat(12, 12), [], []
    heat.model[1].register_forward_hook(
        lambda _, inputs, output: saved.append(weakref.ref(output.untyped_storage()))
    )

    def residual():
        alive.append(sum(storage() is not None for storage in saved))
        return heat.residual()

    optimizer = LMMM(heat.model.parameters(), minibatches=False)
    gc.disable()
    try:
        first = optimizer.step(residual)
        alive.clear()
        result = optimizer.minimize(residual, max_steps=3)
    finally:
        gc.enable()
    assert result.loss < first and set(alive) == {0}


@pytest.mark.slow
@pytest.mark.parametrize("is_monotone", [False, True])
def test_a_regression_moves_to_a_subspace_once_cg_slows(is_monotone, bases):
    x = 2 * torch.rand(1500, 2).double() - 1
    a, b = x.split(1, 1)
    y = (2 * a + b).tanh() + a**3 if is_monotone else (4 * a).sin() * (3 * b).cos()

    def run(solver):
        torch.manual_seed(1)
        model = network(2, 60, 60, 1)
        sets = {"*.weight": NonNegative()} if is_monotone else None
        optimizer = LMMM(model.named_parameters(), projection=sets, solver=solver)
        result = optimizer.minimize(lambda: model(x[:1000]) - y[:1000], max_steps=50)
        assert not is_monotone or all((layer.weight >= 0).all() for layer in model[::2])
        return result.history, (model(x[1000:]) - y[1000:]).norm().item()

    (history, error), (_, error_of_cg) = run("auto"), run("cg")
    assert history[0].solver == "cg" and bases
    first = [record.solver for record in history].index("direct")
    assert history[first].damping < 10 * history[first - 1].damping
    assert error < 0.2 * error_of_cg


@pytest.mark.slow
def test_a_regression_that_outgrows_the_subspace_goes_back_for_good(narrow, bases):
    model, x, y = network(6, 80, 80, 1), *torch.randn(1500, 7).double().split(6, 1)
    with mock.patch.dict(vars(TUNED), widest_flops=0, widest_products=0):
        result = LMMM(model.parameters()).minimize(lambda: model(x) - y, max_steps=40)
    assert 0 < len(bases) == solvers_of(result).count("direct") < 10
    assert result.history[-1].solver == "cg"


@pytest.mark.parametrize(
    ("layer", "projection", "words"),
    [
        (lambda: nn.BatchNorm1d(20, affine=False), None, "samples interact"),
        (lambda: nn.Sequential(*(nn.LayerNorm(20) for _ in range(6))), None, "of its parameters"),
        (nn.Identity, L2Ball(50), "held in L2Ball"),
    ],
)
def test_a_pinn_on_the_slow_path_is_told_why_once(layer, projection, words):
    model = network(2, 20, 20, 1).insert(1, layer().double())
    x, optimizer = torch.rand(200, 2).double(), LMMM(model.parameters(), projection=projection)

    def residual():
        return slope(model(x.requires_grad_()), x) - 1

    with pytest.warns(RuntimeWarning, match=words) as caught:
        optimizer.minimize(residual, max_steps=3)
    assert len(caught) == 1
