"""The paper's Algorithm 2: damp, solve, ensure Condition 1, evaluate, and accept or raise."""

import math
from dataclasses import dataclass

import torch

from ..autodiff.blocks import Trial
from ..model.linearization import Linearization
from ..model.quadratic import Step
from ..projections.feasible import FeasiblePoint, finite_or
from ..solvers.base import Solver
from ..tuning import TUNED
from .acceptance import ensure_condition_1, passes
from .below_noise import Rounding, StallCounter
from .corrections import corrected
from .damping import Damping
from .damping_formulas import Attempt
from .plateaus import without_plateau_moves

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

    def failed(self, reason: str) -> "Outcome":
        self.message = f"No step was accepted: {reason}."
        return self


def search(
    linearization: Linearization,
    solver: Solver,
    rule: Damping,
    factor: float | None,
    stall_counter: StallCounter,
    settles: bool,
) -> Outcome:
    """Look for a point that delivers the model's gain, starting from the damping factor M.

    If it `settles`, it does not go after the very last digits of the parameters.
    """
    outcome, rounding = Outcome(), Rounding(linearization, solver, stall_counter)
    damping, start = rule.first(factor), linearization.point
    while True:
        step = solver.solve(damping)
        outcome.damping = damping
        outcome.inner_iterations += step.iterations
        step, solver.curvature = ensure_condition_1(solver, step, damping, rule.most)

        point = solver.model.steps.point_at(step.direction)
        is_below_noise = step.predicted_reduction > 0 and rounding.hides(
            step.predicted_reduction, outcome.rejections
        )
        if not step.predicted_reduction > 0 or (is_below_noise and torch.equal(point, start)):
            return outcome.failed(_TOO_SMALL)
        if is_below_noise and (
            stall_counter.is_over or (settles and rounding.is_settled(step, point))
        ):
            return outcome.failed("what a step could gain is below the rounding of the loss")

        trial = _evaluate(linearization, solver, step, damping, point, is_below_noise)
        if trial and not trial.change and torch.equal(trial.point, start):
            return outcome.failed(_TOO_SMALL)
        model_error = (
            trial.change + solver.gain_ratio_threshold * step.predicted_reduction
            if trial
            else math.nan
        )
        attempt = Attempt(damping, step.predicted_reduction, step.length_square, model_error)
        if trial and passes(attempt, rounding, is_below_noise, outcome.rejections):
            outcome.trial, outcome.attempt = trial, attempt
            outcome.stall_counter = stall_counter.after(
                step.predicted_reduction, trial.norm, is_below_noise, outcome.rejections
            )
            return outcome
        outcome.rejections += 1
        if outcome.rejections >= rule.max_rejections or damping >= rule.most:
            return outcome.failed(f"{outcome.rejections} trials failed the acceptance test")
        damping = rule.after_rejection(attempt, outcome.rejections)


def _evaluate(
    linearization: Linearization,
    solver: Solver,
    step: Step,
    damping: float,
    point: FeasiblePoint,
    is_below_noise: bool,
) -> Trial | None:
    """The trial of a step, corrected and without idle leaps. None if there is nothing to test."""
    matters = (
        not is_below_noise or step.predicted_reduction > TUNED.visible_progress * solver.model.loss
    )
    corrects, start = matters and solver.max_corrections > 0, linearization.point
    # The closure never meets NaN. Looking only afterwards spares a wait for the device.
    point, is_finite = finite_or(point, start)
    trial = linearization.try_point(point, corrects)
    if not trial.change and not is_finite:
        return None
    if corrects:
        trial = corrected(linearization, solver, step, damping, trial)
    if is_below_noise or (linearization.is_curve_fit and trial.change < 0):
        without = without_plateau_moves(linearization, trial)
        # If a visible step was all leap, a shorter one may still be good.
        is_void = without is not trial and not is_below_noise and torch.equal(without.point, start)
        return None if is_void else without
    return trial
