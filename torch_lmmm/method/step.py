"""One step from a linearization: choose the policy and the solver, search, and perhaps retry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..deadline import Deadline
from ..model.linearization import Linearization
from ..model.quadratic import QuadraticModel
from ..options import STOCHASTIC, Options
from ..solvers.base import History, PreviousStep, Solver
from ..solvers.table import SolverKind, choose_solver
from ..tuning import TUNED
from . import choice, minibatches
from .below_noise import StallCounter
from .changes import has_changed
from .convergence import reason, thorough_verdict
from .handover import Handover
from .loop import Outcome, search
from .memory import Memory
from .policy import Policy
from .scaling import ScalingRule, evened, is_uniform_on_sets, rescale
from .stopping import stationarity


@dataclass(frozen=True)
class Goal:
    """What `minimize` asks of a step: none within `tol`, and a verdict at a stall."""

    tol: float | None = None
    checks_convergence: bool = False
    deadline: Deadline = Deadline()


class Iteration:
    """The method at one point. It changes neither the parameters nor the memory that it gets."""

    def __init__(
        self,
        linearization: Linearization,
        options: Options,
        memory: Memory,
        goal: Goal,
        rates: Sequence[minibatches.Rate],
    ) -> None:
        self._linearization, self._options, self._goal = linearization, options, goal
        policy = Policy.of(options)
        self._unscaled = QuadraticModel(linearization, None)
        is_changed, norm_noise = has_changed(linearization, memory)
        memory = replace(memory, norm_noise=norm_noise)
        if is_changed:  # What stood still may move again.
            memory = replace(
                memory, stall_counter=StallCounter(), restarted=False, wasted_products=0.0
            )
            memory = replace(memory, handover=Handover())
        is_minibatch = is_changed if policy.minibatches is None else policy.minibatches
        self._rates = rates if is_minibatch else ()
        # The count starts anew after stochastic steps, so that new batches lead back to them.
        is_counted = memory.solver not in (None, STOCHASTIC) and not goal.checks_convergence
        memory = memory.after_batch(is_minibatch) if is_counted else replace(memory, changes=0)
        if memory.changes > 0:
            memory = choice.with_loss(
                memory, linearization.norm * linearization.norm / linearization.rows
            )
        has_slowed = choice.has_slowed(memory, linearization.layout.size)
        self.may_turn_stochastic = has_slowed or choice.has_become_minibatches(memory, options)
        self._kind = self._choose(policy, memory)
        if self._kind.name != memory.solver:
            memory = memory.fresh(self._kind.name)
        elif is_minibatch:
            factor, least = minibatches.carry_damping(linearization, memory)
            memory = replace(memory, damping_factor=factor, least_damping=least)
            policy = policy.for_minibatch(least, goal.checks_convergence)
        self._policy, self._memory = policy.for_retry() if memory.restarted else policy, memory

    def _choose(self, policy: Policy, memory: Memory) -> SolverKind:
        name, model = self._options.solver_name, self._unscaled
        return choose_solver(policy.solvers, name, model, memory.solver, memory.wasted_products)

    def measure(self) -> float:
        """The stationarity, at less cost than `run` has for it."""
        if self._memory.curvature is None or self._kind.is_dense:
            # Written out, slow rows are projected onto from the point's own face.
            by_rows = self._kind.is_dense and self._linearization.feasible.has_slow_rows
            model = QuadraticModel(self._linearization, None, by_rows)
            return self._stationarity(model, model.gradient_curvature())
        model, memory = self._scaled(self._policy, self._memory)
        return self._stationarity(model, memory.curvature)

    def run(self) -> tuple[float, Outcome | None, Memory]:
        """The stationarity; the outcome, unless `tol` is met already; and the new memory."""
        linearization, policy, tol = self._linearization, self._policy, self._goal.tol
        model, memory = self._scaled(policy, self._memory)
        is_euclidean = is_uniform_on_sets(model.steps.scale, linearization)
        slope = self._stationarity(model, memory.curvature) if is_euclidean else self.measure()
        if tol is not None and slope <= tol:
            return slope, None, memory
        if tol and model.steps.scale is None:
            enough = TUNED.tol_share * tol / linearization.unit
            policy = replace(policy, settings=replace(policy.settings, enough=enough))
        outcome = Outcome(message="No step was accepted: the gradient is zero.")
        if slope or (linearization.norm and linearization.gradient.any()):
            outcome, memory = self._search(policy, model, memory)
        if not outcome.trial and policy.judges_standstill:
            outcome.reason = reason(linearization, self._kind.is_dense)
            if policy.retries and (slope or outcome.reason):
                outcome, memory = self._retry(outcome, memory)
        if not (outcome.trial or outcome.reason) and self._goal.checks_convergence:
            outcome, memory = self._confirm(outcome, memory)
        if outcome.trial and not self._kind.is_dense:
            memory = replace(memory, wasted_products=self._wasted(memory, outcome))
        norm = (outcome.trial or linearization).norm
        memory = replace(memory, steps=memory.steps + 1, age=memory.age + 1, norm=norm)
        return slope, outcome, replace(memory, rows=linearization.rows)

    def _stationarity(self, model: QuadraticModel, curvature: float | None) -> float:
        return stationarity(self._linearization, model, curvature or 1.0, self._goal.tol)

    def _scaled(self, policy: Policy, memory: Memory) -> tuple[QuadraticModel, Memory]:
        rule = policy.scaling if self._kind.takes_scale else ScalingRule.NONE
        scaling, is_new = rescale(
            rule, self._linearization, self._kind.is_dense, memory.scaling, memory.curvature is None
        )
        linearization, scale, is_dense = self._linearization, scaling.scale, self._kind.is_dense
        if (
            is_dense
            and TUNED.scales_starved_units
            and linearization.reads_as_network
            and linearization.feasible.has_many_inequalities
        ):
            scale = evened(scale, linearization)
        model = QuadraticModel(linearization, scale, is_dense)
        factor, curvature = (None, None) if is_new else (memory.damping_factor, memory.curvature)
        curvature = curvature or self._kind.first_curvature or model.gradient_curvature()
        return model, replace(memory, scaling=scaling, damping_factor=factor, curvature=curvature)

    def _search(
        self, policy: Policy, model: QuadraticModel, memory: Memory
    ) -> tuple[Outcome, Memory]:
        linearization = self._linearization
        history = History(
            memory.curvature or 1.0, memory.previous, memory.steps, memory.age, memory.solver_memory
        )
        solver = self._kind.build(model, policy.settings, history)
        damping = policy.damping(self._options, solver, linearization.norm, policy.least_damping)
        settles = self._kind.is_dense and linearization.is_curve_fit and self._goal.tol is None
        outcome = search(
            linearization, solver, damping, memory.damping_factor, memory.stall_counter, settles
        )
        memory = replace(memory, curvature=solver.curvature, solver_memory=solver.memory)
        if not (outcome.trial and (attempt := outcome.attempt)):
            return outcome, memory
        outcome.trial = minibatches.at_rates(linearization, outcome.trial, self._rates)
        if not outcome.trial:
            return outcome.failed("at the groups' lr, it raises the loss"), memory
        move, relative_reduction = (
            outcome.trial.point - model.point,
            -outcome.trial.change / model.loss,
        )
        return outcome, replace(
            memory,
            damping_factor=damping.factor_after_success(attempt),
            previous=PreviousStep(move, attempt.damping_share, relative_reduction),
            stall_counter=outcome.stall_counter,
        )

    def _wasted(self, memory: Memory, outcome: Outcome) -> float:
        counts, share = self._linearization.counts, memory.previous.relative_reduction
        if outcome.inner_iterations >= Solver.max_iterations:  # The solver gave up.
            return memory.wasted_products + counts.jvps + counts.vjps
        is_slow = share > TUNED.converging_share * abs(self._memory.previous.relative_reduction)
        spent = (counts.jvps + counts.vjps) * is_slow
        return memory.wasted_products + spent if share < TUNED.slow_reduction else 0.0

    def _confirm(self, outcome: Outcome, memory: Memory) -> tuple[Outcome, Memory]:
        """Make sure of a solution. If that turns up a lower point, the step goes there."""
        verdict = thorough_verdict(self._linearization, self._kind.is_dense)
        if verdict.lower is None or not self._policy.rescues:
            return replace(outcome, reason=verdict.reason), memory
        memory = replace(
            memory, stall_counter=StallCounter(), previous=PreviousStep(relative_reduction=0.0)
        )
        return replace(outcome, trial=verdict.lower, message=""), replace(
            memory, wasted_products=math.inf
        )

    def _retry(self, failed: Outcome, memory: Memory) -> tuple[Outcome, Memory]:
        """Start afresh in scaled variables, if that may help, or with a factorisation."""
        policy, kind = Policy.of(self._options), self._kind
        # Unscaled, weak columns can be far from their optimum yet hide below the others' rounding.
        is_unscaled = memory.scaling.scale is None and kind.takes_scale
        if not (failed.reason or (is_unscaled and not self._linearization.layers)):
            return failed, memory
        stuck = replace(memory, wasted_products=math.inf)
        rescuer = self._choose(policy, stuck) if failed.reason else kind
        if rescuer.is_dense and not kind.is_dense:
            self._kind, memory = rescuer, stuck.fresh(rescuer.name)
        elif memory.age and self._linearization.gradient.any():
            policy, memory = policy.for_retry(), memory.fresh(kind.name, restarted=True)
        else:
            return failed, memory
        model, memory = self._scaled(policy, memory)
        outcome, memory = self._search(policy, model, memory)
        outcome.rejections += failed.rejections
        outcome.inner_iterations += failed.inner_iterations
        outcome.reason = None if outcome.trial else failed.reason
        return outcome, memory
