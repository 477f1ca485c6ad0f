"""Goes on along the last two steps, where they zigzag down a valley that the model makes too short.

This is the method of parallel tangents. It costs forward passes alone, and can only lower the loss.
"""

from ..autodiff.blocks import Trial
from ..model.linearization import Linearization
from ..solvers.base import PreviousStep

_SLOW = 0.05  # Steps line up only while they remove less than this share of the loss.
_UNDAMPED = 0.1  # With a larger share in a step, the damping is what ends it, and for a reason.
_LENGTHS = (0.5, 1.5, 4)


def extrapolated(
    linearization: Linearization, trial: Trial, damping_share: float, previous: PreviousStep
) -> Trial:
    """The lowest of an accepted trial and some points beyond it."""
    if previous.move is None or previous.gain_share > _SLOW or damping_share > _UNDAMPED:
        return trial
    start, direction = trial.point, trial.point - linearization.point + previous.move
    for length in _LENGTHS:
        point = linearization.feasible.enter(start.add(direction, alpha=length))
        if not (further := linearization.try_point(point)).change < trial.change:
            break
        trial = further
    return trial
