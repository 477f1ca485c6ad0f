"""Fixed sums of entries, as a simplex has them.

A `rows` tensor is sums × d × fits. No two rows share an entry, and a box has no rows.
"""

import torch
from torch import Tensor

from ..numerics import norms
from .stacks import reciprocals, times, transposed_times

ULPS = 4  # A sum that is off by no more is left alone, so that a zero step moves nothing.


def rescaled(x: Tensor, rows: Tensor) -> Tensor:
    """So that rows·x = 1. Entries that are 0 stay so."""
    if not len(rows):
        return x
    sums = transposed_times(rows, x)
    return x / times(rows.sign(), sums.where((sums - 1).abs() > ULPS * torch.finfo(x.dtype).eps, 1))


def unit_rows(rows: Tensor) -> Tensor:
    return rows * reciprocals(norms(rows, 1))


def less_multipliers(gradient: Tensor, rows: Tensor, free: Tensor) -> Tensor:
    """The gradient, less the multiples of the rows that best explain it on the free entries."""
    if not len(rows):
        return gradient
    rows = rows * reciprocals(norms(rows * free, 1))
    return gradient - times(rows, transposed_times(rows * free, gradient))


def face(rows: Tensor, free: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """In the variables sizes·x, with fits first: unit normals, and the projector along them."""
    normals = unit_rows((rows / sizes.T * free.T).to(sizes)).permute(2, 0, 1)
    return normals, torch.diag_embed(free).to(sizes) - normals.mT @ normals
