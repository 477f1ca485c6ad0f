"""Bends a step along the residual's curvature, with the factorisation that is already there.

A trial shows the model's error: F(x + u) − Ju is what F should have been. Solving again with that
costs a forward pass and no derivative. The result must still pass the first step's test.
"""

import math

from ..autodiff.blocks import Trial
from ..model.linearization import Linearization
from ..model.quadratic import Step
from ..solvers.base import Solver
from ..tuning import TUNED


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
