"""Takes steps as all or nothing: parameters, buffers and memory change together, or not at all."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from torch import Tensor

from ..autodiff.blocks import RowBlocks, Trial
from ..autodiff.ranks import Ranks
from ..autodiff.residual import Closure, NotFinite
from ..autodiff.router import Router
from ..autodiff.side_effects import UndoLog
from ..deadline import GRACE_SECONDS, Deadline, OutOfTime
from ..method.memory import Memory
from ..method.step import Goal, Iteration
from ..model.linearization import Linearization
from ..options import Options
from ..records import StepRecord
from ..solvers.table import check_size
from .agreement import Agreement, Problem
from .feedback import warn_of_feedback, warn_of_slow_path, warn_of_state
from .transaction import Transaction, check_finite

T = TypeVar("T")
ONE_STEP = Goal()
_NOISES = 100  # Sums in another order can differ by so many noise levels.


@dataclass(frozen=True)
class Report:
    """What came of a request for a step. There is no record if the point was good enough."""

    loss_before: float
    stationarity: float
    record: StepRecord | None = None
    accepted: Trial | None = None
    reason: str | None = None  # If no step was accepted: why the point is no solution.
    buffers: UndoLog | None = None

    @property
    def has_moved(self) -> bool:
        return self.record is not None and self.record.accepted


class Stepper:
    """`start` is the trial that the last step accepted, if nothing can have changed since."""

    def __init__(self, options: Options, ranks: Ranks) -> None:
        self.options, self.ranks, self.agreement = options, ranks, Agreement(ranks)
        self.memory = Memory(trainable=[], steps=0)
        self._last_step: StepRecord | Callable[[], StepRecord] | None = None
        self.warned: set[str] = set()  # Topics, each of which gets one warning.
        self._router = Router(self.warned)

    @property
    def last_step(self) -> StepRecord | None:
        if callable(self._last_step):
            self._last_step = self._last_step()
        return self._last_step

    @last_step.setter
    def last_step(self, record: StepRecord | Callable[[], StepRecord] | None) -> None:
        """A record that has to wait for the device can be left for later, as a function."""
        self._last_step = record

    def step(self, problem: Problem, goal: Goal = ONE_STEP, start: Trial | None = None) -> Report:
        report = self._search(problem, time.perf_counter(), False, goal, start)
        assert report
        return report

    def _search(
        self,
        problem: Problem,
        started: float,
        may_decline: bool,
        goal: Goal = ONE_STEP,
        start: Trial | None = None,
    ) -> Report | None:
        """A step of the LM loop. It may decline, with None, when a run of minibatches begins."""
        refuse_weight_decay(problem)
        check_size(self.options.solver_name, problem.feasible.layout.size)

        def work(linearization: Linearization) -> Report | None:
            iteration = self._iteration(linearization, problem, goal)
            if may_decline and iteration.may_turn_stochastic:
                self._leave(linearization)
                return None
            stationarity, outcome, memory = iteration.run()
            if outcome is None:
                self._leave(linearization)
                return Report(loss_of(linearization.norm), stationarity)
            record = StepRecord(
                loss=loss_of((outcome.trial or linearization).norm),
                accepted=outcome.trial is not None,
                stationarity=stationarity,
                damping=outcome.damping,
                rejections=outcome.rejections,
                inner_iterations=outcome.inner_iterations,
                **vars(linearization.counts),
                solver=memory.solver or "",
                differentiation=self._router.route,
                seconds=time.perf_counter() - started,
                message=outcome.message,
            )
            if outcome.trial:
                if "buffers" not in self.warned and warn_of_feedback(linearization, outcome.trial):
                    self.warned.add("buffers")
                may_be_slow = self.options.solver == "auto" and not iteration.is_dense
                if may_be_slow and "slow" not in self.warned and warn_of_slow_path(linearization):
                    self.warned.add("slow")
                linearization.layout.write(outcome.trial.point)
            else:
                self._check_repeats(linearization)
                self.ranks.confirm()  # An accepted trial is itself the last exchange.
            linearization.blocks.keep_effects()
            loss, buffers = loss_of(linearization.norm), linearization.blocks.undo_log
            self.memory, self.last_step = memory.after_lm(record, loss), record
            return Report(loss, stationarity, record, outcome.trial, outcome.reason, buffers)

        return self._visit(problem, work, goal.deadline, start)

    def measure(self, problem: Problem, goal: Goal, start: Trial | None) -> Report:
        """The loss and the stationarity at the parameters, which are projected but take no step.

        The stationarity is NaN if its projections take long, and the goal's time is up.
        """

        def work(linearization: Linearization) -> Report:
            if self.ranks.count == 1:  # One rank alone must not leave an exchange out.
                end = max(goal.deadline.end, Deadline.after(GRACE_SECONDS).end)
                linearization.feasible.obey(replace(linearization.blocks.deadline, end=end))
            try:
                stationarity = self._iteration(linearization, problem, goal).measure()
            except OutOfTime:
                stationarity = math.nan
            self._leave(linearization)
            return Report(loss_of(linearization.norm), stationarity)

        return self._visit(problem, work, Deadline(), start)

    def inspect(self, problem: Problem, look: Callable[[Linearization], T]) -> T:
        """Look at the linearization at the projected parameters, and put everything back."""
        original = problem.feasible.layout.read()

        def work(linearization: Linearization) -> T:
            result = look(linearization)
            self._leave(linearization)
            linearization.layout.write(original)
            return result

        return self._visit(problem, work, Deadline())

    def _visit(
        self,
        problem: Problem,
        work: Callable[[Linearization], T],
        deadline: Deadline,
        start: Trial | None = None,
    ) -> T:
        """Project the parameters, and work on the linearization there. An error undoes it all."""
        transaction = Transaction(problem, self.ranks, start.point if start else None)

        def attempt(closures: Sequence[Closure]) -> T:
            point = start.point if start else transaction.project_start()
            pausing = transaction.pausing(deadline)
            blocks = RowBlocks(closures, problem.feasible, self._router, point, start, pausing)
            return work(_linearize(transaction.watching(blocks), self.ranks, problem.penalty))

        try:
            return transaction.run(attempt)
        except NotFinite:
            if not self._router.cut_singular_entries():
                raise
        return self._visit(problem, work, deadline, None)

    def _iteration(self, linearization: Linearization, problem: Problem, goal: Goal) -> Iteration:
        memory = self._memory_for(problem, linearization.point)
        return Iteration(linearization, self.options, memory, goal, problem.rates)

    def _memory_of(self, problem: Problem) -> Memory:
        is_current = self.memory.trainable == problem.trainable
        return self.memory if is_current else Memory(problem.trainable, self.memory.steps)

    def _memory_for(self, problem: Problem, like: Tensor) -> Memory:
        return self._memory_of(problem).to(like)

    def _check_repeats(self, linearization: Linearization) -> None:
        if "state" not in self.warned and linearization.counts.evaluations > 1:
            norm, noise = linearization.norm, linearization.noise_level.residual
            tolerance = math.sqrt(linearization.eps) * norm + _NOISES * noise * linearization.unit
            if warn_of_state(norm, linearization.try_point(linearization.point).norm, tolerance):
                self.warned.add("state")

    def _leave(self, linearization: Linearization) -> None:
        """End a visit to a point from which no step is tried."""
        self.ranks.confirm()
        linearization.blocks.undo()


def _linearize(blocks: RowBlocks, ranks: Ranks, penalty: Tensor | None) -> Linearization:
    """Parameters that are not finite show here anyway, so looking first would waste a wait."""
    try:
        linearization = Linearization(blocks, ranks, penalty)
    except Exception:
        check_finite(blocks.feasible.layout, blocks.point)
        raise
    if not math.isfinite(linearization.point_norm):
        check_finite(linearization.layout, blocks.point)
    return linearization


def refuse_weight_decay(problem: Problem) -> None:
    if decay := problem.weight_decay:
        raise ValueError(
            f"weight_decay={decay:g} is for stochastic steps, and this problem gets steps that "
            "minimise its loss, which cannot apply it. Use l2_penalty=c, which adds ½c‖w‖² to "
            "½‖F‖², or an L2Ball. If your loss was the mean of n squares, c is weight_decay * n "
            "/ 2; if their sum, weight_decay / 2. For minibatches, pass solver='stochastic'."
        )


def loss_of(norm: float) -> float:
    return 0.5 * norm * norm
