"""What one use of a weight adds to the rows of J that share a backward pass."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .basis import Basis
from .uses import Edge, squeezed_shape


@dataclass(frozen=True)
class OuterProducts:
    """An entry's row of J gets the sum of left ⊗ right over the use's rows that it owns.

    The factors are as `Use.factors` gives them, and `owned` is as in `Pass`.
    """

    target: Edge | int  # The weight, or the index of the parameter that it is a view of.
    left: Tensor
    right: Tensor | None
    owned: Tensor | None
    entries: int
    is_reduced: bool = False  # Whether the factors are in the coordinates of a basis.
    places: Tensor | None = None  # Of a diagonal's entries, if they are out of order.

    @property
    def width(self) -> int:
        return self.left.shape[-1] * (1 if self.right is None else self.right.shape[1])

    def of_parameter(self, index: int, is_transposed: bool, basis: Basis) -> "OuterProducts":
        """The same for the parameter behind the weight, and in the basis if that is cheap."""
        assert not isinstance(self.target, int)
        left, right, places = self.left, self.right, None
        if is_transposed and right is not None:
            left, right = right, left
        elif is_transposed:
            sizes = squeezed_shape(self.target)
            order = torch.arange(self.width, device=left.device).view(math.prod(sizes[:1]), -1)
            if left.ndim == 1:
                places = order.T.flatten().argsort()
            else:
                left = left[:, order.T.flatten()]
        factors = basis.factors.get(index, ())
        if right is None or [len(f) for f in factors] != [left.shape[1], right.shape[1]]:
            return replace(self, target=index, left=left, right=right, places=places)
        left, right = (side.to(f) @ f for side, f in zip((left, right), factors, strict=True))
        return replace(self, target=index, left=left, right=right, is_reduced=True)

    def by_entry(self, chosen: slice) -> tuple[Tensor, Tensor | None]:
        """The factors of some entries, as entries × the rows of each × columns."""
        if self.left.ndim > 1:
            right = None if self.right is None else self._rows(self.right, chosen)
            return self._rows(self.left, chosen), right
        places = torch.arange(self.width, device=self.left.device)
        places = self._rows((places if self.places is None else self.places)[:, None], chosen).mT
        values = self._rows(self.left[:, None], chosen).mT
        return values.new_zeros(len(values), 1, self.width).scatter_add_(2, places, values), None

    def _rows(self, factor: Tensor, chosen: slice) -> Tensor:
        if self.owned is None:
            return factor.unflatten(0, (self.entries, -1))[chosen]
        owned = self.owned[chosen]
        return factor[owned].masked_fill_((owned < 0)[..., None], 0)
