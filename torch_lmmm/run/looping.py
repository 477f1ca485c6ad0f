"""Steps of the user's own loop, in which each may see another batch."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..autodiff.first_order import FirstOrderBlocks
from ..autodiff.inspector import Inspector
from ..autodiff.ranks import Ranks
from ..autodiff.residual import Closure, NotFinite
from ..deadline import Deadline
from ..method import choice
from ..method.choice import Choice
from ..options import STOCHASTIC, Options
from ..records import StepRecord
from ..settings import EAGER, FULL_FLOAT32, Together
from ..stochastic.metric import decomposes_at
from .agreement import Problem
from .factorising import FactorisingStepper
from .feedback import warn_of_false_gradient, warn_of_state
from .gradients import GradientSteps
from .stepper import ONE_STEP, Report, loss_of
from .tested import Outcome, TestedStep
from .transaction import Transaction, check_finite
from .variables import Slots

_RAISES_THE_LOSS = "No step was accepted: each trial raised the loss of this batch."
_FOR_PROJECTIONS = Together(EAGER, FULL_FLOAT32)  # A bound alone needs no product.


class LoopStepper(FactorisingStepper):
    """Either kind of step may decline, having changed nothing. The other is then taken."""

    def __init__(self, options: Options, ranks: Ranks) -> None:
        super().__init__(options, ranks)
        self.from_gradients, self._slots = GradientSteps(self), Slots()

    def step_in_loop(self, problem: Problem) -> Report:
        if report := self._factorise(problem, ONE_STEP):
            return report
        started, options, last = time.perf_counter(), self.options, self.memory
        is_stochastic = options.solver == STOCHASTIC
        if choice.is_open(options, problem.feasible.layout.size):
            is_first = last.solver is None and last.factorisation is None
            is_stochastic = last.solver == STOCHASTIC or (
                is_first
                and (problem.weight_decay > 0 or self._choose(problem, Choice.starts_stochastic))
            )
            if not is_stochastic:
                if report := self._search(problem, started, may_decline=True):
                    return report
                is_stochastic = self._choose(problem, lambda c: c.turns_stochastic(last))
        report = self._stochastic(problem, started) if is_stochastic else None
        report = report or self._search(problem, started, may_decline=False)
        assert report
        return report

    def _choose(self, problem: Problem, decide: Callable[[Choice], bool]) -> bool:
        transaction = Transaction(problem, self.ranks)

        def work(closures: Sequence[Closure]) -> bool:
            inspector = Inspector(
                closures, problem.feasible, self._router, transaction.project_start()
            )
            decision = decide(Choice(transaction.watching(inspector), self.ranks))
            transaction.undo()
            return decision

        return transaction.run(work)

    def _stochastic(self, problem: Problem, started: float) -> Report | None:
        router, care = self._first_order, self._first_order.care
        try:
            return self._attempt(problem, started)
        except NotFinite:
            if not router.cut_singular_entries():
                raise
        try:
            return self._attempt(problem, started)
        except NotFinite:
            router.care = care  # The batch was at fault, and cutting would slow all later ones.
            raise

    def _attempt(self, problem: Problem, started: float) -> Report | None:
        feasible, transaction = problem.feasible, Transaction(problem, self.ranks)
        may_decline = self.options.solver != STOCHASTIC

        def work(closures: Sequence[Closure]) -> Report | None:
            memory = replace(self.memory, trainable=problem.trainable)
            memory = memory if memory.solver == STOCHASTIC else memory.fresh(STOCHASTIC)
            point = transaction.project_start(is_checked=decomposes_at(memory.age))
            blocks = FirstOrderBlocks(closures, feasible, self._first_order, point)
            deadline = transaction.pausing(Deadline())
            step = TestedStep(transaction.watching(blocks), self.ranks, problem, deadline)
            try:
                move = step.run(memory, self._slots, may_decline)
            except Exception:  # These causes were not looked for, as that would wait.
                check_finite(feasible.layout, transaction.original)
                feasible.check_finite()
                raise
            if move and not move.is_accepted:
                self._explain_loss_of(step, move.norm_before, feasible.layout.eps)
            self.ranks.confirm()
            may_be_fixed = may_decline and not self.options.minibatches
            if move is None or (may_be_fixed and choice.has_become_fixed(move.memory)):
                transaction.undo()
                return None
            self.memory, self.last_step = move.memory, self._record(move, started)
            return Report(loss_of(move.norm_before), move.gradient_norm, self.last_step)

        return transaction.run(work, EAGER if feasible.is_box else _FOR_PROJECTIONS)

    def _explain_loss_of(self, step: TestedStep, norm: float, eps: float) -> None:
        """Warn, once, if the closure is to blame for a step that was lost."""
        if not self.warned.isdisjoint({"state", "gradient"}):
            return
        if warn_of_state(norm, step.norm_again(), eps ** (1 / 3) * norm):
            self.warned.add("state")
        elif step.has_false_gradient():
            self.warned.add("gradient")
            warn_of_false_gradient()

    def _record(self, move: Outcome, started: float) -> StepRecord:
        return StepRecord(
            loss=loss_of(move.norm_after),
            accepted=move.is_accepted,
            stationarity=move.gradient_norm,
            damping=0.0,
            rejections=move.rejections,
            inner_iterations=1,
            **vars(move.counts),
            solver=STOCHASTIC,
            differentiation=self._first_order.route,
            seconds=time.perf_counter() - started,
            message="" if move.is_accepted else _RAISES_THE_LOSS,
        )
