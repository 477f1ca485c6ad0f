"""Isotonic order."""

import math

import torch
from torch import Tensor

from ..core.arguments import flag
from ..core.numerics import running_sums, widest_dtype
from .base import SliceSet
from .polytope import Polytope


class Monotone(SliceSet):
    """Entries that are in order along one dimension. Its projection is isotonic regression.

    It orders the entries of a tensor, such as the values of a calibration curve at its knots. To
    make a network monotone in its input, constrain the signs of its weights instead.

    Args:
        dim: The dimension along which the entries are ordered. A tuple orders each slice along
            those dimensions as one sequence, in which the last of them runs fastest. For a table
            that rises along both axes, use `Intersection(Monotone(0), Monotone(1))`.
        increasing: If true, the entries never fall. If false, they never rise.

    Raises:
        ValueError: If the tensor has no dimension `dim`.

    Examples:
        >>> Monotone()(torch.tensor([1.0, 4.0, 2.0, 5.0]))
        tensor([1., 3., 3., 5.])
    """

    _projects_exactly = True

    def __init__(self, dim: int | tuple[int, ...] = -1, increasing: bool = True) -> None:
        self.increasing = increasing
        super().__init__(dim)

    def _derive(self) -> None:
        flag("increasing", self.increasing)
        super()._derive()

    def _projects_with_lasso(self, like: Tensor, dims: tuple[int, ...]) -> str | None:
        return None if dims else "before"

    def _project_slices(self, slices: Tensor) -> Tensor:
        return _isotonic(slices) if self.increasing else -_isotonic(-slices)

    def _row_count(self, like: Tensor) -> int:
        return like.numel() - self._slice_count(like)

    def _polytope(self, like: Tensor) -> Polytope:
        places, sign = self._slice_indices(like), 1 if self.increasing else -1
        rows = places.new_zeros(self._row_count(like), like.numel(), dtype=torch.float64)
        rows.scatter_(1, places[:, 1:].reshape(-1, 1), sign)
        return Polytope.of_rows(rows.scatter_(1, places[:, :-1].reshape(-1, 1), -sign), 0, math.inf)

    def _within_bounds(self, tensor: Tensor, lower: Tensor, upper: Tensor) -> Tensor | None:
        limits = self._to_slices(lower), self._to_slices(upper)
        is_level = all(bool((limit == limit[..., :1]).all()) for limit in limits)
        return self._project(tensor).clamp(lower, upper) if is_level else None


def _isotonic(slices: Tensor) -> Tensor:
    """Pool adjacent violators by divide and conquer, over all slices at once.

    Two ordered halves join through one pool around their seam. Its level is the mean of the left
    entries above it and the right entries below it, and the rest keep their values.
    """
    length = slices.shape[-1]
    # Padding with the largest entry changes nothing before it.
    padded = 1 << (length - 1).bit_length()
    padding = slices.amax(-1, keepdim=True).expand(*slices.shape[:-1], padded - length)
    values = torch.cat([slices, padding], -1).to(widest_dtype(slices.device))
    for power in range(padded.bit_length() - 1):
        left, right = values.reshape(-1, 2, 2**power).unbind(1)
        level = _pool_level(left, right)
        values = torch.stack([left.minimum(level), right.maximum(level)], 1)
    return values.view(*slices.shape[:-1], padded)[..., :length].to(slices.dtype)


def _pool_level(left: Tensor, right: Tensor) -> Tensor:
    """The t at which Σ(left − t)₊ = Σ(t − right)₊, for rows in ascending order."""
    seam = right[:, :1]
    knots, order = (torch.cat([left, right], 1) - seam).sort(dim=1, stable=True)
    from_left = order < left.shape[1]
    # For t just above a knot, the pool holds the later left entries and the earlier right ones.
    lefts, rights = knots * from_left, knots * ~from_left
    later = torch.nn.functional.pad(running_sums(lefts.flip(1)).flip(1)[:, 1:], (0, 1))
    sums = later + running_sums(rights)
    counts = left.shape[1] - from_left.cumsum(1) + (~from_left).cumsum(1)
    last = ((sums >= counts * knots).sum(1, keepdim=True) - 1).clamp(min=0)
    level = seam + sums.gather(1, last) / counts.gather(1, last).clamp(min=1)
    return torch.where(left[:, -1:] > seam, level, seam)
