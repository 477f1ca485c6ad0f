"""What becomes of a trial besides the acceptance test: rounding, corrections and plateaus."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..core.numerics import magnitudes, norm
from ..core.tuning import SHARED
from .damping import Attempt
from .model.blocks import Trial
from .model.linearization import Linearization
from .model.quadratic import Step
from .solvers.solver import Solver
from .tuning import TUNED

# Steps whose reduction the loss cannot resolve. They yield the last digits of the parameters.


@dataclass(frozen=True)
class StallCounter:
    """The progress since the predicted reduction fell below the noise level."""

    least_reduction: float = math.inf
    idle_steps: int = 0
    least_norm: float = math.inf  # Of F. Steps that do not show one by one can show in their sum.


@dataclass
class BelowNoise:
    linearization: Linearization
    solver: Solver
    counter: StallCounter
    negligible_change: float  # Of each parameter. A step that makes no larger one is not taken.

    def covers(self, change: float, rejections: int) -> bool:
        """Whether a change of the loss is below its noise level, which is measured if it may be."""
        may_be = change <= self._upper_estimate or rejections >= TUNED.suspicious_rejections
        return may_be and change <= self.linearization.noise_level.loss

    def explains(self, attempt: Attempt[float], rejections: int) -> bool:
        """Whether a trial has failed the acceptance test by rounding alone."""
        slack = TUNED.noise_slack if self.covers(attempt.predicted_reduction, rejections) else 1
        return self.covers(attempt.model_error / slack, rejections)

    def is_overdamped(self, step: Step, damping: float) -> bool:
        """Whether a step is mostly damping, below the noise, and no progress toward a solution."""
        reduction, least = step.predicted_reduction, self.counter.least_reduction
        is_converging = 0 < reduction < TUNED.falling_reduction * least < math.inf
        is_dominant = not damping * step.length_square < reduction
        return is_dominant and not is_converging and self.covers(reduction, 0)

    def is_idle(self, step: Step, point: Tensor) -> bool:
        """For a step below the noise: whether such steps have ceased to yield digits."""
        if self.counter.idle_steps >= TUNED.idle_steps:
            return True
        last, steps = self.solver.history.previous.move, self.solver.model.steps
        # Off a singular derivative the first steps are tiny too, but they grow.
        if last is None or step.length_square**0.5 > norm(steps.from_parameters(last)):
            return False
        changes = (point - self.linearization.point).abs()
        return bool((changes <= self.negligible_change * point.abs()).all())

    @cached_property
    def is_exact_fit(self) -> bool:
        """An entry whose answer is 0 would otherwise gain digits until it underflows."""
        model = self.solver.model
        may_be = self.negligible_change and model.residual_norm <= model.eps * self._reach
        return bool(may_be) and self.linearization.is_all_rounding

    def counter_after(self, attempt: Attempt[float], norm: float, rejections: int) -> StallCounter:
        last, reduction = self.counter, attempt.predicted_reduction
        if not self.covers(reduction, rejections):
            return StallCounter(least_norm=norm)
        if reduction < TUNED.falling_reduction * last.least_reduction and not rejections:
            return StallCounter(reduction, 0, min(norm, last.least_norm))
        if norm < (1 - TUNED.visible_progress) * last.least_norm < math.inf:
            return StallCounter(last.least_reduction, 0, norm)
        return StallCounter(last.least_reduction, last.idle_steps + 1, last.least_norm)

    @cached_property
    def _upper_estimate(self) -> float:
        model = self.solver.model
        size = model.residual_norm
        return SHARED.norm_ulps * model.eps * size * (size + self._reach)

    @property
    def _reach(self) -> float:
        """About ‖Jx‖, at no cost."""
        return math.sqrt(self.solver.curvature) * self.solver.model.norms[1]


# Bends a step along the residual's curvature, with the factorisation that is already there.
#
# A trial shows the model's error: F(x + u) − Ju is what F should have been. Solving again with that
# costs a forward pass and no derivative. The result must still pass the first step's test.


def corrected(
    linearization: Linearization, solver: Solver, step: Step, damping: float, trial: Trial
) -> Trial:
    """The lowest of a trial and its corrections."""
    model, latest, failures = solver.model, trial, 0
    at_stake = abs(trial.change + step.predicted_reduction + 0.5 * damping * step.length_square)
    yardstick = min(step.predicted_reduction, solver.remainder(step.predicted_reduction))
    for _ in range(solver.max_corrections):
        share, patience = (
            TUNED.correct_to_polish
            if trial.change + step.predicted_reduction <= 0
            else TUNED.correct_to_pass
        )
        if (
            at_stake <= share * yardstick
            or failures >= patience
            or not math.isfinite(latest.change)
        ):
            break
        bent = solver.corrected(latest)
        if bent is None or not (point := model.steps.point_at(bent)).isfinite().all():
            break
        latest, failures = linearization.try_point(point, keep_residual=True), failures + 1
        if latest.change < trial.change:
            trial, at_stake, failures = latest, trial.change - latest.change, 0
    if latest is not trial and trial.change + step.predicted_reduction <= 0:
        # What a closure keeps of its last call, such as a prediction, is then of the new point.
        return linearization.try_point(trial.point)
    return trial


# Keeps a parameter from flying off along a plateau, where its column of J is all but zero.


def without_plateau_moves(linearization: Linearization, trial: Trial) -> Trial:
    """The trial without its huge moves, if half of them does as well, which the model denies."""
    start = linearization.point
    is_huge = (trial.point - start).abs() > TUNED.plateau_growth * magnitudes(start)
    if not is_huge.any():
        return trial

    def with_share(share: float) -> Trial:
        point = torch.where(is_huge, torch.lerp(start, trial.point, share), trial.point)
        return linearization.try_point(linearization.feasible.retract_if_outside(point))

    if not with_share(0.5).change <= trial.change:
        return linearization.try_point(trial.point)  # A closure may keep a result of its last call.
    return with_share(0.0)
