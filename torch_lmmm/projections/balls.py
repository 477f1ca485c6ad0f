"""Norm balls, and the simplex on which the ℓ1 ball's projection rests."""

import torch
from torch import Tensor

from ..core.arguments import number
from ..core.numerics import norms, running_sums, widest_dtype
from .base import Dim, SliceSet, fixes_signs, rounded_within
from .polytope import Polytope

# An entry joins a face if it pulls with this share of the strongest pull. Admitting all that pull
# would soon make the free entries outnumber the residuals.
_ENTRY_SHARE = 0.25


class _Ball(SliceSet):
    _takes_complex = True

    def __init__(self, radius: float, dim: Dim = None) -> None:
        self.radius = radius
        super().__init__(dim)

    def _derive(self) -> None:
        self.radius = number("radius", self.radius, at_least=0, infinite=True)
        super()._derive()

    def _is_solid(self) -> bool:
        return True

    def _rounded(self, point: Tensor, dtype: torch.dtype) -> Tensor:
        return rounded_within(point, -point.abs(), point.abs(), dtype)

    def _within_bounds(self, tensor: Tensor, lower: Tensor, upper: Tensor) -> Tensor | None:
        if not fixes_signs(lower, upper, self.radius):
            return None
        signed = tensor.masked_fill(torch.where(tensor < 0, lower, upper) == 0, 0)
        return self._project(signed).clamp(lower, upper)


class L2Ball(_Ball):
    """A bound on the Euclidean norm: ‖x‖₂ ≤ radius.

    With `dim=1` on the weight of a linear layer, it is the max-norm constraint on each unit, and
    with `dim=(1, 2, 3)` that on each filter of a convolution. It also takes complex tensors.

    Args:
        radius: The largest norm that is allowed.
        dim: None constrains the whole tensor. An int or a tuple of them constrains each slice
            along those dimensions, as in `torch.linalg.vector_norm`.

    Raises:
        ValueError: If the radius is negative, or the tensor has no dimension `dim`.

    Examples:
        >>> L2Ball(1, dim=1)(torch.tensor([[3.0, 4.0], [0.0, 0.5]]))
        tensor([[0.6000, 0.8000],
                [0.0000, 0.5000]])
    """

    def _projects_with_lasso(self, like: Tensor, dims: tuple[int, ...]) -> str | None:
        return "after" if {dim % like.ndim for dim in self._dims(like)}.issuperset(dims) else None

    def _project_slices(self, slices: Tensor) -> Tensor:
        lengths = norms(slices, -1)
        outside = lengths > self.radius
        radii = torch.ones_like(lengths).masked_fill(outside, self.radius)
        return slices / lengths.where(outside, 1) * radii


class _Faceted(SliceSet):
    """A set whose faces hold some entries at 0, and a signed sum of the others constant."""

    _has_faces = True

    def _mean(self, values: Tensor, signs: Tensor) -> Tensor:
        count = signs.abs().sum(self.dim, keepdim=True).clamp_(min=1)
        return (values * signs).sum(self.dim, keepdim=True) / count


class L1Ball(_Ball, _Faceted):
    """A bound on the sum of absolute values: ‖x‖₁ ≤ radius.

    Solutions on its boundary tend to have many entries that are exactly 0. It also takes complex
    tensors.

    Args:
        radius: The largest sum that is allowed.
        dim: None constrains the whole tensor. An int or a tuple of them constrains each slice
            along those dimensions, as in `torch.linalg.vector_norm`.

    Raises:
        ValueError: If the radius is negative, or the tensor has no dimension `dim`.

    Examples:
        >>> L1Ball(2)(torch.tensor([3.0, -2.0, 0.5]))
        tensor([ 1.5000, -0.5000,  0.0000])
    """

    def _project_slices(self, slices: Tensor) -> Tensor:
        sizes = slices.abs()
        outside = sizes.sum(-1, keepdim=True) > self.radius
        return torch.where(outside, slices.sgn() * onto_simplex(sizes, self.radius), slices)

    def _face(self, point: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        signs = point.sign()
        multiplier = -self._mean(gradient, signs)
        edge = self.radius * (1 - 100 * torch.finfo(point.dtype).eps)
        active = (point.abs().sum(self.dim, keepdim=True) >= edge) & (multiplier >= 0)
        pull = (gradient.abs() - multiplier) * (point == 0)
        entering = pull > _ENTRY_SHARE * pull.amax(self._dims(point), keepdim=True).clamp(min=0)
        signs = torch.where(entering, -gradient.sign(), signs)
        return (signs != 0) | ~active, signs * active, self._dims(point)


class Simplex(_Faceted):
    """Entries that are never negative and have a fixed sum, such as the shares of a mixture.

    Args:
        total: The sum.
        dim: None constrains the whole tensor. An int or a tuple of them constrains each slice
            along those dimensions, as in `torch.linalg.vector_norm`.

    Raises:
        ValueError: If the total is negative, or the tensor has no dimension `dim`.

    Examples:
        >>> Simplex()(torch.tensor([0.8, 0.6, -0.2]))
        tensor([0.6000, 0.4000, 0.0000])
    """

    def __init__(self, total: float = 1.0, dim: Dim = None) -> None:
        self.total = total
        super().__init__(dim)

    def _derive(self) -> None:
        self.total = number("total", self.total, at_least=0)
        super()._derive()

    def _project_slices(self, slices: Tensor) -> Tensor:
        return onto_simplex(slices, self.total)

    def _row_count(self, like: Tensor) -> int:
        return self._slice_count(like)

    def _simplices(self, like: Tensor) -> tuple[Tensor, float]:
        return self._slice_indices(like), self.total

    def _polytope(self, like: Tensor) -> Polytope:
        places = self._slice_indices(like)
        rows = places.new_zeros(len(places), like.numel(), dtype=torch.float64)
        polytope = Polytope.of_rows(rows.scatter_(1, places, 1), self.total, self.total)
        polytope.bounds[0].zero_()
        return polytope

    def _within_bounds(self, tensor: Tensor, lower: Tensor, upper: Tensor) -> Tensor | None:
        """Subtract from each slice the threshold at which the clamped entries sum to `total`."""
        wide = widest_dtype(tensor.device)
        x, low, high = (self._to_slices(t).to(wide) for t in (tensor, lower.clamp(min=0), upper))
        high, slack = high.clamp(max=self.total), 8 * torch.finfo(tensor.dtype).eps * self.total
        fits = (low.sum(-1) <= self.total + slack) & (high.sum(-1) >= self.total - slack)
        if not (fits.all() and (low <= high).all()):
            return None
        # As the threshold rises through these knots, the sum falls piecewise linearly.
        knots, order = torch.cat([x - high, x - low], -1).sort(-1)
        moving = torch.where(order < x.shape[-1], 1, -1).cumsum(-1)[..., :-1]
        sums = high.sum(-1, keepdim=True) - running_sums(moving * knots.diff())
        piece = (sums > self.total).sum(-1, keepdim=True).clamp(max=sums.shape[-1] - 1)
        x = x - (knots.gather(-1, piece) + knots.gather(-1, piece + 1)) / 2
        inside = (low < x) & (x < high)
        for _ in range(2):  # The second pass removes what cancellation left.
            x = x.clamp(low, high)
            surplus = x.sum(-1, keepdim=True) - self.total
            x = x - inside * surplus / inside.sum(-1, keepdim=True).clamp(min=1)
        return self._from_slices(x.clamp(low, high).to(tensor.dtype), tensor)

    def _face(self, point: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        free = (point > 0) | (gradient < self._mean(gradient, point.sign()))
        return free, free.to(point.dtype), self._dims(point)


def onto_simplex(slices: Tensor, total: float) -> Tensor:
    """Subtract from each slice the one threshold that leaves positive parts summing to `total`."""
    ordered = slices.sort(-1, descending=True).values
    # Measured from the largest entry, those that survive are of the size of `total`, and keep
    # their digits however far away the input lies.
    largest = ordered[..., :1]
    counts = torch.arange(1, slices.shape[-1] + 1, dtype=slices.dtype, device=slices.device)
    threshold = ((running_sums(ordered - largest) - total) / counts).amax(-1, keepdim=True)
    result = (slices - largest - threshold).clamp_(min=0)
    # The threshold's rounding error counts once per surviving entry; take it out of the sum.
    alive = result.sign()
    surplus = (result.sum(-1, keepdim=True) - total) / alive.sum(-1, keepdim=True).clamp_(min=1)
    result = result.addcmul_(alive, surplus, value=-1).clamp_(min=0)
    sums = result.sum(-1, keepdim=True).clamp_(min=torch.finfo(slices.dtype).tiny)
    return result.mul_(total / sums)
