"""Linear equalities and inequalities on the flattened tensor."""

import torch
from torch import Tensor

from ..numerics import norms
from .base import ConvexSet, constant


class _LinearSet(ConvexSet):
    """Holds orthonormal rows Q and levels c, such that the boundary is Qx = c."""

    def __init__(self, name: str, matrix: Tensor, levels: Tensor) -> None:
        eps = max(
            torch.finfo(t.dtype).eps if t.is_floating_point() else 0 for t in (matrix, levels)
        )
        eps = max(eps, torch.finfo(torch.float64).eps) * max(matrix.shape) ** 0.5
        matrix, levels = matrix.to("cpu", torch.float64), levels.to("cpu", torch.float64)
        if not (matrix.isfinite().all() and levels.isfinite().all()):
            raise ValueError(f"{name} and b must be finite.")
        sizes = norms(matrix, 1) if matrix.numel() else matrix.new_ones(len(matrix), 1)
        sizes = torch.where(sizes > 0, sizes, 1.0)
        left, values, right = torch.linalg.svd(matrix / sizes, full_matrices=False)
        kept = values > 4 * eps * values[:1]
        levels = levels / sizes[:, 0]
        coordinates = levels @ left[:, kept]
        self._mismatch = float((levels - left[:, kept] @ coordinates).norm())
        self._consistent = self._mismatch <= eps**0.5 * float(levels.norm())
        self._name, self._rows, self._levels = name, right[kept], coordinates / values[kept]

    def _check(self, tensor: Tensor) -> None:
        super()._check(tensor)
        if tensor.numel() != self._rows.shape[1]:
            raise ValueError(
                f"{self._name} is for {self._rows.shape[1]} entries, but the tensor of shape "
                f"{tuple(tensor.shape)} has {tensor.numel()}. To span several tensors, use Joint."
            )

    def _onto_boundary(self, tensor: Tensor) -> Tensor:
        rows, levels, x = self._rows.to(tensor), self._levels.to(tensor), tensor.reshape(-1)
        for _ in range(2):  # The second pass removes what cancellation left of a distant point.
            x = x - (rows @ x - levels) @ rows
        return x.view(tensor.shape)


class Affine(_LinearSet):
    """Ax = b. Redundant rows are fine."""

    def __init__(self, A: Tensor, b: Tensor | float) -> None:
        self.A, self.b = torch.atleast_2d(constant("A", A)), constant("b", b)
        if self.A.ndim != 2 or self.b.ndim > 1 or self.b.numel() not in (1, len(self.A)):
            raise ValueError(
                f"A has shape {tuple(self.A.shape)} and b has shape {tuple(self.b.shape)}. "
                "A must be a matrix, and b must have an entry for each of its rows."
            )
        super().__init__("A", self.A, self.b.expand(len(self.A)))
        if not self._consistent:
            raise ValueError(
                f"The set is empty: no x solves Ax = b (the least error is {self._mismatch:.3g}). "
                "Remove the rows that contradict each other."
            )

    def _project(self, tensor: Tensor) -> Tensor:
        return self._onto_boundary(tensor)


class Halfspace(_LinearSet):
    """a·x ≤ b."""

    def __init__(self, a: Tensor, b: Tensor | float) -> None:
        self.a, self.b = constant("a", a), constant("b", b)
        if self.b.numel() != 1:
            raise ValueError(
                f"b must be one number, got shape {tuple(self.b.shape)}. For several inequalities, "
                "use an Intersection of half-spaces."
            )
        if not self.a.any() and self.b < 0:
            raise ValueError(f"The set is empty: a is zero and b={float(self.b)}. Change either.")
        super().__init__("a", self.a.reshape(1, -1), self.b.reshape(1))
        outward = (self._rows @ self.a.reshape(-1).to(self._rows)).sign()
        self._rows, self._levels = self._rows * outward[:, None], self._levels * outward

    def _project(self, tensor: Tensor) -> Tensor:
        outside = (self._rows.to(tensor) @ tensor.reshape(-1) > self._levels.to(tensor)).any()
        return torch.where(outside, self._onto_boundary(tensor), tensor)
