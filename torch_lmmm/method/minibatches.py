"""Keeps steps from overfitting when each one sees another batch.

The acceptance test knows only the present batch, and would let the damping sink until each step
fits that batch's noise. The next batch is an independent judge, and asking it is free: the slope
of its loss along the previous step tells whether that step went too far.
"""

import math
from collections.abc import Sequence

from ..autodiff.blocks import Trial
from ..model.linearization import Linearization
from ..tuning import TUNED
from .state import State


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
    last_start = (state.norm or 0.0) / math.sqrt(
        max(1 - previous.relative_reduction, linearization.eps)
    )
    if last_start < norm:
        # After an exact fit, λ is lost with ‖F‖. The least one stands in, or else a first guess.
        factor = (factor * last_start or least) / norm or None
    if not (factor and previous.relative_reduction > 0):
        return factor, least
    slope = float(linearization.gradient.dot(previous.move / linearization.unit))
    overshoot = slope / (2 * previous.relative_reduction * loss) if loss else 0.0
    if math.isnan(overshoot):
        return factor, least
    pressure = min(max(overshoot, -0.5), 0.5) + TUNED.floor_feedback * (
        TUNED.floor_share - previous.damping_share
    )
    pressure -= TUNED.plateau_pull * max(
        1 - previous.relative_reduction / TUNED.harmless_reduction, 0.0
    )
    least = max(least, TUNED.floor_reach * (factor * norm)) if least else factor * norm
    return factor, least * math.exp(TUNED.floor_rate * pressure)
