"""Timed runs on a `Problem`, as curves of its figures. Measuring is never timed."""

import copy
import math
from dataclasses import dataclass, replace

from torch.optim.swa_utils import AveragedModel

from suite.example import Step, run_batches
from suite.plan import Clock
from suite.problem import Problem, Rows
from torch_lmmm import StepRecord


@dataclass(frozen=True)
class Point:
    seconds: float
    figures: dict[str, float]

    @property
    def value(self) -> float:
        """The figure that ranks the runs. A run that has diverged ranks last."""
        value = next(iter(self.figures.values()))
        return math.inf if math.isnan(value) else value


Curve = list[Point]


def stepped(
    problem: Problem, step: Step, batch: int | None, seconds: float, goal: float, clock: Clock
) -> Curve:
    """Call `step` on batches until the time is up or the goal is met."""
    curve = [Point(0.0, problem.measure())]
    for spent in run_batches(step, problem.samples, batch or problem.samples, seconds, clock):
        curve.append(Point(spent, problem.measure()))
        if not goal < curve[-1].value < math.inf:
            break
    return curve


def minimized(
    problem: Problem, seconds: float, goal: float, clock: Clock, steps: int = 10**9
) -> Curve:
    """LMMM with its defaults on the full batch. Point k is after k steps; set-up is timed."""
    curve, resumed = [Point(0.0, problem.measure())], clock()

    def measure(_: StepRecord) -> bool:
        nonlocal resumed
        curve.append(Point(curve[-1].seconds + clock() - resumed, problem.measure()))
        resumed = clock()
        return curve[-1].seconds >= seconds or curve[-1].value <= goal

    problem.optimizer().minimize(problem.closure, max_steps=steps, callback=measure)
    return curve


def validated(problem: Problem, seconds: float, clock: Clock) -> Curve:
    """LMMM with the problem's figure as its validation score, which is timed."""
    started = clock()
    problem.optimizer().minimize(problem.closure, max_time=seconds, validation=problem.error)
    return [Point(clock() - started, problem.measure())]


def in_minibatches(problem: Problem, batch: int, seconds: float, clock: Clock) -> Curve:
    """The figure is that of a running average of the iterates, as the docs advise."""
    optimizer, model = problem.optimizer(), problem.model
    average = AveragedModel(model, avg_fn=lambda mean, new, n: mean.lerp(new, 12 / (n + 12)))
    (name, figure), *_ = problem.figures.items()

    def step(rows: Rows, _: float) -> None:
        optimizer.step(lambda: problem.closure(rows))
        average.update_parameters(model)

    def of_average() -> float:
        last = copy.deepcopy(model.state_dict())
        model.load_state_dict(average.module.state_dict())
        value = figure()
        model.load_state_dict(last)
        return value

    measured = replace(problem, figures={name: of_average, "last iterate": figure})
    return stepped(measured, step, batch, seconds, 0.0, clock)


def best(curve: Curve) -> Point:
    return min(curve, key=lambda point: point.value)


def last_within(curve: Curve, seconds: float) -> Point:
    return [point for point in curve if point.seconds <= seconds][-1]


def time_to(curve: Curve, goal: float) -> float:
    return next((point.seconds for point in curve if point.value <= goal), math.inf)
