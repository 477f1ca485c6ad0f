"""`minimize`: limits, callbacks and results."""

import dataclasses
import itertools
import types

import pytest
import torch

from support import flat, leaf, regression, rosenbrock
from torch_lmmm import LMMM, NonNegative
from torch_lmmm.core import deadline
from torch_lmmm.run import minimization


def test_max_steps_and_the_result():
    x = leaf(-1.2, 1)
    optimizer = LMMM([x])
    result = optimizer.minimize(lambda: rosenbrock(x), max_steps=3)
    loss = 0.5 * rosenbrock(x).square().sum()
    assert (result.status, result.success, result.steps) == ("max_steps", False, 3)
    assert result.loss == pytest.approx(loss.item())
    assert result.stationarity == pytest.approx(torch.autograd.grad(loss, x)[0].norm().item())
    assert result.history[-1] is optimizer.last_step
    with pytest.raises(dataclasses.FrozenInstanceError):
        optimizer.last_step.loss = 0


def test_zero_steps_report_the_projected_start():
    x = leaf(-3, 1)
    result = LMMM([x], projection=NonNegative()).minimize(lambda: x - 2, max_steps=0)
    assert (result.steps, result.loss, x.tolist()) == (0, pytest.approx(2.5), [0, 1])


@pytest.mark.slow
def test_max_time_alone_lifts_the_limit_on_steps(monkeypatch):
    class Clock:
        perf_counter = itertools.count().__next__

    monkeypatch.setattr(minimization, "time", Clock)
    x = leaf(0)
    result = LMMM([x]).minimize(lambda: x - torch.randn(3), max_time=1010)
    assert (result.status, result.steps) == ("max_time", 1009)


@pytest.mark.parametrize("solver", ["direct", "cg", "apg"])
@pytest.mark.parametrize("blocks", [1, 2])
def test_max_time_holds_inside_a_step_which_is_then_undone(solver, blocks, monkeypatch):
    clock = types.SimpleNamespace(perf_counter=lambda: 0)
    for module in (minimization, deadline):
        monkeypatch.setattr(module, "time", clock)
    model, x, y = regression(3, 30, 2)
    optimizer, after_two = LMMM(model.parameters(), solver=solver), []

    def closure():
        if after_two:
            clock.perf_counter = lambda: 100
        return model(x) - y

    def note(record):
        if optimizer.state_dict()["lmmm"]["state"]["steps"] == 2:
            after_two.append(flat(model.parameters()))

    result = optimizer.minimize([closure] * blocks, max_time=10, callback=note)
    assert (result.status, result.steps) == ("max_time", 2)
    assert result.loss == pytest.approx(result.history[-1].loss)
    assert torch.equal(flat(model.parameters()), after_two[0])
    optimizer.step([closure] * blocks)
    assert optimizer.last_step.accepted


def test_a_callback_sees_each_record_and_can_stop():
    x, seen = leaf(-1.2, 1), []

    def callback(record):
        seen.append(record)
        assert record.loss == pytest.approx(0.5 * rosenbrock(x).square().sum().item())
        return len(seen) == 4

    result = LMMM([x]).minimize(lambda: rosenbrock(x), callback=callback)
    assert (result.status, list(result.history)) == ("stopped", seen)


def test_a_callback_may_change_the_data():
    x, target = leaf(0), torch.ones(1)
    LMMM([x]).minimize(lambda: x - target, callback=lambda _: target.fill_(5) is None)
    assert x.item() == pytest.approx(5)


@pytest.mark.parametrize("solver", ["cg", "direct", "apg"])
def test_minimize_takes_the_same_steps_as_a_loop(solver):
    def run(train):
        torch.manual_seed(0)
        model, x, y = regression(3, 5, 2)
        train(LMMM(model.parameters(), solver=solver), lambda: model(x) - y)
        return flat(model.parameters())

    looped = run(lambda optimizer, closure: [optimizer.step(closure) for _ in range(6)])
    assert torch.equal(
        run(lambda optimizer, closure: optimizer.minimize(closure, max_steps=6)), looped
    )


def test_an_accepted_trial_is_the_next_forward_pass():
    model, x, y = regression(3, 5, 2)
    result = LMMM(model.parameters(), solver="cg").minimize(lambda: model(x) - y, max_steps=5)
    assert all(record.evaluations == 1 + record.rejections for record in result.history[1:])


@pytest.mark.parametrize("progress", [False, True])
def test_the_progress_bar(progress, capsys):
    x = leaf(0)
    LMMM([x]).minimize(lambda: x - 1, progress=progress)
    assert ("loss=" in capsys.readouterr().err) == progress


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_steps", -1),
        ("max_steps", 1.5),
        ("max_time", float("nan")),
        ("tol", -1),
        ("callback", 3),
    ],
)
def test_bad_arguments_are_named(name, value):
    x = leaf(0)
    with pytest.raises((ValueError, TypeError), match=f"{name}.*{value}"):
        LMMM([x]).minimize(lambda: x - 1, **{name: value})
    assert x.item() == 0
