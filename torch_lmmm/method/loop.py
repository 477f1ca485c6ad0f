"""The paper's Algorithm 2: damp, solve, ensure Condition 1, evaluate, and accept or raise."""

import math
from dataclasses import dataclass

import torch

from ..autodiff.blocks import Trial
from ..model.linearization import Linearization
from ..model.quadratic import Step
from ..projections.feasible import FeasiblePoint, finite_or
from ..solvers.base import Solver
from .acceptance import ensure_condition_1, passes
from .corrections import corrected
from .damping import Damping
from .damping_formulas import Attempt
from .leaps import without_idle_leaps
from .rounding import VISIBLE_SHARE, Endgame, Rounding

_TOO_SMALL = "the best step is too small to change the parameters"


@dataclass
class Outcome:
    """`trial` is the accepted point. If there is none, `message` says why."""

    trial: Trial | None = None
    attempt: Attempt[float] | None = None
    endgame: Endgame = Endgame()
    message: str = ""
    objection: str | None = None  # If no step was accepted: why the point is no solution.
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
    endgame: Endgame,
    settles: bool,
) -> Outcome:
    """Look for a point that delivers the model's gain, starting from the damping factor M.

    If it `settles`, it does not go after the very last digits of the parameters.
    """
    outcome, rounding = Outcome(), Rounding(linearization, solver, endgame)
    damping, start = rule.first(factor), linearization.point
    while True:
        step = solver.solve(damping)
        outcome.damping = damping
        outcome.inner_iterations += step.iterations
        step, solver.curvature = ensure_condition_1(solver, step, damping, rule.most)

        point = solver.model.steps.point_at(step.direction)
        is_hidden = step.gain > 0 and rounding.hides(step.gain, outcome.rejections)
        if not step.gain > 0 or (is_hidden and torch.equal(point, start)):
            return outcome.failed(_TOO_SMALL)
        if is_hidden and (endgame.is_over or (settles and rounding.is_settled(step, point))):
            return outcome.failed("what a step could gain is below the rounding of the loss")

        trial = _evaluate(linearization, solver, step, damping, point, is_hidden)
        if trial and not trial.change and torch.equal(trial.point, start):
            return outcome.failed(_TOO_SMALL)
        excess = trial.change + solver.kept_share * step.gain if trial else math.nan
        attempt = Attempt(damping, step.gain, step.length_square, excess)
        if trial and passes(attempt, rounding, is_hidden, outcome.rejections):
            outcome.trial, outcome.attempt = trial, attempt
            outcome.endgame = endgame.after(step.gain, trial.norm, is_hidden, outcome.rejections)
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
    is_hidden: bool,
) -> Trial | None:
    """The trial of a step, corrected and without idle leaps. None if there is nothing to test."""
    matters = not is_hidden or step.gain > VISIBLE_SHARE * solver.model.loss
    corrects, start = matters and solver.max_corrections > 0, linearization.point
    # The closure never meets NaN. Looking only afterwards spares a wait for the device.
    point, is_finite = finite_or(point, start)
    trial = linearization.try_point(point, corrects)
    if not trial.change and not is_finite:
        return None
    if corrects:
        trial = corrected(linearization, solver, step, damping, trial)
    if is_hidden or (linearization.is_curve_fit and trial.change < 0):
        without = without_idle_leaps(linearization, trial)
        # If a visible step was all leap, a shorter one may still be good.
        is_void = without is not trial and not is_hidden and torch.equal(without.point, start)
        return None if is_void else without
    return trial
