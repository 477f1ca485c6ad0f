"""The sets that a batch accepts, and its first feasible points."""

import math

import torch

from ..projections.balls import onto_simplex
from ..projections.base import ConvexSet
from ..projections.feasible import check_applies
from .family import Family
from .models import Points


def starting_points(family: Family, projection: ConvexSet) -> Points:
    """A box's bounds broadcast against all fits. A simplex applies to each fit's own x."""
    x, like = family.start, family.start.new_empty(()).expand(family.count, *family.shape)
    fits, one = torch.arange(family.count, device=x.device), x.new_empty(family.shape)
    try:
        bounds = projection._bounds(like)
    except RuntimeError:  # They do not broadcast, which the set can say better.
        check_applies(projection, like, "the stack of all fits' x")
        raise
    if bounds is not None:
        lower, upper = map(family.columns, bounds)
        return Points(fits, x, lower, upper, x.new_empty(0, *x.shape))
    check_applies(projection, one, "one fit's x")
    if (simplices := projection._simplices(one)) is None:
        raise ValueError(
            f"With in_dims, projection must be Box, NonNegative or Simplex, got {projection!r}. "
            "For other sets, call least_squares on each fit, without in_dims."
        )
    places, total = simplices[0].to(x.device), simplices[1]
    lower, upper = (x.new_full((), b).expand_as(x) for b in (0, math.inf if total else 0))
    rows = x.new_zeros(len(places), family.size).scatter_(1, places, 1 / (total or 1))
    x = x.index_put((places,), onto_simplex(x.T[:, places], total).permute(1, 2, 0))
    return Points(fits, x, lower, upper, rows[: None if total else 0, :, None].expand(-1, *x.shape))
