"""The criteria of the convergence check, for one problem in floats or for many in tensors.

None depends on units. `change_at` gives the change of the loss at the end of a move.
"""

import math
from collections.abc import Callable
from typing import Any

from ..numerics import Real, larger, ratio, smaller
from ..tuning import TUNED


def allowance(noises: float, noise: Real, explained: Real, loss: float, eps: float) -> Real:
    """The reduction that rounding can account for, with a margin of so many noise levels."""
    unseen = smaller(TUNED.unseen_noises * noise, TUNED.slight_share * math.sqrt(eps) * loss)
    return larger(larger(noises * noise + explained, unseen), eps**2 * loss)


def is_minimum_by_curvature(change_at: Callable[[Real], Real], slope: Real, allowed: Real) -> Any:
    """Whether curvature that Gauss-Newton omits makes this a minimum, as for r = x² + 1 at 0.

    The move is a multiple of a descent direction with this slope. A kink or a wrong derivative
    makes the loss rise in proportion to it, and curvature makes it rise faster.
    """
    length = ratio(allowed, slope, 0.0)
    near, far = change_at(0.5 * length), change_at(length)
    return (0.5 * allowed <= near) & (3 * near <= far) & (far < math.inf)


def lies_on_kink(change_at: Callable[[float], Real], rise: Real, noise: Real, loss: float) -> Any:
    """Whether the loss grows with a slight move, but far less than the model's `rise`.

    The root of an absolute error near 0 has so steep a row that the model holds it fixed. The model
    then predicts no reduction, whether or not there is one. A smooth F that levels off over the
    move does not grow with it.
    """
    near, far = (0.5 * (change_at(share) + change_at(-share)) for share in (0.5, 1.0))
    is_slight = (TUNED.overstatement * far < rise) & (far < TUNED.slight_change * loss)
    return is_slight & (far > 1.5 * near + noise)


def falls_without_slope(change_at: Callable[[float], Real], allowed: Real, eps: float) -> Any:
    """Whether the loss falls along entries whose columns of J are zero, as it does at a saddle.

    The move is a share of each such entry, at which a fall of second order still shows.
    """
    return (change_at(eps ** (1 / 3)) < -allowed) | (change_at(-(eps ** (1 / 3))) < -allowed)
