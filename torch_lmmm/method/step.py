"""One step from a linearization: choose the policy and the solver, search, and perhaps retry."""

from dataclasses import dataclass, replace

from ..model.linearization import Linearization
from ..model.quadratic import QuadraticModel
from ..options import Options
from ..solvers.base import History, PreviousStep
from ..solvers.table import check_size, choose_solver
from . import minibatches
from .damping import damping_share
from .loop import Outcome, search
from .memory import Memory
from .policy import Policy
from .rounding import Endgame, has_changed
from .scaling import ScalingRule, rescale
from .stopping import objection, stationarity

_TOL_SHARE = 0.5  # Of `tol`, to which a solver need go. A larger share risks a further step.


@dataclass(frozen=True)
class Goal:
    """What `minimize` asks of a step: none within `tol`, and a verdict at a standstill."""

    tol: float | None = None
    needs_verdict: bool = False


class Iteration:
    """The method at one point. It changes neither the parameters nor the memory that it gets."""

    def __init__(
        self, linearization: Linearization, options: Options, memory: Memory, goal: Goal
    ) -> None:
        self._linearization, self._options, self._goal = linearization, options, goal
        policy = Policy.of(options)
        self._unscaled, name = QuadraticModel(linearization, None), options.solver_name
        self._kind = choose_solver(policy.solvers, name, self._unscaled, memory.solver)
        check_size(name, linearization.layout.size, linearization.block_rows)
        if self._kind.name != memory.solver:
            memory = memory.fresh(self._kind.name)
        if policy.notices_batches and minibatches.is_new_batch(linearization, memory.norm):
            factor, least = minibatches.carry_damping(linearization, memory)
            memory = replace(memory, damping_factor=factor, least_damping=least)
            policy = policy.for_minibatch(least, goal.needs_verdict)
        if has_changed(linearization, memory.norm):  # What stood still may move again.
            memory = replace(memory, endgame=Endgame(), retried=False)
        self._policy, self._memory = policy.for_retry() if memory.retried else policy, memory

    def measure(self) -> float:
        """The stationarity, at less cost than `run` has for it."""
        if self._memory.curvature is None or self._kind.is_dense:
            model, tol = self._unscaled, self._goal.tol
            return stationarity(self._linearization, model, model.gradient_curvature(), tol)
        return self._stationarity(*self._scaled(self._policy, self._memory))

    def run(self) -> tuple[float, Outcome | None, Memory]:
        """The stationarity; the outcome, unless `tol` is met already; and the new memory."""
        linearization, policy, tol = self._linearization, self._policy, self._goal.tol
        model, memory = self._scaled(policy, self._memory)
        slope = self._stationarity(model, memory)
        if tol is not None and slope <= tol:
            return slope, None, memory
        if tol and memory.scaling.scale is None:
            enough = _TOL_SHARE * tol / linearization.unit
            policy = replace(policy, settings=replace(policy.settings, enough=enough))
        outcome = Outcome(message="No step was accepted: the gradient is zero.")
        if slope or (linearization.norm and linearization.gradient.any()):
            outcome, memory = self._search(policy, model, memory)
        if not outcome.trial and policy.judges_standstill:
            outcome.objection = objection(linearization, self._kind.is_dense)
            if slope and policy.retries and memory.age and self._may_hide_gain(outcome, memory):
                outcome, memory = self._retry(outcome, memory)
        norm = (outcome.trial or linearization).norm
        return (
            slope,
            outcome,
            replace(memory, steps=memory.steps + 1, age=memory.age + 1, norm=norm),
        )

    def _stationarity(self, model: QuadraticModel, memory: Memory) -> float:
        return stationarity(self._linearization, model, memory.curvature or 1.0, self._goal.tol)

    def _scaled(self, policy: Policy, memory: Memory) -> tuple[QuadraticModel, Memory]:
        rule = policy.scaling if self._kind.takes_scale else ScalingRule.NONE
        scaling, is_new = rescale(
            rule, self._linearization, self._kind.is_dense, memory.scaling, memory.curvature is None
        )
        model = QuadraticModel(self._linearization, scaling.scale)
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
        outcome = search(linearization, solver, damping, memory.damping_factor, memory.endgame)
        memory = replace(memory, curvature=solver.curvature, solver_memory=solver.memory)
        if not (outcome.trial and (attempt := outcome.attempt)):
            return outcome, memory
        move, gain_share = outcome.trial.point - model.point, -outcome.trial.change / model.loss
        return outcome, replace(
            memory,
            damping_factor=damping.factor_after_success(attempt),
            previous=PreviousStep(move, damping_share(attempt.damping, attempt.step), gain_share),
            endgame=outcome.endgame,
        )

    def _may_hide_gain(self, outcome: Outcome, memory: Memory) -> bool:
        # Unscaled, weak columns can be far from their optimum yet hide below the others' rounding.
        is_unscaled = memory.scaling.scale is None and self._kind.takes_scale
        return bool(outcome.objection) or (is_unscaled and not self._linearization.layers)

    def _retry(self, failed: Outcome, memory: Memory) -> tuple[Outcome, Memory]:
        policy = Policy.of(self._options).for_retry()
        model, memory = self._scaled(policy, memory.fresh(memory.solver, retried=True))
        outcome, memory = self._search(policy, model, memory)
        outcome.rejections += failed.rejections
        outcome.inner_iterations += failed.inner_iterations
        outcome.objection = None if outcome.trial else failed.objection
        return outcome, memory
