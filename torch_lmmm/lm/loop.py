"""The paper's Algorithm 2."""

import itertools
import math
from dataclasses import dataclass

import torch

from ..projections.feasible import finite_or
from ..records import StepRecord, loss_of
from .damping import Attempt, Damping
from .model.blocks import Trial
from .model.linearization import Linearization
from .model.quadratic import Step
from .solvers.solver import Solver
from .trials import BelowNoise, StallCounter, corrected, without_plateau_moves
from .tuning import TUNED

_TOO_SMALL = "the best step is too small to change the parameters"


@dataclass
class Outcome:
    """`trial` is the accepted point. If there is none, `message` says why."""

    trial: Trial | None = None
    attempt: Attempt[float] | None = None
    stall_counter: StallCounter = StallCounter()
    message: str = ""
    reason: str | None = None  # If no step was accepted: why the point is no solution.
    damping: float = 0.0
    rejections: int = 0
    inner_iterations: int = 0

    def failed(self, why: str) -> "Outcome":
        self.message = f"No step was accepted: {why}."
        return self

    def record(self, at: Linearization, stationarity: float, solver: str, route: str) -> StepRecord:
        return StepRecord(
            loss=loss_of((self.trial or at).norm),
            accepted=self.trial is not None,
            stationarity=stationarity,
            damping=self.damping,
            rejections=self.rejections,
            inner_iterations=self.inner_iterations,
            **vars(at.counts),
            solver=solver,
            differentiation=route,
            message=self.message,
        )


class _Stall(Exception):
    """No larger damping can give an acceptable step."""


@dataclass
class Search:
    """The trials of one step. Below the noise level, all but the published method take two
    precautions: against too heavy a damping, and against moves along a plateau.
    """

    linearization: Linearization
    solver: Solver
    rule: Damping
    noise: BelowNoise
    is_published: bool

    def run(self, damping_factor: float | None) -> Outcome:
        self._outcome = Outcome()
        try:
            return self._algorithm_2(damping_factor)
        except _Stall as stall:
            return self._outcome.failed(str(stall))

    def _algorithm_2(self, damping_factor: float | None) -> Outcome:
        """f and m are counted from the present loss, as their own values would cancel."""
        solver, rule = self.solver, self.rule
        damping = rule.first(damping_factor)  # λ = M‖F‖.
        while True:
            step, damping = self._solve(damping)
            step, solver.curvature = ensure_condition_1(solver, step, damping, rule.most)
            trial = self._evaluate(step, damping)
            f = trial.change if trial else math.nan
            m = -solver.gain_ratio_threshold * step.predicted_reduction
            attempt = Attempt(damping, step.predicted_reduction, step.length_square, f - m)
            if trial and (f <= m or self.noise.explains(attempt, self._outcome.rejections)):
                return self._accept(trial, attempt)
            damping = self._raise_damping(attempt)

    def _solve(self, damping: float) -> tuple[Step, float]:
        """A first trial gets less damping if that alone keeps it below the noise."""
        outcome = self._outcome
        for cuts in itertools.count():
            step, outcome.damping = self.solver.solve(damping), damping
            outcome.inner_iterations += step.iterations
            lighter = self.rule.limited(damping / TUNED.damping_cut)
            may_cut = cuts < TUNED.damping_cuts and not (outcome.rejections or self.is_published)
            if not (may_cut and lighter < damping and self.noise.is_overdamped(step, damping)):
                break
            damping = lighter
        return step, damping

    def _evaluate(self, step: Step, damping: float) -> Trial | None:
        """The loss at the end of a step, or of its corrections. None if the step is not finite."""
        solver, start, reduction = self.solver, self.linearization.point, step.predicted_reduction
        point = solver.model.steps.point_at(step.direction)
        is_below_noise = reduction > 0 and self.noise.covers(reduction, self._outcome.rejections)
        if not reduction > 0 or (is_below_noise and torch.equal(point, start)):
            raise _Stall(_TOO_SMALL)
        if (is_below_noise and self.noise.is_idle(step, point)) or self.noise.is_exact_fit:
            raise _Stall("the predicted reduction is below the rounding of the loss")
        matters = not is_below_noise or reduction > TUNED.visible_progress * solver.model.loss
        corrects = matters and solver.max_corrections > 0
        # The closure never meets NaN. Looking only afterwards spares a wait for the device.
        point, is_finite = finite_or(point, start)
        trial = self.linearization.try_point(point, corrects)
        if not trial.change and not is_finite:
            return None
        if corrects:
            trial = corrected(self.linearization, solver, step, damping, trial)
        if is_below_noise and not self.is_published:
            trial = without_plateau_moves(self.linearization, trial)
        if not trial.change and torch.equal(trial.point, start):
            raise _Stall(_TOO_SMALL)
        return trial

    def _accept(self, trial: Trial, attempt: Attempt[float]) -> Outcome:
        outcome = self._outcome
        outcome.trial, outcome.attempt = trial, attempt
        outcome.stall_counter = self.noise.counter_after(attempt, trial.norm, outcome.rejections)
        return outcome

    def _raise_damping(self, attempt: Attempt[float]) -> float:
        self._outcome.rejections = rejections = self._outcome.rejections + 1
        if rejections >= self.rule.max_rejections or attempt.damping >= self.rule.most:
            raise _Stall(f"{rejections} trials failed the acceptance test")
        return self.rule.after_rejection(attempt, rejections)


# The paper's Condition 1: a step lowers the model as much as a projected gradient step does.


def ensure_condition_1(
    solver: Solver, step: Step, damping: float, most: float
) -> tuple[Step, float]:
    """A step that gains what a projected gradient step of length 1/η promises, and that η.

    This costs no product unless the step falls short, and η rises only while it is too small.
    """
    model, curvature = solver.model, solver.curvature
    if solver.meets_condition_1 and step.predicted_reduction > 0:
        return step, curvature
    for _ in range(TUNED.max_curvature_raises):
        eta = curvature + damping
        if 2 * eta * step.predicted_reduction >= model.norms[0] * model.norms[0]:
            break  # No projection can promise more than the free step does.
        move, slope, length_square = model.gradient_step(eta)
        promised = -slope - 0.5 * eta * length_square
        if step.predicted_reduction >= promised or not promised > 0:
            break
        fallback = solver.evaluate(move, damping)
        step = step if step.predicted_reduction >= fallback.predicted_reduction else fallback
        if step.predicted_reduction >= promised or not length_square:
            break
        bend = -2 * (fallback.predicted_reduction + slope) / length_square
        curvature = min(max(2 * eta, bend) - damping, most)
    return step, curvature
