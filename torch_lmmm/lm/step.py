"""One LM step: choose the solver, scale the variables, search, and recover from a stall."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..core.deadline import Deadline
from ..core.tuning import SHARED
from ..options import Options
from .convergence import Check, check_convergence, stationarity
from .damping import Damping, PaperDamping
from .loop import Outcome, Search
from .model.blocks import Trial
from .model.linearization import Linearization
from .model.quadratic import QuadraticModel
from .scaling import Scaling, evened, is_uniform_on_sets, rescale
from .solvers.solver import History, PreviousStep, Settings
from .solvers.table import PAPER_SOLVERS, SOLVERS, Situation, SolverKind, choose_solver
from .trials import BelowNoise, StallCounter
from .tuning import TUNED


@dataclass(frozen=True)
class State:
    solver: str | None = None
    age: int = 0  # Steps since the state was last fresh.
    norm: float | None = None  # ‖F‖ after the last step.
    norm_noise: float | None = None  # By how much ‖F‖ can differ between calls on the same data.
    restarted: bool = False  # Whether the state has been started afresh after a stall.
    restart_norm: float = math.inf  # ‖F‖ there. Another restart needs a visibly lower one.
    wasted_products: float = 0.0  # On steps that gained next to nothing, since the last good one.
    inexact_products: float = 0.0  # On steps that fell short, though no damping held them back.
    has_given_up: bool = False  # Whether the last step needed more iterations than it may take.
    has_outgrown_subspace: bool = False
    damping_factor: float | None = None  # M.
    least_damping: float = 0.0  # The least λ on a new batch.
    curvature: float | None = None  # η, in the scaled variables.
    previous: PreviousStep = PreviousStep()
    scaling: Scaling = Scaling()
    stall_counter: StallCounter = StallCounter()
    solver_memory: dict[str, Any] = field(default_factory=dict)  # Tensors and numbers.

    def after_change(self) -> "State":
        """Of the objective. What has stalled may move again."""
        return replace(
            self,
            stall_counter=StallCounter(),
            restarted=False,
            restart_norm=math.inf,
            wasted_products=0.0,
            inexact_products=0.0,
        )

    def fresh(self, solver: str | None) -> "State":
        """Without anything that was learned about the problem, but for how solvers have fared."""
        return State(
            solver,
            scaling=Scaling(largest_norm=self.scaling.largest_norm),
            wasted_products=self.wasted_products,
            inexact_products=self.inexact_products,
            has_outgrown_subspace=self.has_outgrown_subspace,
        )

    @staticmethod
    def from_plain(data: Mapping[str, Any]) -> "State":
        parts = {"previous": PreviousStep, "scaling": Scaling, "stall_counter": StallCounter}
        return State(**{**data, **{name: kind(**data[name]) for name, kind in parts.items()}})


@dataclass(frozen=True)
class Goal:
    """What `minimize` asks of a step: none within `tol`, and at a stall the full check."""

    tol: float | None = None
    checks_convergence: bool = False
    deadline: Deadline = Deadline()
    is_chained: bool = False  # Whether the next step may start from this one's accepted trial.


class Iteration:
    """The method at one point. It changes neither the parameters nor the state that it gets.

    Three facts choose its rules: whether it is the published method, whether it sees a minibatch,
    and whether it has been restarted after a stall.
    """

    def __init__(
        self,
        linearization: Linearization,
        options: Options,
        state: State,
        steps: int,
        goal: Goal,
        rates: Sequence[float] = (),
        is_fixed: bool | None = None,
    ) -> None:
        """`steps` counts those of all kinds. Unless told `is_fixed`, it goes by the loss."""
        self._linearization, self._options = linearization, options
        self._steps, self._goal = steps, goal
        is_changed, norm_noise = has_changed(linearization, state, steps)
        state = replace(state.after_change() if is_changed else state, norm_noise=norm_noise)
        self._kind, self.has_new_objective = self._choose_solver(state), is_changed
        may_be_new = is_new = bool(options.minibatches)
        if is_fixed is not None:  # Then the next batch will judge a full step.
            may_be_new = not is_fixed
        elif options.minibatches is None and not options.published:
            may_be_new = is_changed or (state.norm is None and not goal.checks_convergence)
            # New collocation points are no noisy sample, so dense steps need not hold back.
            is_new = is_changed and not (linearization.differentiates and self._kind.is_dense)
        self._is_minibatch = is_new
        self._rates = rates if may_be_new and any(rate != 1 for rate in rates) else ()
        self._factor_share: float | None = None  # M over η, which holds across scalings.
        if self._kind.name != state.solver:
            if self._kind.is_exact and state.damping_factor and state.curvature and not is_changed:
                self._factor_share = state.damping_factor / state.curvature
            # In a subspace M falls slowly, so a new guess would cost some twenty steps.
            factor = state.damping_factor if self._kind.in_subspace else None
            state = replace(state.fresh(self._kind.name), damping_factor=factor)
        elif self._is_minibatch:
            factor, least = carry_damping(linearization, state)
            state = replace(state, damping_factor=factor, least_damping=least)
        self._state = state

    def measure(self) -> float:
        """The stationarity, at less cost than `run` has for it."""
        if self._state.curvature is None or self._kind.is_dense:
            # Written out, slow rows are projected onto from the point's own face.
            by_rows = self._kind.is_dense and self._linearization.feasible.has_slow_rows
            model = QuadraticModel(self._linearization, None, by_rows)
            return self._stationarity(model, model.gradient_curvature())
        model, state = self._scaled(self._state)
        return self._stationarity(model, state.curvature)

    def run(self) -> tuple[float, Outcome | None, State]:
        """The stationarity; the outcome, unless `tol` is met already; and the new state."""
        linearization, tol = self._linearization, self._goal.tol
        model, state = self._scaled(self._state)
        is_euclidean = is_uniform_on_sets(model.steps.scale, linearization)
        slope = self._stationarity(model, state.curvature) if is_euclidean else self.measure()
        if tol is not None and slope <= tol:
            return slope, None, state
        outcome, state = self._search(model, state)
        # One batch that is already fitted is no reason to drop what the others have taught.
        is_held_back = self._is_minibatch or self._rates
        if not outcome.trial and (self._goal.checks_convergence or not is_held_back):
            check = check_convergence(
                linearization, self._kind.is_exact, self._goal.checks_convergence
            )
            outcome.reason = check.reason
            if (check.reason or tol is not None) and not self._options.published:
                outcome, state = self._restart(outcome, check, state)
        if outcome.trial and not self._kind.is_dense:
            state = self._count_products(state, outcome)
        norm = (outcome.trial or linearization).norm
        return slope, outcome, replace(state, age=state.age + 1, norm=norm)

    @property
    def is_dense(self) -> bool:
        return self._kind.is_dense

    def _choose_solver(self, state: State) -> SolverKind:
        kinds = PAPER_SOLVERS if self._options.published else SOLVERS
        name, model = self._options.solver_name, QuadraticModel(self._linearization, None)
        situation = Situation(
            wasted_products=state.wasted_products,
            inexact_products=state.inexact_products,
            has_given_up=state.has_given_up,
            has_outgrown_subspace=state.has_outgrown_subspace,
        )
        return choose_solver(kinds, name, model, state.solver, situation)

    def _stationarity(self, model: QuadraticModel, curvature: float | None) -> float:
        return stationarity(self._linearization, model, curvature or 1.0, self._goal.tol)

    def _scaled(self, state: State) -> tuple[QuadraticModel, State]:
        linearization, kind = self._linearization, self._kind
        scaling, is_new = Scaling(), False
        if kind.takes_scale:
            is_first = state.curvature is None
            scaling, is_new = rescale(
                linearization, kind, state.scaling, is_first, by_columns=state.restarted
            )
        scale = evened(scaling.scale, linearization) if kind.is_exact else scaling.scale
        model = QuadraticModel(linearization, scale, kind.is_dense)
        factor = None if is_new and not kind.in_subspace else state.damping_factor
        curvature = None if is_new else state.curvature
        curvature = curvature or kind.first_curvature or model.gradient_curvature()
        factor = factor or (self._factor_share and self._factor_share * curvature)
        return model, replace(state, scaling=scaling, damping_factor=factor, curvature=curvature)

    def _search(self, model: QuadraticModel, state: State) -> tuple[Outcome, State]:
        linearization, options, tol = self._linearization, self._options, self._goal.tol
        if not (linearization.norm and (linearization.gradient_norm or model.set.lassos)):
            return Outcome().failed("the gradient is zero"), state
        history = History(
            state.curvature or 1.0, state.previous, self._steps, state.age, state.solver_memory
        )
        solver = self._kind.build(model, self._settings(model, state), history)
        least = state.least_damping if self._is_minibatch else 0.0
        rule = (PaperDamping if options.published else Damping)(
            options, solver, linearization.norm, least
        )
        # Only an exact step shows how far the solution is. A `tol` may need every digit.
        negligible = TUNED.negligible_change if self._kind.is_exact and tol is None else 0.0
        noise = BelowNoise(linearization, solver, state.stall_counter, negligible)
        search = Search(linearization, solver, rule, noise, options.published)
        outcome = search.run(state.damping_factor)
        state = replace(state, curvature=solver.curvature, solver_memory=solver.memory)
        if solver.is_outgrown:
            state = replace(state, has_outgrown_subspace=True)
        if not (outcome.trial and (attempt := outcome.attempt)):
            return outcome, state
        outcome.trial = trial = at_rates(linearization, outcome.trial, self._rates)
        if not trial:
            return outcome.failed("at the groups' lr, it raises the loss"), state
        move, relative_reduction = trial.point - model.point, -trial.change / model.loss
        return outcome, replace(
            state,
            damping_factor=rule.factor_after_success(attempt),
            previous=PreviousStep(move, attempt.damping_share, relative_reduction),
            stall_counter=outcome.stall_counter,
        )

    def _settings(self, model: QuadraticModel, state: State) -> Settings:
        tol = (self._goal.tol or 0.0) if model.steps.scale is None else 0.0
        return Settings(
            self._options.max_inner_iterations,
            self._options.inner_tolerance,
            self._options.solver,
            enough=TUNED.tol_share * tol / self._linearization.unit,
            is_minibatch=self._is_minibatch,
            is_careful=state.restarted,
        )

    def _restart(self, stall: Outcome, check: Check, state: State) -> tuple[Outcome, State]:
        """The recovery from a stall: forget everything, and go on with more care.

        From here on, J is factorised if it fits, and the variables are scaled by its columns. The
        first step goes to the lower point that the check has found, if there is one.
        """
        norm, stuck = self._linearization.norm, replace(state, wasted_products=math.inf)
        kind = self._choose_solver(stuck)
        is_fresh = not state.age and kind is self._kind
        if norm < (1 - TUNED.visible_progress) * state.restart_norm and not is_fresh:
            self._kind = kind
            state = replace(stuck.fresh(kind.name), restarted=True, restart_norm=norm)
        elif check.lower is None:
            return stall, state
        if check.lower:
            previous = PreviousStep(relative_reduction=0.0)
            state = replace(state, stall_counter=StallCounter(), previous=previous)
            return replace(stall, trial=check.lower, message="", reason=None), state
        outcome, state = self._search(*self._scaled(state))
        outcome.rejections += stall.rejections
        outcome.inner_iterations += stall.inner_iterations
        outcome.reason = None if outcome.trial else stall.reason
        return outcome, state

    def _count_products(self, state: State, outcome: Outcome) -> State:
        """Add an iterative step's products to those that a dense step might have saved."""
        counts, last = self._linearization.counts, state.previous
        share = last.relative_reduction
        has_given_up = outcome.inner_iterations >= TUNED.max_inner_iterations
        is_slow = share > TUNED.converging_share * abs(self._state.previous.relative_reduction)
        spent = (counts.jvps + counts.vjps) * (is_slow or has_given_up)
        is_wasted = share < TUNED.slow_reduction or has_given_up
        is_short = self._linearization.eps < share < TUNED.short_reduction
        # CG needs about the root of the condition number in iterations, and stops long before that.
        is_stiff = _condition(outcome, state) > TUNED.max_inner_iterations**2
        is_stiff &= not self._linearization.layers  # K-FAC's steps have another metric.
        is_inexact = is_short and (is_stiff or last.damping_share < TUNED.undamped_share)
        return replace(
            state,
            wasted_products=state.wasted_products + spent if is_wasted else 0.0,
            inexact_products=state.inexact_products + spent if is_inexact else 0.0,
            has_given_up=has_given_up or is_stiff,
        )


def _condition(outcome: Outcome, state: State) -> float:
    """The model's curvature along the gradient over that along the step, which bounds it below."""
    if (step := outcome.attempt) is None or not step.predicted_reduction > 0:
        return 1.0
    return (state.curvature or 0.0) * step.length_square / (2 * step.predicted_reduction)


# Tells other data, or parameters that the user has moved, from sums that are not repeatable.


def has_changed(
    linearization: Linearization, state: State, steps: int
) -> tuple[bool, float | None]:
    """Whether F is another than the last step left, and the noise level of ‖F‖."""
    norm_noise, norm = state.norm_noise, linearization.norm
    change = 0.0 if state.norm is None else abs(norm - state.norm)
    if change <= max(SHARED.norm_ulps * linearization.layout.eps * norm, norm_noise or 0.0):
        return False, norm_noise
    if (
        norm_noise is None
        or change <= TUNED.doubtful_change * norm_noise
        or steps % TUNED.noise_period == 0
    ):
        # At a good fit, F is far smaller than the terms whose rounding it holds.
        terms = linearization.noise_level.residual * linearization.unit / linearization.eps
        sample = abs(linearization.try_point(linearization.point).norm - norm)
        norm_noise = max(
            linearization.layout.eps * terms + TUNED.repeat_margin * sample,
            0.5 * (norm_noise or 0.0),
        )
    return change > norm_noise, norm_noise


# Keeps steps from overfitting when each one sees another batch.
#
# The acceptance test knows only the present batch, and would let the damping sink until each step
# fits that batch's noise. The next batch is an independent judge, and asking it is free: the slope
# of its loss along the previous step tells whether that step went too far.


def at_rates(linearization: Linearization, trial: Trial, rates: Sequence[float]) -> Trial | None:
    """The accepted step times each tensor's rate, or less of that if it would raise the loss."""
    if not rates:
        return trial
    start = linearization.point
    move = (trial.point - start) * linearization.layout.filled(rates)
    for halvings in range(TUNED.rate_halvings + 1):
        point = linearization.feasible.retract_if_outside(start.add(move, alpha=0.5**halvings))
        if (scaled := linearization.try_point(point)).change <= 0:
            return scaled
    return None


def carry_damping(linearization: Linearization, state: State) -> tuple[float | None, float]:
    """The damping factor for another batch, and the new least damping."""
    factor, least, previous = state.damping_factor, state.least_damping, state.previous
    if previous.move is None or not factor:
        return factor, least
    norm, loss = linearization.norm, linearization.loss
    # After a short or easy batch, M = λ/‖F‖ is huge for no fault of the model. So λ carries over.
    remainder = max(1 - previous.relative_reduction, linearization.eps)
    last_start = (state.norm or 0.0) / math.sqrt(remainder)
    if last_start < norm:
        # After an exact fit, λ is lost with ‖F‖. The least one stands in, or else a first guess.
        factor = (factor * last_start or least) / norm or None
    if not (factor and previous.relative_reduction > 0):
        return factor, least
    slope = float(linearization.gradient.dot(previous.move / linearization.unit))
    overshoot = slope / (2 * previous.relative_reduction * loss) if loss else 0.0
    if math.isnan(overshoot):
        return factor, least
    pressure = min(max(overshoot, -0.5), 0.5)
    pressure += TUNED.floor_feedback * (TUNED.floor_share - previous.damping_share)
    harmlessness = max(1 - previous.relative_reduction / TUNED.harmless_reduction, 0.0)
    pressure -= TUNED.plateau_pull * harmlessness
    least = max(least, TUNED.floor_reach * (factor * norm)) if least else factor * norm
    return factor, least * math.exp(TUNED.floor_rate * pressure)
