"""A run to convergence: its limits, its progress bar and its status."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor
from tqdm import tqdm

from ..closure.side_effects import UndoLog
from ..core.arguments import number
from ..core.deadline import GRACE_SECONDS, GRACE_SHARE, Deadline, OutOfTime
from ..core.layout import Layout
from ..core.settings import FOR_A_STEP
from ..core.statuses import Status
from ..lm.model.blocks import Trial
from ..lm.step import Goal
from ..options import STOCHASTIC
from ..records import Result, StepRecord
from .problem import Problem
from .stepper import Report, Stepper

_DEFAULT_MAX_STEPS = 1000


def checked_limits(max_steps: float | None, tol: float | None) -> tuple[float, float | None]:
    steps = _DEFAULT_MAX_STEPS if max_steps is None else max_steps
    steps = number("max_steps", steps, at_least=0, whole=True, infinite=True)
    return steps, None if tol is None else number("tol", tol, at_least=0)


@dataclass
class Minimization:
    """Checks the arguments of `minimize`, and holds what its steps hand on to each other."""

    stepper: Stepper
    problem: Problem  # That of the latest step.
    max_steps: float | None
    max_time: float | None
    tol: float | None
    callback: Callable[[StepRecord], object] | None
    score: Callable[[], object] | None
    patience: float
    chained: bool  # Whether no code of the user's runs between two steps.

    def __post_init__(self) -> None:
        self._started = time.perf_counter()
        self._ranks = self.stepper.ranks
        self._ranks.require_equal(
            self._check_arguments, [("tol, validation or patience", "Pass the same on each.")]
        )
        self.chained = not self._ranks.any(lambda: not self.chained)
        grace = max(GRACE_SECONDS, GRACE_SHARE * self._seconds)
        self._goal = Goal(self.tol, True, Deadline.after(self._seconds + grace), self.chained)
        self._start: Trial | None = None
        self._history: list[StepRecord] = []
        self._validation = (
            Validation(self.score, self.patience, self.stepper) if self.score is not None else None
        )

    def _check_arguments(self) -> list[object]:
        """Returns those that must be the same on all ranks."""
        if self.stepper.options.solver == STOCHASTIC:
            raise ValueError(
                "minimize runs to convergence, which solver='stochastic' cannot tell. Call step in "
                "a loop over your batches, or use solver='auto'."
            )
        if self.max_steps is None and self.max_time is not None:
            self.max_steps = math.inf
        self._steps, self.tol = checked_limits(self.max_steps, self.tol)
        self._seconds = math.inf
        if self.max_time is not None:
            self._seconds = number("max_time", self.max_time, at_least=0, infinite=True)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one record, got {self.callback!r}.")
        if self.score is not None and not callable(self.score):
            raise TypeError(
                f"validation must be a function that returns a number, got {self.score!r}."
            )
        self.patience = number("patience", self.patience, at_least=1, whole=True, infinite=True)
        return [(self.tol, self.score and self.patience)]

    def advance(self, problem: Problem) -> Report:
        start, self._start, self.problem = self._start, None, problem
        self._latest = self.stepper.step(problem, self._goal, start)
        self._start = self._latest.accepted if self.chained else None
        return self._latest

    def run(
        self, step: Callable[[], object], reread: Callable[[Problem], Problem], progress: bool
    ) -> Result:
        """`step` runs the user's hooks around `advance`. `reread` follows changes of the groups."""
        if self.chained:  # None of the user's code runs between steps, so they share the settings.
            return FOR_A_STEP.run(lambda: self._run(step, reread, progress))
        if (validation := self._validation) is None:
            return self._run(step, reread, progress)
        try:
            self.stepper.measure(self.problem, self._goal, None)  # It projects the start.
            self._judge(None)
            result = self._run(step, reread, progress)
        finally:
            went_back = validation.go_back()
        if not went_back:
            return result
        # What the last point had achieved says nothing about this one.
        status = "stopped" if result.status in ("converged", "stalled") else result.status
        message = (
            f"{result.message} Went back to step {validation.best_step}, which has the lowest "
            f"validation score, {validation.lowest:.6g}."
        )
        return self._result(
            self.stepper.measure(reread(self.problem), self._goal, None, True), status, message
        )

    def _judge(self, report: Report | None) -> bool:
        """Score the present point, and say whether patience has run out."""
        if self._validation is None:
            return False
        layout = self.problem.feasible.layout
        torch.autograd.graph.increment_version(layout.parameters)
        has_moved, buffers = (report.has_moved, report.buffers) if report else (False, None)
        self._validation.judge(layout, len(self._history), has_moved, buffers)
        return self._validation.is_out_of_patience

    def _run(
        self, step: Callable[[], object], reread: Callable[[Problem], Problem], progress: bool
    ) -> Result:
        total = int(self._steps) if self._steps < math.inf else None
        with tqdm(total=total, unit="step", disable=not progress or self._ranks.rank > 0) as bar:
            while (limit := self._limit_reached()) is None:
                try:
                    self.advance(self.problem) if self.chained else step()
                except OutOfTime:
                    limit = "max_time", "Reached max_time, and gave up the step under way."
                    break
                is_idle = stop = False
                if record := self._latest.record:
                    self._history.append(record)
                    if progress:
                        bar.set_postfix_str(f"loss={record.loss:.6g}", refresh=False)
                        bar.update()
                    is_idle, stop = self._judge(self._latest), self._callback_stops(record)
                if result := self._verdict():
                    return result
                if stop:
                    limit = "stopped", "The callback asked to stop."
                    break
                if is_idle:
                    limit = "stopped", f"No new low of the score in {self.patience:g} steps."
                    break
        assert limit
        return self._at_limit(self.problem if self.chained else reread(self.problem), *limit)

    def _verdict(self) -> Result | None:
        """None if the latest step leaves the run open."""
        if (record := self._latest.record) is None:
            return self._within_tolerance(self._latest)
        return None if record.accepted else self._at_stall(self._latest, record)

    def _at_limit(self, problem: Problem, status: Status, message: str) -> Result:
        final = self.stepper.measure(problem, self._goal, self._start, bool(self._history))
        if status != "stopped" and self.tol is not None and final.stationarity <= self.tol:
            return self._within_tolerance(final)
        return self._result(final, status, message)

    def _callback_stops(self, record: StepRecord) -> bool:
        if self.chained:  # Then no rank has a callback.
            return False
        return self._ranks.any(lambda: self.callback is not None and self.callback(record))

    def _limit_reached(self) -> tuple[Status, str] | None:
        # One exchange, so that ranks whose clocks or arguments differ still decide alike.
        def limits() -> list[float]:
            late = time.perf_counter() - self._started >= self._seconds - self._reserve()
            return [len(self._history) >= self._steps, self._seconds if late else math.inf]

        steps, seconds = zip(*self._ranks.gather(limits, 2), strict=True)
        if any(steps):
            return "max_steps", f"Reached max_steps={len(self._history)}."
        if min(seconds) < math.inf:
            return "max_time", f"Reached max_time={min(seconds):g} s."
        return None

    def _reserve(self) -> float:
        """Seconds that `_at_limit` will need."""
        return 0.0

    def _within_tolerance(self, at: Report) -> Result:
        message = f"The gradient mapping's norm is {at.stationarity:.3g}, within tol={self.tol:g}."
        return self._result(at, "converged", message)

    def _at_stall(self, at: Report, record: StepRecord) -> Result:
        if at.reason:
            return self._result(at, "stalled", f"{record.message} Yet {at.reason}.")
        if self.tol is not None:
            message = (
                f"Rounding stops the gradient mapping's norm at {at.stationarity:.3g}, above "
                f"tol={self.tol:g}. Use float64, a larger tol, or tol=None."
            )
            return self._result(at, "stalled", message)
        message = "The loss is stationary, as far as this dtype can tell."
        return self._result(at, "converged", message)

    def _result(self, at: Report, status: Status, message: str) -> Result:
        return Result(at.loss_before, status, message, at.stationarity, tuple(self._history))


# Keeps the way back to the point with the lowest validation score.


class Validation:
    def __init__(self, score: Callable[[], object], patience: float, stepper: Stepper) -> None:
        self._score, self._patience, self._stepper = score, patience, stepper
        self.lowest, self.best_step, self.idle_steps = math.inf, 0, 0
        self._best: list[tuple[Tensor, Tensor]] | None = None
        self._buffers, self._has_warned = UndoLog(), False

    @property
    def is_out_of_patience(self) -> bool:
        return self.idle_steps >= self._patience

    def judge(
        self, layout: Layout, step: int, has_moved: bool, buffers: UndoLog | None = None
    ) -> None:
        """Score the present point. `buffers` takes back what the step has done to them."""
        if buffers is not None:
            self._buffers.extend(buffers)
        score = sum(part[0] for part in self._stepper.ranks.gather(self._own_score, 1))
        if not score < math.inf:
            self._warn(score, step)
            if not self.best_step:  # The start would win for want of a rival.
                self.lowest, self._best = math.inf, None
                return
        self.idle_steps += 1
        # A step that was not accepted has left the parameters where they were.
        stayed = self.idle_steps == 1 and score == self.lowest and not has_moved
        if score < self.lowest or stayed or self._best is None:
            self.lowest, self.best_step, self.idle_steps = min(self.lowest, score), step, 0
            self._best = [(p, p.detach().clone()) for p in layout.parameters]
            self._buffers, self._state = UndoLog(), (self._stepper.memory, self._stepper.last_step)

    def _warn(self, score: float, step: int) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The validation score is {score} after {step} steps, so it cannot judge that "
                "point. Look for NaN in the held-out data.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _own_score(self) -> list[float]:
        with torch.no_grad():
            score = self._score()
        is_number = isinstance(score, Real) or (isinstance(score, Tensor) and score.numel() == 1)
        if not is_number:
            got = f"shape {tuple(score.shape)}" if isinstance(score, Tensor) else repr(score)
            raise TypeError(
                f"validation must return one number, lower for a better model, and returned {got}. "
                "Use, for example, lambda: (model(x) - y).square().sum()."
            )
        return [float(score)]  # type: ignore[arg-type]

    def go_back(self) -> bool:
        """Put back the best point's parameters, buffers and memory. False if it is this one."""
        if self._best is None or self._stepper.memory is self._state[0]:
            return False
        for parameter, value in self._best:
            parameter.data.copy_(value)
        self._buffers.undo()
        self._stepper.memory, self._stepper.last_step = self._state
        return True
