"""The directions along which the columns of a dense Jacobian are taken."""

from collections.abc import Mapping
from itertools import accumulate

import torch
from torch import Tensor

from ..core.layout import Layout
from ..core.numerics import noise, widest_dtype


def matrix_shapes(layout: Layout) -> dict[int, tuple[int, int]]:
    """Of the real tensors that have several entries. A vector is one column."""
    real = ((k, p) for k, p in enumerate(layout.parameters) if p.numel() > 1 and not p.is_complex())
    return {index: (len(p), p.numel() // len(p)) for index, p in real}


class Basis:
    """Orthonormal columns B, each of which moves one tensor.

    A tensor with the `factors` P and Q moves by PCQᵀ, and has a column for each entry of C. Any
    other has a column for each of its own entries. So without factors, B is the identity.
    """

    def __init__(
        self, layout: Layout, factors: Mapping[int, tuple[Tensor, Tensor]] | None = None
    ) -> None:
        self._layout, self.factors = layout, factors or {}
        self._sizes = list(layout.sizes)
        for index, (left, right) in self.factors.items():
            self._sizes[index] = left.shape[1] * right.shape[1]
        ends = list(accumulate(self._sizes))
        self.spans = [slice(end - size, end) for end, size in zip(ends, self._sizes, strict=True)]
        self.size = ends[-1]

    @staticmethod
    def thin(layout: Layout) -> "Basis":
        """One fixed mixture of each tensor's entries."""
        like = torch.empty(0, dtype=widest_dtype(layout.device), device=layout.device)

        def direction(size: int) -> Tensor:
            return torch.nn.functional.normalize(noise(like.new_empty(size, 1), seed=15), dim=0)

        shapes = matrix_shapes(layout).items()
        return Basis(layout, {k: (direction(m), direction(n)) for k, (m, n) in shapes})

    def reduce(self, vectors: Tensor) -> Tensor:
        """Bᵀv, along the last dimension."""
        if not self.factors:
            return vectors
        parts = enumerate(vectors.split(self._layout.sizes, -1))
        return torch.cat([self.reduce_part(index, part) for index, part in parts], -1)

    def reduce_part(self, index: int, entries: Tensor) -> Tensor:
        """The same for one tensor's entries."""
        if index not in self.factors:
            return entries
        left, right = (factor.to(entries) for factor in self.factors[index])
        return (left.T @ entries.unflatten(-1, (len(left), len(right))) @ right).flatten(-2)

    def expand(self, coordinates: Tensor) -> Tensor:
        """Bc."""
        if not self.factors:
            return coordinates
        parts = list(coordinates.split(self._sizes))
        for index, factors in self.factors.items():
            left, right = (factor.to(coordinates) for factor in factors)
            parts[index] = (left @ parts[index].view(left.shape[1], -1) @ right.T).flatten()
        return torch.cat(parts)

    def diagonal(self, entries: Tensor) -> Tensor:
        """Of Bᵀ·diag(entries)·B. That is all of it, if they are constant wherever B mixes them."""
        squares = {index: (p.square(), q.square()) for index, (p, q) in self.factors.items()}
        return Basis(self._layout, squares).reduce(entries)
