"""Projections that iterate can be given up, and let signals through."""

import math
import signal
import types

import pytest
import torch

from torch_lmmm import LMMM, PSD, Box, Intersection, Polyhedron
from torch_lmmm.core import deadline
from torch_lmmm.projections.quadratic_program import Program
from torch_lmmm.run import minimization

SIDE = 6
EYE = torch.eye(SIDE).double()


class Clock:
    """Once it has been started, a second passes at each tick."""

    def __init__(self, monkeypatch):
        self.now, self.is_running = 0, False
        for module in (minimization, deadline):
            monkeypatch.setattr(module, "time", types.SimpleNamespace(perf_counter=self.read))

    def read(self):
        return self.now

    def tick(self):
        self.now += self.is_running

    def start(self, _):
        self.is_running = True


def correlations(on_sweep):
    return Intersection(lambda x: on_sweep() or PSD()(x), Box(2 * EYE - 1, 1.0))


def weighted_fit():
    target, weights = torch.randn(2, SIDE, SIDE).double()
    x = EYE.clone().requires_grad_()
    return x, lambda: weights.exp() * (x - target)


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_an_intersection_is_given_up_at_max_time(is_wrapped, monkeypatch):
    clock, (x, closure) = Clock(monkeypatch), weighted_fit()
    inner = correlations(clock.tick)
    optimizer = LMMM([x], projection=(lambda t: inner(t)) if is_wrapped else inner)
    result = optimizer.minimize(closure, max_time=1, callback=clock.start)
    assert (result.status, result.steps) == ("max_time", 1)
    assert clock.now <= 12 and math.isnan(result.stationarity)
    assert result.loss == pytest.approx(result.history[0].loss)
    assert torch.linalg.eigvalsh(x)[0] > -1e-12 and (x.diagonal() == 1).all()
    optimizer.step(closure)
    assert optimizer.last_step.accepted


def test_a_quadratic_program_is_given_up_at_max_time(monkeypatch):
    clock, (x, closure), solve = Clock(monkeypatch), weighted_fit(), Program._solve
    monkeypatch.setattr(Program, "_solve", lambda *given: (solve(*given), clock.tick())[0])
    optimizer = LMMM([x], projection=Polyhedron(torch.randn(60, SIDE**2), upper=1), solver="apg")
    result = optimizer.minimize(closure, max_time=1, callback=clock.start)
    assert (result.status, result.steps) == ("max_time", 1)
    assert clock.now <= 4


def test_ctrl_c_ends_the_projection_of_the_start(request):
    # A shell's background jobs ignore the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    x, sweeps = torch.randn(SIDE, SIDE).double().requires_grad_(), []
    before = x.detach().clone()

    def on_sweep():
        sweeps.append(None)
        if len(sweeps) == 2:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        LMMM([x], projection=correlations(on_sweep)).step(lambda: x)
    assert len(sweeps) == 2 and torch.equal(x, before)
