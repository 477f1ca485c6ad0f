"""Workloads in which LMMM and tuned peers train one `Problem` against the clock."""

import math
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch

from suite import curves, tuning
from suite.curves import Curve, Point
from suite.outcome import Entry, Outcome, number
from suite.peers import Peer, Setting, adam
from suite.plan import TUNING_SEED, Plan
from suite.problem import Problem, terms

SMOKE_SAMPLES = 16


@dataclass(frozen=True)
class Budget:
    """LMMM's seconds in each mode. A workload without `quick` runs only in the full mode."""

    full: float
    quick: float | None
    peer_factor: float = 1  # The peers get this many times as long.
    tuning: float | None = None  # A peer's CPU seconds per setting. By default, its full time.


@dataclass(frozen=True)
class Race:
    """The figure is the problem's own when the time is up.

    A peer is credited with its best moment. LMMM has the last step that it finished in time.
    """

    name: str
    build: Callable[..., Problem]  # Takes the seed, and the folder if it `needs` one.
    peers: tuple[Peer, ...]
    budget: Budget
    batch: int | None = None  # LMMM's batch size, if not all samples.
    stops_early: bool = False  # Whether LMMM uses the figure as its validation score.
    goal: float = 0.0  # A run that gets this low is over.
    at_steps: int | None = None  # The full mode also gives LMMM's figure after so many steps.
    times_gram: bool = False  # The full mode also times a plain JᵀJ of this size.
    tuned_as: str | None = None  # A workload that is the same to the peers.
    needs: str | None = None  # The flag that names its data.

    is_seeded = True

    @property
    def is_quick(self) -> bool:
        return self.budget.quick is not None

    def seconds(self, plan: Plan) -> float:
        is_short = plan.mode == "quick" and self.is_quick
        return plan.limit(self.budget.quick if is_short else self.budget.full)

    def peer_seconds(self, plan: Plan) -> float:
        if plan.mode == "tune" and (seconds := plan.tuning_seconds or self.budget.tuning):
            return seconds
        return self.budget.peer_factor * self.seconds(plan)

    def problem(self, seed: int, plan: Plan) -> Problem:
        problem = self.build(seed, getattr(plan, self.needs)) if self.needs else self.build(seed)
        return _first_samples(problem) if plan.is_smoke else problem

    def run(self, seed: int, plan: Plan) -> Outcome:
        return self.compare(self.peer_entries(seed, plan), seed, plan)

    def compare(self, peers: list[Entry], seed: int, plan: Plan) -> Outcome:
        problem, seconds = self.problem(seed, plan), self.seconds(plan)
        if self.batch:
            curve = curves.in_minibatches(problem, self.batch, seconds, plan.clock)
            end = curve[-1]  # Like a peer's run, it ends with the batch that uses up the time.
        elif self.stops_early:
            (end,) = curve = curves.validated(problem, seconds, plan.clock)
        else:
            curve = curves.minimized(problem, seconds, self.goal, plan.clock)
            end = curves.last_within(curve, seconds)
        notes = _other_figures(end)
        if self.stops_early:
            notes += (f"ended after {number(end.seconds)} s",)
        elif not self.batch:
            notes += (_pace(curve),)
        if plan.mode != "quick":
            notes += tuple(self._details(problem, curve, peers))
        figure = f"{next(iter(problem.figures))} after {seconds:g} s"
        if peers and self.budget.peer_factor != 1:
            figure += f" (peers: {self.peer_seconds(plan):g} s)"
        return Outcome(figure, Entry("LMMM", end.value, notes=notes, curve=curve), peers)

    def _details(self, problem: Problem, curve: Curve, peers: list[Entry]) -> Iterator[str]:
        if self.at_steps:
            steps = min(self.at_steps, len(curve) - 1)
            shortfall = f", short of {self.at_steps}" if steps < self.at_steps else ""
            yield f"{number(curve[steps].value)} at step {steps}{shortfall}"
        if self.times_gram:
            yield f"a plain JᵀJ takes {number(_gram_seconds(problem))} s"
        if peers and not self.stops_early:
            yield f"seconds to the peer's figure: {number(curves.time_to(curve, peers[0].value))}"

    def peer_curve(self, peer: Peer, setting: Setting, seed: int, plan: Plan) -> Curve:
        problem, options = self.problem(seed, plan), dict(setting)
        batch = options.pop("batch", None)
        step = peer.start(problem, **options)
        return curves.stepped(problem, step, batch, self.peer_seconds(plan), self.goal, plan.clock)

    def _rank(self, curve: Curve) -> tuple[float, float]:
        """The lower figure wins, and among runs that meet the goal, the sooner one."""
        reached = max(curves.best(curve).value, self.goal)
        return reached, curves.time_to(curve, reached)

    def peer_entries(self, seed: int, plan: Plan) -> list[Entry]:
        entries = []
        for peer in self.peers if plan.with_peers else ():
            if peer.is_installed:
                setting = tuning.setting_for(plan.settings, self.tuned_as or self.name, peer)
                curve = self.peer_curve(peer, setting, seed, plan)
                best, described = curves.best(curve), tuning.describe(setting)
                entries.append(Entry(peer.name, best.value, described, _other_figures(best), curve))
        return sorted(entries, key=lambda entry: self._rank(entry.curve))

    def tune(self, peer: Peer, plan: Plan) -> dict:
        setting, scores = tuning.search(
            peer, lambda setting: self._rank(self.peer_curve(peer, setting, TUNING_SEED, plan))
        )
        figure, seconds = scores[tuning.describe(setting)]
        return {
            "setting": setting,
            "seed": TUNING_SEED,
            "cpu_seconds": self.peer_seconds(plan),
            "settings_tried": len(scores),
            "figure": float(f"{figure:.4g}"),
            "reached_after": round(seconds, 2),
        }


class Chase(Race):
    """The figure is the time to the goal or, if no peer meets that, to the best peer's result.

    That suits losses which fall to zero, or which every method brings to about the same level.
    """

    def compare(self, peers: list[Entry], seed: int, plan: Plan) -> Outcome:
        goal = max(self.goal, peers[0].value) if peers else self.goal
        if not goal:  # There is nothing to chase.
            return super().compare(peers, seed, plan)
        problem, limit = self.problem(seed, plan), self.seconds(plan)
        curve, name = (
            curves.minimized(problem, limit, goal, plan.clock),
            next(iter(problem.figures)),
        )

        def timed(entry: Entry) -> Entry:
            end = curves.best(entry.curve)
            shortfall = [f"{name} {number(end.value)} after {number(end.seconds)} s"]
            notes = (*entry.notes, *(shortfall if end.value > goal else ()))
            return replace(entry, value=curves.time_to(entry.curve, goal), notes=notes)

        ours = timed(Entry("LMMM", goal, notes=(_pace(curve),), curve=curve))
        return Outcome(f"seconds to a {name} of {number(goal)}", ours, list(map(timed, peers)))


@dataclass(frozen=True)
class Sprint(Race):
    """The figure is the steps to the loss that Adam has after 100, full batch, at its best rate."""

    rates: tuple[float, ...] = ()
    most_steps: int = 20
    modules: tuple[str, ...] = ()  # Those that it needs from the benchmark extra.

    def run(self, seed: int, plan: Plan) -> Outcome:
        steps, most_steps = (2, 1) if plan.is_smoke else (100, self.most_steps)
        goal, seconds, rate = min(self._adam(rate, steps, seed, plan) for rate in self.rates)
        problem = self.problem(seed, plan)
        curve = curves.minimized(problem, math.inf, goal, plan.clock, most_steps)
        end = curve[-1]
        notes = (
            f"{number(end.value)} after {len(curve) - 1} steps and {number(end.seconds)} s",
            f"by the clock {number(seconds / curves.time_to(curve, goal))}",
        )
        ours = Entry("LMMM", len(curve) - 1 if end.value <= goal else math.inf, notes=notes)
        adam = Entry("Adam", steps, f"rate {rate}", (f"{number(seconds)} s",))
        return Outcome(f"steps to a {next(iter(problem.figures))} of {number(goal)}", ours, [adam])

    def _adam(self, rate: float, steps: int, seed: int, plan: Plan) -> tuple[float, float, float]:
        problem = self.problem(seed, plan)
        started, step = plan.clock(), adam(()).start(problem, rate)
        for index in range(steps):
            step(None, (index + 0.5) / steps)
        seconds = plan.clock() - started
        return Point(seconds, problem.measure()).value, seconds, rate


def _first_samples(problem: Problem) -> Problem:
    first = torch.arange(min(SMOKE_SAMPLES, problem.samples))
    return replace(
        problem,
        residual=lambda rows: problem.residual(first if rows is None else rows),
        samples=len(first),
    )


def _other_figures(point: Point) -> tuple[str, ...]:
    return tuple(f"{name} {number(value)}" for name, value in point.figures.items())[1:]


def _pace(curve: Curve) -> str:
    steps = len(curve) - 1
    return f"{steps} steps of {number(curve[-1].seconds / max(1, steps))} s"


def _gram_seconds(problem: Problem) -> float:
    rows = sum(term.numel() for term in terms(problem.closure()))
    columns = sum(parameter.numel() for parameter in problem.model.parameters())
    jacobian = torch.randn(rows, columns, dtype=torch.float64)
    return min(timeit.repeat(lambda: jacobian.T @ jacobian, number=1, repeat=5))
