"""A few primal-dual interior-point iterations, warm-started from the last step's multipliers.

An exact step puts many weights of a network on their bounds, where units die. These steps stay
inside by a margin that shrinks with the reduction, and they need fewer factorisations too.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..model import Face, Polytope
from ..tuning import TUNED
from .systems import Barrier, System


class InteriorPoint:
    """Each inequality has a slack s > 0 and a multiplier z > 0, and aims at s·z = the barrier."""

    def __init__(self, system: System, polytope: Polytope) -> None:
        self._system, self._polytope = system, polytope
        limits = torch.stack([polytope.lower, polytope.upper])
        side, self._places = (limits.isfinite() & ~polytope.equalities).nonzero().T
        self._signs = 1 - 2 * side.to(limits.dtype)
        self._room = -self._signs * limits[side, self._places]  # The slacks of the zero step.
        self._face = Face(polytope, polytope.independent(-polytope.equalities.to(limits.dtype)))
        self.count, self.solves = len(self._places), 0

    def path(self, barrier: float, multipliers: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        """Steps and multipliers for ever lower barriers. A step may miss a limit it began on."""
        u, slacks = self._room.new_zeros(self._polytope.size), self._first_slacks(barrier)
        if multipliers is None or multipliers.shape != slacks.shape:
            multipliers = barrier / slacks
        while True:
            for _ in range(TUNED.barrier_iterations):
                weights, gaps = multipliers / slacks, self._slacks(u) - slacks
                move = self._newton_step(u, weights, weights * gaps - barrier / slacks)
                slack_move = self._change(move) + gaps
                multiplier_move = barrier / slacks - multipliers - weights * slack_move
                length = _longest(slacks, slack_move)
                u, slacks = u + length * move, slacks + length * slack_move
                multipliers = multipliers + _longest(multipliers, multiplier_move) * multiplier_move
                if length > TUNED.centred_length:
                    break
            yield u, multipliers
            barrier /= TUNED.barrier_cut

    def _newton_step(self, u: Tensor, weights: Tensor, slopes: Tensor) -> Tensor:
        """With a curvature and a slope for each slack."""
        self.solves += 1
        rows, size = self._polytope.rows, self._polytope.size
        bends, slopes = self._gathered(weights), self._gathered(self._signs * slopes)
        barrier = Barrier(
            slopes[:size] + slopes[size:] @ rows, bends[:size], rows * bends[size:, None].sqrt()
        )
        return self._system.newton_step(u, self._face.free, self._face.normals, barrier)

    def shifted(self, u: Tensor, shift: Tensor) -> Tensor:
        """u + shift, held back so that the point stays inside."""
        lower, upper = (
            torch.lerp(b, u, TUNED.kept_slack).where(b.isfinite(), b) for b in self._polytope.bounds
        )
        if not len(self._polytope.rows):
            return (u + shift).clamp(lower, upper)
        return u + shift * _longest(
            (1 - TUNED.kept_slack) * self._slacks(u).clamp(min=0), self._change(shift)
        )

    def _first_slacks(self, barrier: float) -> Tensor:
        """A point on a limit starts as far inside as the barrier alone would push it."""
        bends = self._system.diagonal() + self._system.damping
        bends = torch.cat([bends, self._polytope.rows.square() @ bends])[self._places]
        return torch.where(self._room > 0, self._room, (barrier / bends).sqrt())

    def _change(self, move: Tensor) -> Tensor:
        return self._signs * self._polytope.values(move)[self._places]

    def _slacks(self, u: Tensor) -> Tensor:
        return self._room + self._change(u)

    def _gathered(self, values: Tensor) -> Tensor:
        """The sum over both sides of each condition."""
        sides = values.new_zeros(2, len(self._polytope.lower))
        return sides.index_put_(((self._signs < 0).long(), self._places), values).sum(0)


def _longest(values: Tensor, move: Tensor) -> float:
    """The length, up to 1, at which positive values have gone most of the way to 0."""
    return min(
        1.0, TUNED.to_boundary * float(torch.where(move < 0, values / -move, torch.inf).min())
    )
