"""Keeps steps from overfitting when each one sees another batch.

The acceptance test knows only the present batch, and would let the damping sink until each step
fits that batch's noise. The next batch is an independent judge, and its verdict is free: the slope
of its loss along the previous step tells whether that step went too far.
"""

import math

from .linearization.objective import Linearization
from .state import State

# The floor settles where the damping's share in a step is _SHARE + overshoot / _STIFFNESS. The
# overshoot is ½ for a step that fitted pure noise, and negative for one that could have gone on.
# A lower _SHARE gains a little in long runs on ample data, and overfits on a few thousand samples.
_SHARE = 0.22
_STIFFNESS = 1.6
_RATE = 0.1
# A step that removes less than this share of its batch's loss has overfitted nothing that matters.
# On a plateau it is all noise, yet only less damping leads off the plateau.
_HARMLESS_GAIN = 0.015
_RELIEF = 2.0


def adapt_to_new_batch(here: Linearization, state: State) -> None:
    """Carry the damping over to another batch, and move the floor under it."""
    if state.previous_step is None or not state.damping_factor:
        return
    # After a short or easy batch, M = λ/‖F‖ is huge for no fault of the model. So λ carries over.
    last_start = (state.norm or 0.0) / math.sqrt(max(1 - state.gain_share, here.eps))
    if last_start < here.norm:
        # After an exact fit, λ is lost with ‖F‖. The floor stands in, or else a first guess.
        carried = state.damping_factor * last_start or state.least_damping
        state.damping_factor = carried / here.norm or None
    if not (state.damping_factor and state.gain_share > 0):
        return
    slope = float(here.gradient.dot(state.previous_step / here.unit))
    overshoot = slope / (2 * state.gain_share * here.loss) if here.loss else 0.0
    if math.isnan(overshoot):
        return
    pressure = min(max(overshoot, -0.5), 0.5) + _STIFFNESS * (_SHARE - state.damping_share)
    pressure -= _RELIEF * max(1 - state.gain_share / _HARMLESS_GAIN, 0.0)
    damping = state.damping_factor * here.norm
    # A floor far below the damping in use would take long to come back when it is needed.
    floor = max(state.least_damping, 0.1 * damping) if state.least_damping else damping
    state.least_damping = floor * math.exp(_RATE * pressure)
