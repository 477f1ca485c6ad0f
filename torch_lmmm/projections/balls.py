"""Norm balls, and the simplex on which the ℓ1 ball's projection rests."""

import torch
from torch import Tensor

from ..arguments import number
from ..numerics import norms
from .base import SliceSet


class L2Ball(SliceSet):
    """‖x‖₂ ≤ radius, for the whole tensor or for each slice along `dim`."""

    _takes_complex = True

    def __init__(self, radius: float, dim: int | None = None) -> None:
        self.radius = number("radius", radius, at_least=0, infinite=True)
        super().__init__(dim)

    def _project_slices(self, slices: Tensor) -> Tensor:
        lengths = norms(slices, -1)
        return torch.where(lengths > self.radius, slices / lengths * self.radius, slices)


class L1Ball(SliceSet):
    """‖x‖₁ ≤ radius, for the whole tensor or for each slice along `dim`."""

    _takes_complex = True

    def __init__(self, radius: float, dim: int | None = None) -> None:
        self.radius = number("radius", radius, at_least=0, infinite=True)
        super().__init__(dim)

    def _project_slices(self, slices: Tensor) -> Tensor:
        sizes = slices.abs()
        outside = sizes.sum(-1, keepdim=True) > self.radius
        return torch.where(outside, slices.sgn() * onto_simplex(sizes, self.radius), slices)


def onto_simplex(slices: Tensor, total: float) -> Tensor:
    """Subtract from each slice the one threshold that leaves positive parts summing to `total`."""
    ordered = slices.sort(-1, descending=True).values
    # Measured from the largest entry, those that survive are of the size of `total`, and keep
    # their digits however far away the input lies.
    largest = ordered[..., :1]
    counts = torch.arange(1, slices.shape[-1] + 1, dtype=slices.dtype, device=slices.device)
    threshold = (((ordered - largest).cumsum(-1) - total) / counts).amax(-1, keepdim=True)
    result = (slices - largest - threshold).clamp_(min=0)
    # The threshold's rounding error counts once per surviving entry; take it out of the sum.
    alive = result.sign()
    surplus = (result.sum(-1, keepdim=True) - total) / alive.sum(-1, keepdim=True).clamp_(min=1)
    result = result.addcmul_(alive, surplus, value=-1).clamp_(min=0)
    sums = result.sum(-1, keepdim=True).clamp_(min=torch.finfo(slices.dtype).tiny)
    return result.mul_(total / sums)
