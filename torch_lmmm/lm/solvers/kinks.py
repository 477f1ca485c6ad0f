"""The subproblem with rows that count only above 0. Its model is piecewise quadratic.

With z = F + Ju before that cut, a `System` is the piece on which a given set of rows is active.
Semismooth Newton steps with an exact line search go from piece to piece.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..model import Hinges
from ..tuning import TUNED
from .systems import System

Piece = Callable[[Tensor], tuple[System, Tensor]]  # From the active rows, with its minimiser.


def across_kinks(hinges: Hinges, piece: Piece, u: Tensor) -> tuple[Tensor, float, bool]:
    """From u = 0: a step, its predicted reduction, and whether it is the last piece's minimiser."""
    z = start = hinges.values
    for _ in range(TUNED.kink_iterations):
        system, target = piece(active := z > 0)
        end = start + hinges.image(target)
        if is_exact := torch.equal(end > 0, active):
            u, z = target, end
            break
        move = target - u
        slope, bend = system.gradient(u).dot(move), system.product(move).dot(move)
        if not slope < 0:
            break
        length = _best_length(slope, bend, z, end - z)
        u, z = u.lerp(target, length), z.lerp(end, length)

    def off_piece(z: Tensor) -> float:
        return 0.5 * float(z.square().dot((z > 0).to(z) - active.to(z)))

    return u, off_piece(start) - off_piece(z) - system.precise_value(u), is_exact


def _best_length(slope: Tensor, bend: Tensor, z: Tensor, change: Tensor) -> Tensor:
    """Up to 1. At each kink on the way, the curvature gains or loses that row's."""
    crosses = (z > 0) != (z + change > 0)
    kinks, order = (-z / change)[crosses].sort()
    gains = (change * change.abs())[crosses][order]
    slopes = torch.cat([slope[None], -gains * kinks]).cumsum(0)
    bends = torch.cat([bend[None], gains]).cumsum(0)
    ends = torch.cat([kinks, torch.ones_like(slope)[None]])
    index = (slopes + bends * ends < 0).sum().clamp(max=len(kinks))
    return (-slopes[index] / bends[index]).nan_to_num(0).clamp(0, 1)
