"""One LM step: choose the solver, scale the variables, search, and recover from a stall."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..deadline import Deadline
from ..model.linearization import Linearization
from ..model.quadratic import QuadraticModel
from ..options import STOCHASTIC, Options
from ..solvers.base import History, PreviousStep, Settings
from ..solvers.costs import Situation
from ..solvers.table import PAPER_SOLVERS, SOLVERS, SolverKind, choose_solver
from ..tuning import TUNED
from . import choice, minibatches
from .below_noise import BelowNoise, StallCounter
from .changes import has_changed
from .convergence import Check, check_convergence
from .damping import Damping, PaperDamping
from .loop import Outcome, Search
from .memory import Memory
from .scaling import Scaling, evened, is_uniform_on_sets, rescale
from .stopping import stationarity


@dataclass(frozen=True)
class Goal:
    """What `minimize` asks of a step: none within `tol`, and at a stall the full check."""

    tol: float | None = None
    checks_convergence: bool = False
    deadline: Deadline = Deadline()


class Iteration:
    """The method at one point. It changes neither the parameters nor the memory that it gets.

    Three facts choose its rules: whether it is the published method, whether it sees a minibatch,
    and whether it has been restarted after a stall.
    """

    def __init__(
        self,
        linearization: Linearization,
        options: Options,
        memory: Memory,
        goal: Goal,
        rates: Sequence[float],
    ) -> None:
        self._linearization, self._options, self._goal = linearization, options, goal
        is_changed, norm_noise = has_changed(linearization, memory)
        memory = replace(memory.after_change() if is_changed else memory, norm_noise=norm_noise)
        self._kind = self._choose_solver(memory)
        # New collocation points or weights are no noisy sample, so dense steps need not hold back.
        is_new = is_changed and not (linearization.differentiates and self._kind.is_dense)
        is_new = is_new if options.minibatches is None else options.minibatches
        self._is_minibatch = is_new and not options.published
        self._rates = rates if self._is_minibatch else ()
        memory = self._count_batch(memory)
        has_slowed = choice.has_slowed(memory, linearization.layout.size)
        self.may_turn_stochastic = has_slowed or choice.has_become_minibatches(memory, options)
        if self._kind.name != memory.solver:
            # In a subspace M falls slowly, so a new guess would cost some twenty steps.
            factor = memory.damping_factor if self._kind.is_reduced else None
            memory = replace(memory.fresh(self._kind.name), damping_factor=factor)
        elif self._is_minibatch:
            factor, least = minibatches.carry_damping(linearization, memory)
            memory = replace(memory, damping_factor=factor, least_damping=least)
        self._memory = memory

    def measure(self) -> float:
        """The stationarity, at less cost than `run` has for it."""
        if self._memory.curvature is None or self._kind.is_dense:
            # Written out, slow rows are projected onto from the point's own face.
            by_rows = self._kind.is_dense and self._linearization.feasible.has_slow_rows
            model = QuadraticModel(self._linearization, None, by_rows)
            return self._stationarity(model, model.gradient_curvature())
        model, memory = self._scaled(self._memory)
        return self._stationarity(model, memory.curvature)

    def run(self) -> tuple[float, Outcome | None, Memory]:
        """The stationarity; the outcome, unless `tol` is met already; and the new memory."""
        linearization, tol = self._linearization, self._goal.tol
        model, memory = self._scaled(self._memory)
        is_euclidean = is_uniform_on_sets(model.steps.scale, linearization)
        slope = self._stationarity(model, memory.curvature) if is_euclidean else self.measure()
        if tol is not None and slope <= tol:
            return slope, None, memory
        outcome, memory = self._search(model, memory)
        # One batch that is already fitted is no reason to drop what the others have taught.
        if not outcome.trial and (self._goal.checks_convergence or not self._is_minibatch):
            check = check_convergence(
                linearization, self._kind.is_exact, self._goal.checks_convergence
            )
            outcome.reason = check.reason
            if (check.reason or tol is not None) and not self._options.published:
                outcome, memory = self._restart(outcome, check, memory)
        if outcome.trial and not self._kind.is_dense:
            memory = self._count_products(memory, outcome)
        norm = (outcome.trial or linearization).norm
        memory = replace(memory, steps=memory.steps + 1, age=memory.age + 1, norm=norm)
        return slope, outcome, replace(memory, rows=linearization.rows)

    @property
    def is_dense(self) -> bool:
        return self._kind.is_dense

    def _count_batch(self, memory: Memory) -> Memory:
        # The count starts anew after stochastic steps, so that new batches lead back to them.
        if memory.solver in (None, STOCHASTIC) or self._goal.checks_convergence:
            return replace(memory, changes=0)
        memory, norm = memory.after_batch(self._is_minibatch), self._linearization.norm
        if memory.changes > 0:
            return choice.with_loss(memory, norm * norm / self._linearization.rows)
        return memory

    def _choose_solver(self, memory: Memory) -> SolverKind:
        kinds = PAPER_SOLVERS if self._options.published else SOLVERS
        name, model = self._options.solver_name, QuadraticModel(self._linearization, None)
        situation = Situation(
            wasted_products=memory.wasted_products,
            inexact_products=memory.inexact_products,
            has_given_up=memory.has_given_up,
            has_outgrown_subspace=memory.has_outgrown_subspace,
        )
        return choose_solver(kinds, name, model, memory.solver, situation)

    def _stationarity(self, model: QuadraticModel, curvature: float | None) -> float:
        return stationarity(self._linearization, model, curvature or 1.0, self._goal.tol)

    def _scaled(self, memory: Memory) -> tuple[QuadraticModel, Memory]:
        linearization, kind = self._linearization, self._kind
        scaling, is_new = Scaling(), False
        if kind.takes_scale:
            is_first = memory.curvature is None
            scaling, is_new = rescale(
                linearization, kind, memory.scaling, is_first, by_columns=memory.restarted
            )
        scale = evened(scaling.scale, linearization) if kind.is_exact else scaling.scale
        model = QuadraticModel(linearization, scale, kind.is_dense)
        factor = None if is_new and not kind.is_reduced else memory.damping_factor
        curvature = None if is_new else memory.curvature
        curvature = curvature or kind.first_curvature or model.gradient_curvature()
        return model, replace(memory, scaling=scaling, damping_factor=factor, curvature=curvature)

    def _search(self, model: QuadraticModel, memory: Memory) -> tuple[Outcome, Memory]:
        linearization, options, tol = self._linearization, self._options, self._goal.tol
        if not (linearization.norm and linearization.gradient_norm):
            return Outcome().failed("the gradient is zero"), memory
        history = History(
            memory.curvature or 1.0, memory.previous, memory.steps, memory.age, memory.solver_memory
        )
        solver = self._kind.build(model, self._settings(model, memory), history)
        least = memory.least_damping if self._is_minibatch else 0.0
        rule = (PaperDamping if options.published else Damping)(
            options, solver, linearization.norm, least
        )
        # Only an exact step shows how far the solution is. A `tol` may need every digit.
        negligible = TUNED.negligible_change if self._kind.is_exact and tol is None else 0.0
        noise = BelowNoise(linearization, solver, memory.stall_counter, negligible)
        search = Search(linearization, solver, rule, noise, options.published)
        outcome = search.run(memory.damping_factor)
        memory = replace(memory, curvature=solver.curvature, solver_memory=solver.memory)
        if solver.is_outgrown:
            memory = replace(memory, has_outgrown_subspace=True)
        if not (outcome.trial and (attempt := outcome.attempt)):
            return outcome, memory
        outcome.trial = trial = minibatches.at_rates(linearization, outcome.trial, self._rates)
        if not trial:
            return outcome.failed("at the groups' lr, it raises the loss"), memory
        move, relative_reduction = trial.point - model.point, -trial.change / model.loss
        return outcome, replace(
            memory,
            damping_factor=rule.factor_after_success(attempt),
            previous=PreviousStep(move, attempt.damping_share, relative_reduction),
            stall_counter=outcome.stall_counter,
        )

    def _settings(self, model: QuadraticModel, memory: Memory) -> Settings:
        tol = (self._goal.tol or 0.0) if model.steps.scale is None else 0.0
        return Settings(
            self._options.max_inner_iterations,
            self._options.inner_tolerance,
            self._options.solver,
            enough=TUNED.tol_share * tol / self._linearization.unit,
            is_minibatch=self._is_minibatch,
            is_careful=memory.restarted,
        )

    def _restart(self, stall: Outcome, check: Check, memory: Memory) -> tuple[Outcome, Memory]:
        """The recovery from a stall: forget everything, and go on with more care.

        From here on, J is factorised if it fits, and the variables are scaled by its columns. The
        first step goes to the lower point that the check has found, if there is one.
        """
        norm, stuck = self._linearization.norm, replace(memory, wasted_products=math.inf)
        kind = self._choose_solver(stuck)
        is_fresh = not memory.age and kind is self._kind
        if norm < (1 - TUNED.visible_progress) * memory.restart_norm and not is_fresh:
            self._kind = kind
            memory = replace(stuck.fresh(kind.name), restarted=True, restart_norm=norm)
        elif check.lower is None:
            return stall, memory
        if check.lower:
            previous = PreviousStep(relative_reduction=0.0)
            memory = replace(memory, stall_counter=StallCounter(), previous=previous)
            return replace(stall, trial=check.lower, message="", reason=None), memory
        outcome, memory = self._search(*self._scaled(memory))
        outcome.rejections += stall.rejections
        outcome.inner_iterations += stall.inner_iterations
        outcome.reason = None if outcome.trial else stall.reason
        return outcome, memory

    def _count_products(self, memory: Memory, outcome: Outcome) -> Memory:
        """Add an iterative step's products to those that a dense step might have saved."""
        counts, last = self._linearization.counts, memory.previous
        share, has_given_up = (
            last.relative_reduction,
            outcome.inner_iterations >= TUNED.max_inner_iterations,
        )
        is_slow = share > TUNED.converging_share * abs(self._memory.previous.relative_reduction)
        spent = (counts.jvps + counts.vjps) * (is_slow or has_given_up)
        is_wasted = share < TUNED.slow_reduction or has_given_up
        is_short = self._linearization.eps < share < TUNED.short_reduction
        is_inexact = is_short and last.damping_share < TUNED.undamped_share
        return replace(
            memory,
            wasted_products=memory.wasted_products + spent if is_wasted else 0.0,
            inexact_products=memory.inexact_products + spent if is_inexact else 0.0,
            has_given_up=has_given_up,
        )
