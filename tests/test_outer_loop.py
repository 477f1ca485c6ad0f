"""What every step guarantees, whichever solver made it."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from support import SOLVERS, dense_jacobian, double, flat, leaf, regression
from torch_lmmm import LMMM, Box, L1Ball, L2Ball, Monotone, NonNegative, Simplex
from torch_lmmm.lm import loop

BOXES = [None, NonNegative(), Box(-0.2, 0.3)]
OTHER_SETS = [L1Ball(1), L2Ball(0.7, dim=-1), Simplex(), Monotone(), lambda x: x.clamp(max=0.1)]
SETUPS = [(solver, box) for solver in SOLVERS for box in BOXES] + [
    (solver, other) for solver in ("auto", "apg", "pg") for other in OTHER_SETS
]


@pytest.mark.slow
@settings(max_examples=80)
@given(
    st.sampled_from(SETUPS),
    st.integers(0, 10_000),
    st.sampled_from([torch.float32, torch.float64]),
    st.booleans(),
)
def test_iterates_are_feasible_and_the_loss_never_rises(setup, seed, dtype, with_layers):
    solver, projection = setup
    torch.manual_seed(seed)
    model, x, y = regression(3, 4, 2, samples=15, dtype=dtype)

    def closure():
        if with_layers:
            return model(x) - y
        return (x @ model[0].weight.T + model[0].bias).tanh() @ model[2].weight.T - y

    optimizer = LMMM(model.parameters(), projection=projection, solver=solver)
    slack = 50 * torch.finfo(dtype).eps
    for _ in range(8):
        before = float(optimizer.step(closure))
        after = 0.5 * float(closure().detach().square().sum())
        assert after <= before * (1 + slack)
        assert optimizer.last_step.loss == pytest.approx(after, rel=slack)
        for parameter in model.parameters() if projection else ():
            assert (projection(parameter.detach()) - parameter).abs().max() <= slack


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "projection", "width", "kind"),
    [
        ("direct", None, 4, "Direct"),
        ("direct", Box(-0.5, 0.5), 4, "Direct"),
        ("auto", None, 20, "Direct"),
        ("auto", Box(-0.5, 0.5), 20, "Direct"),
        ("auto", Simplex(dim=-1), 4, "Direct"),
        ("auto", L1Ball(3), 4, "KfacCG"),
        ("cg", None, 4, "KfacCG"),
        ("cg", Box(-0.5, 0.5), 4, "KfacCG"),
        ("auto", L2Ball(1, dim=-1), 4, "KfacCG"),
        ("cg", None, 0, "ConjugateGradient"),
        ("cg", Box(-0.5, 0.5), 0, "ConjugateGradient"),
        ("apg", None, 4, "Accelerated"),
        ("pg", None, 0, "Plain"),
    ],
)
def test_each_step_passes_the_majorization_test(solver, projection, width, kind, monkeypatch):
    """f(x + u) ≤ ½‖F + Ju‖² + ½λ‖u‖², with a dense J, and ‖u‖ in the solver's own metric.

    A free, preconditioned network need only get a quarter of the way there.
    """
    model, x, y = regression(3, width or 4, 2, samples=30)
    parameters, searches, tried_steps, search = list(model.parameters()), [], [], loop.Search.run

    def closure():
        if width:
            return model(3 * x) - y
        hidden = (torch.einsum("ni,oi->no", 3 * x, parameters[0]) + parameters[1]).tanh()
        return torch.einsum("ni,oi->no", hidden, parameters[2]) - y

    def recorded(self, factor):
        searches.append((self.solver, outcome := search(self, factor)))
        return outcome

    def tried(*arguments):
        tried_steps.append((found := ensure(*arguments))[0])
        return found

    ensure = loop.ensure_condition_1
    monkeypatch.setattr(loop.Search, "run", recorded)
    monkeypatch.setattr(loop, "ensure_condition_1", tried)
    options = {"solver": solver, "minibatches": False, "initial_damping_factor": 1e-4}
    optimizer = LMMM(parameters, projection=projection, **options)
    optimizer.minimize(closure, max_steps=0)
    for _ in range(8):
        start, value = flat(parameters), closure().detach().flatten()
        jacobian = dense_jacobian(closure, parameters)
        optimizer.step(closure)
        used, outcome = searches[-1]
        u = tried_steps[-1].direction
        move = used.model.steps.to_parameters(u)
        if not used.max_corrections:  # A corrected step must pass the first one's test.
            torch.testing.assert_close(flat(parameters), start + move)
        damping_term = outcome.damping * u.dot(used.metric(u)) * used.model.steps.unit**2
        bound = 0.5 * ((value + jacobian @ move).square().sum() + damping_term)
        assert type(used).__name__ == kind
        share = 0.25 if kind == "KfacCG" and not projection else 1
        limit = torch.lerp(0.5 * value.square().sum(), bound, share)
        assert 0.5 * closure().square().sum() <= limit * (1 + 1e-12)
        assert bound < 0.5 * value.square().sum()
    assert any(outcome.rejections for _, outcome in searches)


class Exact:
    def solve(self, subproblem):
        identity = torch.eye(len(subproblem.point), dtype=torch.float64)
        jacobian = torch.stack([subproblem.jvp(unit) for unit in identity], 1)
        torch.testing.assert_close(subproblem.vjp(subproblem.residual), subproblem.gradient)
        torch.testing.assert_close(
            subproblem.gauss_newton(identity[0]), jacobian.T @ jacobian[:, 0]
        )
        matrix = jacobian.T @ jacobian + subproblem.damping * identity
        return subproblem.point - torch.linalg.solve(matrix, subproblem.gradient)


class Returns:
    def __init__(self, answer):
        self.solve = answer


def test_a_users_solver_takes_the_damped_step():
    x, matrix = leaf(0, 0), double([1, 2], [3, 4], [5, 7])
    optimizer = LMMM([x], solver=Exact(), initial_damping_factor=0.5)
    optimizer.step(lambda: matrix @ x - 100)
    damping = 0.5 * 100 * 3**0.5
    expected = torch.linalg.solve(
        matrix.T @ matrix + damping * torch.eye(2).double(), 100 * matrix.sum(0)
    )
    torch.testing.assert_close(x.detach(), expected)
    assert optimizer.last_step.solver == "custom"


@pytest.mark.parametrize(
    "answer", [lambda sub: sub.point, lambda sub: sub.point + 100 * sub.gradient]
)
def test_a_useless_solver_still_gains_what_condition_1_asks(answer):
    x = leaf(0.5, 0.5)
    optimizer = LMMM([x], projection=Box(0, 1), solver=Returns(answer))
    assert optimizer.minimize(lambda: x - double(0.2, 2)).success
    torch.testing.assert_close(x.detach(), double(0.2, 1))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda sub: None, "None"),
        (lambda sub: sub.point[:1], "shape"),
        (lambda sub: sub.point / 0, "NaN"),
    ],
)
def test_a_broken_solver_is_named(answer, message):
    x = leaf(1, 2)
    with pytest.raises(ValueError, match=f"solver returned.*{message}"):
        LMMM([x], solver=Returns(answer)).step(lambda: x)
    assert x.tolist() == [1, 2]


@pytest.mark.parametrize(("make", "limit"), [(LMMM, 30), (LMMM.paper, 200)])
def test_retries_are_bounded_when_every_trial_fails(make, limit):
    x = leaf(0.0)
    optimizer = make([x])
    optimizer.step(lambda: torch.where(x == 0, x - 1, torch.nan))
    record = optimizer.last_step
    assert not record.accepted
    assert "No step was accepted" in record.message
    assert 0.8 * limit <= record.rejections <= limit
    assert x.item() == 0


def test_the_acceptance_test_is_sound_on_a_large_float32_residual():
    x, y = leaf(0, dtype=torch.float32), torch.rand(784_000)
    result = LMMM([x], solver="cg").minimize(lambda: x - y)
    assert result.success
    assert not any(record.rejections for record in result.history)
    assert x.item() == pytest.approx(y.double().mean().item(), rel=1e-6)
