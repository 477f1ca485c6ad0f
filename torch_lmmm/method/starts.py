"""Lets an amplitude that starts far too small go straight to the size of the data.

The damping weighs each change against the entry's size. While such an amplitude doubled from step
to step, the rates and widths would be dragged off to make up for it, often into another valley.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..tuning import TUNED


def is_far(point: Tensor, reach: Tensor) -> Tensor:
    """`reach` is ‖F‖ over each column's length. An entry at 0 has it as its size in any case."""
    effects = point.abs() / reach
    return (effects < 1 / TUNED.far_start) & (effects > TUNED.faint_effect * effects.amax(0))


def first_sizes(
    point: Tensor,
    reach: Tensor,
    slopes: Tensor,
    project: Callable[[Tensor], Tensor],
    change_at: Callable[[Tensor], Tensor | float],
) -> Tensor:
    """How far each far entry can move within a box with the model still exact. 0 for all others.

    `slopes` are the columns' cosines with F, and `change_at` gives the loss's change over ‖F‖².
    Further dimensions are those of separate problems.
    """
    far, sizes = is_far(point, reach), torch.zeros_like(point)
    for entry in far.reshape(len(far), -1).any(1).nonzero()[:, 0].tolist():
        moved = point.clone()
        moved[entry] -= reach[entry].copysign(slopes[entry]).where(far[entry], 0)
        move = ((moved := project(moved)) - point)[entry]
        u = move / reach[entry]
        error = change_at(moved) - u * (slopes[entry] + 0.5 * u)
        sizes[entry] = move.abs().where(error.abs() <= TUNED.linear_error * u * u, 0)
    return sizes
