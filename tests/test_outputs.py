"""Constraints on outputs end met, at the constrained minimum, or the result says why not."""

import io
import math
import pickle
import re

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import output_constraints
from output_problems import NETWORKS, SMALL
from support import dense_jacobian, double, flat, leaf, linearized, regression, solvers_of
from torch_lmmm import (
    LMMM,
    Box,
    L2Ball,
    NonNegative,
    Polyhedron,
    Simplex,
    at_least,
    at_most,
    equal_to,
    least_squares,
    losses,
)
from torch_lmmm.closure.residual import Hinged
from torch_lmmm.jacobian import rows
from torch_lmmm.lm.model.quadratic import QuadraticModel
from torch_lmmm.lm.solvers.direct import Direct
from torch_lmmm.lm.solvers.solver import History, PreviousStep, Settings
from torch_lmmm.lm.tuning import TUNED

TARGET = double(3, 4)


def in_disc(x):
    """The nearest point is (0.6, 0.8), with the loss 8 and the multiplier 2."""
    return x - TARGET, at_most(x.dot(x), 1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "unit"), [*zip(SMALL, [1, 1e-4, 1e4] * 7, strict=False)])
def test_a_small_problem_ends_at_slsqps_objective_in_any_unit(name, unit):
    output_constraints.slsqp(reference := SMALL[name].problem())
    problem = SMALL[name].problem(unit)
    result = problem.optimizer().minimize(problem.closure)
    assert result.success and result.violation < 1e-7 * unit
    assert result.loss <= (1 + 1e-6) * reference.measure()[0] + 1e-12
    assert (result.loss, result.violation) == pytest.approx(problem.measure(), rel=1e-12, abs=1e-20)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cg", "apg", "paper"])
def test_each_solver_finds_the_point_and_its_multiplier(solver, dtype):
    x = leaf(0, 0, dtype=dtype)
    optimizer = LMMM.paper([x]) if solver == "paper" else LMMM([x], solver=solver)
    result = optimizer.minimize(lambda: (x - TARGET.to(x), at_most(x.dot(x), 1)))
    digits = 1e-7 if dtype == torch.float64 else 1e-3
    assert result.success and x.tolist() == pytest.approx([0.6, 0.8], abs=digits)
    assert result.loss == result.history[-1].loss == pytest.approx(8, abs=digits)
    assert result.multipliers[0].item() == pytest.approx(2, abs=10 * digits)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_a_random_convex_problem_ends_at_its_planted_solution(seed):
    torch.manual_seed(seed)
    matrix, normals = torch.randn(12, 6).double(), torch.randn(9, 6).double()
    best, units = torch.randn(6).double(), 10 ** (8 * torch.rand(9).double() - 4)
    prices = torch.rand(9).double().add(0.1) * (torch.arange(9) < 4)
    y = matrix @ best + torch.linalg.pinv(matrix).T @ (prices @ normals)
    limits = normals @ best + (prices == 0) * torch.rand(9)
    x = leaf(*[0] * 6)

    def closure():
        value, limit = units * (normals @ x), units * limits
        constraints = at_least(-value[2:], -limit[2:]), equal_to(value[:2], limit[:2])
        return {"constraints": constraints, "data": matrix @ x - y}

    result = LMMM([x]).minimize(closure)
    assert result.success
    torch.testing.assert_close(x.detach(), best)
    torch.testing.assert_close(torch.cat(result.multipliers[::-1]) * units, prices)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "inside", "penalty"),
    [
        ({"projection": NonNegative()}, lambda x: x, lambda x: 0),
        ({"projection": L2Ball(0.8)}, lambda x: 0.64 - x @ x, lambda x: 0),
        ({"projection": Simplex()}, lambda x: [*x, sum(x) - 1, 1 - sum(x)], lambda x: 0),
        ({"l2_penalty": 2}, lambda x: 1, lambda x: x @ x),
        ({"l1_penalty": 0.7, "projection": Box(0, 9)}, lambda x: x, lambda x: 0.7 * sum(x)),
    ],
)
def test_sets_and_penalties_hold_beside_them(options, inside, penalty):
    target, x = double(2, 1.6, -0.5), leaf(0.5, 0.2, 0.3)
    result = LMMM([x], **options).minimize(lambda: (x - target, at_most(x[0] * x[1], 0.1)))
    peer = scipy.optimize.minimize(
        lambda p: 0.5 * np.sum((p - target.numpy()) ** 2) + penalty(p),
        [0.7, 0.1, 0.2],
        constraints=[{"type": "ineq", "fun": f} for f in (inside, lambda p: 0.1 - p[0] * p[1])],
        tol=1e-13,
    )
    assert result.success and result.multipliers[0] > 0.01
    assert result.loss == pytest.approx(peer.fun) and x.tolist() == pytest.approx(peer.x, abs=1e-5)


@pytest.mark.slow
def test_row_blocks_give_the_isotonic_regression():
    y, x = torch.randn(40).double() + torch.linspace(0, 3, 40), leaf(*[0] * 40)
    blocks = [
        lambda: (x[:20] - y[:20], at_least(x[1:21], x[:20])),
        lambda: x[20:] - y[20:],
        lambda: at_least(x[20:].diff(), 0),
    ]
    result = LMMM([x]).minimize(blocks)
    assert result.success and [len(part) for part in result.multipliers] == [20, 19]
    assert x.tolist() == pytest.approx(scipy.optimize.isotonic_regression(y).x, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "solver"), [("capped", "direct"), ("wide", "projected-cg")])
def test_a_network_that_runs_out_of_steps_still_ends_feasible(name, solver):
    problem = NETWORKS[name]()
    result = problem.optimizer().minimize(problem.closure, max_steps=25)
    assert (result.status, result.steps, solvers_of(result)[-1]) == ("max_steps", 25, solver)
    assert (result.loss, result.violation) == pytest.approx(problem.measure(), rel=1e-5)
    assert result.violation < 1e-5 and result.loss < 40  # The best constant has about 110.


@pytest.mark.slow
def test_a_changing_set_of_active_rows_is_not_traced_again(monkeypatch):
    traced, trace = [], rows.GraphReader._traced
    monkeypatch.setattr(rows.GraphReader, "_traced", lambda *a: traced.append(1) or trace(*a))
    problem = NETWORKS["slope"]()
    steps = iter(range(99))
    result = problem.optimizer().minimize(problem.closure, callback=lambda _: next(steps) == 20)
    assert set(solvers_of(result)) == {"direct"} and len(traced) <= 1


@given(st.integers(0, 10**6), st.sampled_from([(3, 100), (8, 0), (30, 0)]), st.booleans())
def test_the_dense_step_minimises_the_model_with_its_kinks(seed, kind, is_bounded):
    torch.manual_seed(seed)
    matrix, y, x = torch.randn(14, kind[0]).double(), torch.randn(14), leaf(*[0] * kind[0])
    (terms := Hinged()).rows = 9

    def closure():
        terms[:] = [matrix @ x - y]
        return terms

    def value(u):
        z = matrix.numpy() @ u - y.numpy()
        return 0.5 * (z[:5] @ z[:5] + np.sum(z[5:].clip(0) ** 2) + 0.3 * u @ u)

    bounds = (-0.1, 0.2) if is_bounded else (-math.inf, math.inf)
    with (
        pytest.MonkeyPatch.context() as patch,
        linearized([x], closure, projection=Box(*bounds)) as at,
    ):
        patch.setitem(vars(TUNED), "qr_parameters", kind[1])
        model = QuadraticModel(at, None, True)
        step = Direct(model, Settings(), History(1, PreviousStep(), 0, 0, {})).solve(0.3)
    start, u = np.zeros(len(x)), (step.direction * at.unit).numpy()
    assert step.predicted_reduction * at.unit**2 == pytest.approx(value(start) - value(u))
    assert value(u) <= scipy.optimize.minimize(value, start, bounds=[bounds] * len(x)).fun + 1e-9


def test_products_are_those_of_the_cut_rows():
    model, x, y = regression(3, 5, 1)
    parameters, (terms := Hinged()).rows = [*model.parameters()], 40

    def closure():
        terms[:] = [model(x) - y, model(x) - y.flip(0)]
        return terms

    jacobian = dense_jacobian(lambda: torch.cat([closure()[0], closure()[1].relu()]), parameters)
    u = torch.randn_like(jacobian[0])
    with linearized(parameters, closure) as at:
        torch.testing.assert_close(at.curvature(u).product(), jacobian @ u @ jacobian)
        torch.testing.assert_close(at.dense.normal_equations(None)[0], jacobian.T @ jacobian)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraints", "projection", "worst"),
    [
        (lambda x: [at_most(x.dot(x), 1), at_least(x.sum(), 3)], None, "constraint [01], at_"),
        (
            lambda x: [at_most(x, 9), equal_to(x, double(1, -2))],
            NonNegative(),
            r"1, equal_to, at \[1",
        ),
        (lambda x: [at_most(x[0] ** 2, -1)], None, "is 1, of constraint 0, at_most"),
    ],
)
def test_a_contradiction_is_named(constraints, projection, worst, dtype):
    x = leaf(0.5, 2, dtype=dtype)
    optimizer = LMMM([x], projection=projection)
    result = optimizer.minimize(lambda: (x - 3, constraints(x)))
    assert result.status == "infeasible" and not result.success and result.violation > 0.1
    assert re.search(worst, result.message)
    assert optimizer.minimize(lambda: (x - 3, at_most(x, 2))).success


@pytest.mark.slow
@pytest.mark.parametrize("start", [(0, 0), (1e6, -1e6), (1e-9, 1e-9)])
def test_the_tolerance_does_not_depend_on_the_start(start):
    x = leaf(*start)
    result = LMMM([x]).minimize(lambda: (x - TARGET, equal_to(x.dot(x), 1)))
    assert result.success and result.violation < 1e-9
    assert x.tolist() == pytest.approx([0.6, 0.8])


@pytest.mark.slow
def test_steps_that_crawl_do_not_get_stiffer_rows():
    y, x = torch.randn(1000).double() + torch.linspace(0, 5, 1000), leaf(*[0] * 1000)
    optimizer = LMMM([x], solver="cg")
    result = optimizer.minimize(lambda: (x - y, at_least(x.diff(), 0)), max_steps=150)
    best = 0.5 * np.sum((scipy.optimize.isotonic_regression(y).x - y.numpy()) ** 2)
    assert result.loss == pytest.approx(best, rel=0.01) and result.violation < 0.05


@pytest.mark.slow
def test_an_entry_that_no_constraint_holds_stays_put_on_the_way_to_feasibility():
    t = torch.linspace(0, 1, 200).double()
    basis = torch.cos(math.pi * t[:, None] * torch.arange(12))
    y, w = t + 0.2 * (12 * t).sin(), leaf(*[0] * 12)

    def closure():
        u = basis @ w
        return u - y, at_least(u.diff(), 0)

    result = LMMM([w], solver="cg").minimize(closure, max_steps=10)
    assert result.violation < 1e-4 and w[0].item() == pytest.approx(y.mean().item(), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "closure", "answer"),
    [
        (0, lambda x: (x - 20, at_most(x.tanh(), 0.5)), math.atanh(0.5)),
        (0, lambda x: (x + 100, at_least(x.exp(), 0.5)), math.log(0.5)),
        (1, lambda x: (x + 3, at_least(x.relu(), 0.5)), 0.5),
        (1e-6, lambda x: (x, at_least(x, 5)), 5),
        (0, lambda x: (x, at_least(x, 1e7)), 1e7),
        (1, lambda x: (x - 1, at_least(x, 1e7)), 1e7),
    ],
)
def test_a_flat_or_distant_constraint_is_not_called_infeasible(start, closure, answer, dtype):
    fit = least_squares(closure, torch.tensor([start], dtype=dtype))
    assert fit.success and fit.x.item() == pytest.approx(answer, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_loss_that_vanishes_does_not_excuse_a_violation(seed):
    torch.manual_seed(seed)
    x = torch.randn(40, 2).double()

    def closure(w):
        residual = losses.binary_cross_entropy(x @ w, (x[:, 0] > 0).double())
        return residual, at_most((x @ w).sigmoid(), 0.9)

    fit = least_squares(closure, double(0, 0))
    linear = least_squares(
        lambda w: closure(w)[0], double(0, 0), projection=Polyhedron(x, upper=math.log(9))
    )
    assert fit.success and fit.x.tolist() == pytest.approx(linear.x.tolist(), abs=1e-5)


@pytest.mark.slow
def test_an_interrupt_during_a_look_from_the_start_keeps_the_runs_point():
    x, steps = leaf(-7, -7), []

    def closure():
        if steps and x.tolist() == [-7, -7]:
            raise KeyboardInterrupt
        return x - 3, at_most(x, 1), at_least(x, 2)

    with pytest.raises(KeyboardInterrupt):
        LMMM([x]).minimize(closure, callback=steps.append)
    assert x.tolist() == pytest.approx([1.5, 1.5], abs=0.5)


def test_inference_mode_is_no_obstacle():
    x = leaf(0, 0)
    with torch.inference_mode():
        assert LMMM([x]).minimize(lambda: in_disc(x)).success


def test_a_large_limit_does_not_keep_float32_from_converging():
    x = leaf(0, 0, dtype=torch.float32)
    result = LMMM([x]).minimize(lambda: (x - 3, at_most(x + 3000, 3001)))
    assert result.success and x.tolist() == pytest.approx([1, 1], abs=0.005)


def test_a_constraint_that_never_binds_changes_nothing():
    x = leaf(0, 0)
    result = LMMM([x]).minimize(lambda: (x - TARGET, at_most(x, double(5, math.inf))), tol=1e-9)
    assert result.success and not result.violation and not result.multipliers[0].any()
    assert x.tolist() == pytest.approx([3, 4]) and result.stationarity <= 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("way", ["state_dict", "pickle"])
def test_a_stopped_run_says_its_violation_and_resumes_to_the_last_bit(way):
    x, steps = leaf(0, 0), iter(range(99))
    whole = LMMM([twin := leaf(0, 0)]).minimize(lambda: in_disc(twin))
    optimizer = LMMM([x])
    first = optimizer.minimize(lambda: in_disc(x), callback=lambda _: next(steps) == 4)
    assert first.violation == pytest.approx(x.dot(x).item() - 1) and first.violation > 0.01
    assert first.status == "stopped" and f"{first.violation:.3g}" in first.message
    if way == "pickle":
        x, optimizer = pickle.loads(pickle.dumps((x, optimizer)))
    else:
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        (optimizer := LMMM([x])).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    second = optimizer.minimize(lambda: in_disc(x))
    assert first.steps + second.steps == whole.steps and torch.equal(x, twin)


@pytest.mark.slow
def test_another_constraint_of_the_same_shape_starts_afresh():
    optimizer = LMMM([x := leaf(0, 0)])
    optimizer.minimize(lambda: in_disc(x))
    fresh = LMMM([twin := leaf(*x.tolist())])
    optimizer.minimize(lambda: (x - TARGET, at_most(1e8 * x.prod(), 1e8)))
    assert fresh.minimize(lambda: (twin - TARGET, at_most(1e8 * twin.prod(), 1e8))).success
    assert torch.equal(x, twin)


@pytest.mark.slow
def test_short_runs_add_up():
    optimizer = LMMM([x := leaf(0, 0)])
    assert any(optimizer.minimize(lambda: in_disc(x), max_steps=3).success for _ in range(30))
    assert x.tolist() == pytest.approx([0.6, 0.8])


@pytest.mark.slow
def test_extra_calls_leave_buffers_and_random_numbers_as_plain_steps_do():
    def run(constrain):
        torch.manual_seed(0)
        model, x, y = regression(3, 5, 1)
        model.insert(1, torch.nn.BatchNorm1d(5).double()).insert(2, torch.nn.Dropout(0.1))
        closure = lambda: (output := model(x) - y, constrain(output))  # noqa: E731
        steps = iter(range(9))
        LMMM(model.parameters()).minimize(closure, callback=lambda _: next(steps) == 3)
        return model[1].num_batches_tracked.item(), torch.rand(1).item()

    assert run(lambda output: at_most(output, 0.1)) == run(lambda _: ())


def test_a_single_fit_takes_them_but_has_no_error_bars_or_gradients():
    fit = least_squares(in_disc, double(0, 0))
    assert fit.success and fit.x.tolist() == pytest.approx([0.6, 0.8]) and fit.violation < 1e-9
    assert (fit.loss.item(), fit.multipliers[0].item()) == pytest.approx((8, 2))
    with pytest.raises(ValueError, match="at_most.*error bars"):
        fit.covariance()
    with pytest.raises(ValueError, match="not differentiable"):
        least_squares(lambda x, limit: (x, at_least(x, limit)), double(0), (leaf(1),))
    with pytest.raises(ValueError, match="at_most.*a batch of fits"):
        least_squares(in_disc, torch.zeros(3, 2).double(), in_dims=(0,))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda o, c: o.step(c), "only minimize"),
        (lambda o, c: o.step([c]), "only minimize"),
        (lambda o, c: o.covariance(c), "error bars"),
        (lambda o, c: o.minimize(c, validation=lambda: 0), "validation"),
    ],
)
def test_what_cannot_take_them_refuses_and_changes_nothing(call, words):
    model, x, y = regression(3, 30, 1)
    before = flat(model.parameters())
    with pytest.raises(ValueError, match=words):
        call(LMMM(model.parameters()), lambda: (model(x) - y, at_most(model(x), 0)))
    assert torch.equal(flat(model.parameters()), before)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (lambda x: at_most(0.6, x), "and then its limit"),
        (lambda x: at_most(x > 0, 1), "torch.bool"),
        (lambda x: equal_to(x, [1, 2]), "number or tensor"),
        (lambda x: equal_to(x[:, None], TARGET), r"\(2, 1\) and \(2,\)"),
        (lambda x: at_least(x, math.nan), "constraint 0, at_least.*NaN"),
        (lambda x: equal_to(x, math.inf), "constraint 0, equal_to.*infinite"),
        (lambda x: at_least(x[:, None].diff(), 0), "empty"),
        (lambda x: at_most(x.detach(), 1), "depends on none"),
        (lambda x: at_most(x.max(), 1), "the values themselves"),
        (lambda x: at_least(x.amin(0), 1), "the values themselves"),
        (lambda x: at_most(x[: 1 + bool(x[0] < 1)], 9), "have changed"),
    ],
)
def test_a_bad_constraint_is_named(constraint, words):
    x = leaf(0, 0)
    with pytest.raises((TypeError, ValueError), match=words):
        LMMM([x]).minimize(lambda: (x - TARGET, constraint(x)))
