"""Chooses a kind of step, takes it, and commits it: parameters, buffers and memory together."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

from torch import Tensor

from ..closure.residual import NotFinite
from ..closure.router import Route, Router
from ..closure.side_effects import UndoLog
from ..core.deadline import GRACE_SECONDS, Deadline, OutOfTime
from ..core.ranks import Ranks
from ..core.settings import FOR_A_STEP
from ..factorisation.step import Factorisation, FactorisationStep
from ..lm import step as lm
from ..lm.model.blocks import RowBlocks, Surveys, Trial
from ..lm.model.linearization import Linearization
from ..lm.solvers.table import check_size
from ..lm.step import Goal, Iteration
from ..options import FACTORISATION, STOCHASTIC, Options
from ..records import StepRecord, loss_of
from . import feedback
from .choice import LM, Choice, after_step, choose, with_trial
from .memory import Memory
from .problem import Agreement, Problem
from .samples import Samples
from .tested import TestedStep
from .transaction import Transaction, check_finite
from .variables import Slots

T = TypeVar("T")
ONE_STEP = Goal()


class Report(NamedTuple):
    """What came of a request for a step. There is no record if the point was good enough."""

    norm_before: float  # ‖F‖, with the penalty.
    stationarity: float
    record: StepRecord | None = None
    norm_after: float | None = None  # If another batch could hardly have the same.
    accepted: Trial | None = None
    reason: str | None = None  # If no step was accepted: why the point is no solution.
    buffers: UndoLog | None = None

    @property
    def loss_before(self) -> float:
        return loss_of(self.norm_before)

    @property
    def has_moved(self) -> bool:
        return self.record is not None and self.record.accepted


Taken = tuple[Report, Choice, Memory]


class Stepper:
    """`start` is the trial that the last step accepted, if nothing can have changed since."""

    def __init__(self, options: Options, ranks: Ranks) -> None:
        self.options, self.ranks, self.agreement = options, ranks, Agreement(ranks)
        self.memory = Memory()
        self._last_step: StepRecord | Callable[[], StepRecord] | None = None
        self.warned: set[str] = set()  # Topics, each of which gets one warning.
        self._router, self._surveys, self._slots = Router(self.warned), Surveys(), Slots()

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
        started = time.perf_counter()

        def work(transaction: Transaction, memory: Memory) -> Report:
            choice = self._choose(transaction, memory, goal)
            if choice.tries_lm:
                choice, memory = self._try_lm(transaction, choice, memory)
            take = {LM: self._lm, FACTORISATION: self._factorise, STOCHASTIC: self._stochastic}
            taken = partial(take[choice.kind], transaction, choice, memory, goal)
            report, choice, memory = taken() if choice.kind == STOCHASTIC else FOR_A_STEP.run(taken)
            if report.record is None:
                return report
            norms = report.norm_before, report.norm_after, memory.lm_state.norm_noise or 0.0
            evidence = after_step(transaction, choice, *norms)
            record = replace(report.record, seconds=time.perf_counter() - started)
            self.memory = replace(memory, steps=memory.steps + 1, evidence=evidence)
            self.last_step = record
            return report._replace(record=record)

        return self._transact(problem, work, start, goal.deadline)

    def measure(
        self, problem: Problem, goal: Goal, start: Trial | None, is_feasible: bool = False
    ) -> Report:
        """The loss and the stationarity at the parameters, which are projected but take no step.

        The stationarity is NaN if it takes long, and the goal's time is up.
        """
        late = Goal(deadline=Deadline(max(goal.deadline.end, Deadline.after(GRACE_SECONDS).end)))

        def look(at: Linearization, memory: Memory) -> Report:
            if self.ranks.count > 1:  # One rank alone must not leave an exchange out.
                at.feasible.obey(Deadline())
            iteration = Iteration(at, self.options, memory.lm_state, memory.steps, goal)
            return Report(at.norm, iteration.measure())

        def work(transaction: Transaction, memory: Memory) -> Report:
            if state := self._choose(transaction, memory, goal).factorisation:
                step = transaction.aside(lambda: self._factors(transaction, state, late))
                if step.is_usual(goal.tol):
                    return Report(step.first_norm, step.stationarity)
            return transaction.aside(lambda: look(self._linearize(transaction, late), memory))

        def norm(transaction: Transaction, _: Memory) -> Report:
            point = transaction.point()
            transaction.pausing(Deadline())
            return Report(transaction.aside(lambda: Samples(transaction, point).norm()), math.nan)

        try:
            return self._transact(problem, work, start, late.deadline)
        except OutOfTime:
            pass
        try:
            return self._transact(
                problem, norm, start, Deadline.after(math.inf if is_feasible else GRACE_SECONDS)
            )
        except OutOfTime:
            raise RuntimeError(
                "max_time was over before the start had been projected onto its sets, so the "
                "parameters are as they were, and not feasible. Allow more time, or start within "
                "the sets."
            ) from None

    def inspect(self, problem: Problem, look: Callable[[Linearization], T]) -> T:
        """Look at the linearization at the projected parameters, and put everything back."""

        def work(transaction: Transaction, _: Memory) -> T:
            original = transaction.original
            return transaction.aside(lambda: look(self._linearize(transaction)), back_to=original)

        return self._transact(problem, work)

    def residuals(self, problem: Problem) -> list[Tensor]:
        """Of each closure at the parameters, from calls that leave no trace."""

        def work(transaction: Transaction, _: Memory) -> list[Tensor]:
            return transaction.aside(
                lambda: transaction.calls().unaudited(lambda graph: graph.residual, Route.AUTOGRAD)
            )

        return self._transact(problem, work)

    def _transact(
        self,
        problem: Problem,
        work: Callable[[Transaction, Memory], T],
        start: Trial | None = None,
        deadline: Deadline = ONE_STEP.deadline,
    ) -> T:
        """An error undoes the work. After a NaN, it starts anew with singular entries cut."""
        transaction = Transaction(problem, self.ranks, self._router, start, deadline)
        memory = self.memory.over(problem.trainable, transaction.original)
        try:
            return transaction.run(lambda: work(transaction, memory))
        except NotFinite:
            if self._router.cuts_singular_entries(True):
                raise
        try:
            return self._transact(problem, work, None, deadline)
        except NotFinite:  # The batch was at fault, and cutting would slow all later ones.
            self._router.cuts_singular_entries(False)
            raise

    def _choose(self, transaction: Transaction, memory: Memory, goal: Goal) -> Choice:
        if transaction.problem.is_lagrangian:
            return Choice(LM, memory.evidence, True)
        is_loop = not goal.checks_convergence
        return choose(transaction, self.options, memory.evidence, memory.factorisation, is_loop)

    def _stochastic(
        self, transaction: Transaction, choice: Choice, memory: Memory, _: Goal
    ) -> Taken:
        step = TestedStep(transaction, memory.tested, choice.evidence.stochastic_steps)
        record = step.run(memory.stochastic_state, self._slots, self.warned)
        self.ranks.confirm()
        # LM steps may be back at once, and then need what they have learned.
        keeps_lm = choice.tries_lm or choice.evidence.kind == LM
        lm_state = memory.lm_state if keeps_lm else lm.State()
        report = Report(step.norm_before, record.stationarity, record, step.norm_after)
        memory = replace(memory, stochastic_state=step.state, tested=step.tested, lm_state=lm_state)
        return report, choice, memory

    def _factorise(
        self, transaction: Transaction, choice: Choice, memory: Memory, goal: Goal
    ) -> Taken:
        """LM steps take over once this one finds nothing to do, or anything unusual."""
        _refuse_weight_decay(transaction.problem)
        assert choice.factorisation
        step = self._factors(transaction, choice.factorisation, goal)
        if step.is_usual(goal.tol):
            step.run()
        self.ranks.confirm()
        if not step.updates:
            transaction.rewind()
            evidence = replace(choice.evidence, factorisation_is_over=True)
            memory = replace(memory, factorisation=replace(step.state, age=0))
            return self._lm(transaction, choice._replace(kind=LM, evidence=evidence), memory, goal)
        found = step.first_norm, step.stationarity, step.record(), math.sqrt(2 * step.loss)
        report = Report(*found, buffers=step.calls.undo_log)
        return report, choice, replace(memory, factorisation=step.state, lm_state=lm.State())

    def _lm(self, transaction: Transaction, choice: Choice, memory: Memory, goal: Goal) -> Taken:
        _refuse_weight_decay(problem := transaction.problem)
        check_size(self.options.solver_name, problem.feasible.layout.size)
        at = self._linearize(transaction, goal)
        facts = memory.steps, goal, problem.rates, choice.is_fixed
        iteration = Iteration(at, self.options, memory.lm_state, *facts)
        stationarity, outcome, state = iteration.run()
        if outcome is None:
            self.ranks.confirm()
            transaction.rewind()
            return Report(at.norm, stationarity), choice, memory
        record = outcome.record(at, stationarity, state.solver or "", self._router.route)
        may_be_slow = self.options.solver == "auto" and not iteration.is_dense
        feedback.after_lm_step(self.warned, at, outcome.trial, may_be_slow)
        if outcome.trial:
            at.layout.write(outcome.trial.point)
        else:
            self.ranks.confirm()  # An accepted trial is itself the last exchange.
        at.blocks.calls.keep_effects()
        if iteration.has_new_objective and memory.factorisation:
            choice = choice._replace(evidence=replace(choice.evidence, factorisation_is_over=False))
        found = state.norm, outcome.trial, outcome.reason, at.blocks.calls.undo_log
        report = Report(at.norm, stationarity, record, *found)
        return report, choice, replace(memory, lm_state=state)

    def _try_lm(
        self, transaction: Transaction, choice: Choice, memory: Memory
    ) -> tuple[Choice, Memory]:
        """An LM step that is taken back, for the next batch to judge."""

        def work() -> tuple[Choice, Memory]:
            at = self._linearize(transaction)
            iteration = Iteration(at, self.options, lm.State(), memory.steps, ONE_STEP)
            _, outcome, state = iteration.run()
            end = (outcome and outcome.trial) or at
            return with_trial(choice, end.point, at.norm, end.norm), replace(memory, lm_state=state)

        if not transaction.aside(lambda: self.ranks.any(transaction.calls().is_first_order)):
            try:
                return transaction.aside(work)
            except NotFinite:  # Perhaps only a product that the stochastic step does not need.
                transaction.rewind()
        return choice._replace(tries_lm=False), memory

    def _factors(
        self, transaction: Transaction, state: Factorisation, goal: Goal
    ) -> FactorisationStep:
        calls, deadline = transaction.calls(), transaction.pausing(goal.deadline)
        return FactorisationStep(calls, self.ranks, transaction.problem.penalty, deadline, state)

    def _linearize(self, transaction: Transaction, goal: Goal = ONE_STEP) -> Linearization:
        """Parameters that are not finite show here anyway, so looking first would waste a wait."""
        calls, deadline = transaction.calls(), transaction.pausing(goal.deadline)
        blocks = RowBlocks(calls, self._surveys, transaction.start, deadline, goal.is_chained)
        try:
            linearization = Linearization(blocks, self.ranks, transaction.problem.penalty)
        except Exception:
            check_finite(calls.feasible.layout, calls.point)
            raise
        if not math.isfinite(linearization.point_norm):
            check_finite(linearization.layout, calls.point)
        return linearization


def _refuse_weight_decay(problem: Problem) -> None:
    if decay := problem.weight_decay:
        raise ValueError(
            f"weight_decay={decay:g} is for stochastic steps, and this problem gets steps that "
            "minimise its loss, which cannot apply it. Use l2_penalty=c, which adds ½c‖w‖² to "
            "½‖F‖², or an L2Ball. If your loss was the mean of n squares, c is weight_decay * n "
            "/ 2; if their sum, weight_decay / 2. For minibatches, pass solver='stochastic'."
        )
