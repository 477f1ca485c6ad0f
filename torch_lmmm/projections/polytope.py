"""Bounds and linear rows on a vector, and the faces that they make.

The n bounds and the k rows are n + k *conditions*, in that order. `sides` holds, for each, −1 or 1
where it is taken to be at its lower or upper limit, and 0 where it is not.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..core.numerics import decomposed, norms

_ULPS = 8  # A row holds to rounding within so many last digits of the sum of its terms' sizes.
_DEPENDENT_ULPS = 1000  # A row so near to the span of others is taken to lie in it.


@dataclass(frozen=True)
class Polytope:
    """lower ≤ [x, rows·x] ≤ upper."""

    rows: Tensor
    lower: Tensor
    upper: Tensor

    @staticmethod
    def of_rows(rows: Tensor, lower: Tensor | float, upper: Tensor | float) -> "Polytope":
        limits = rows.new_full((2, sum(rows.shape)), math.inf)
        limits[0, rows.shape[1] :], limits[1, rows.shape[1] :] = -lower, upper
        return Polytope(rows, -limits[0], limits[1])

    @staticmethod
    def of_bounds(lower: Tensor, upper: Tensor) -> "Polytope":
        return Polytope(lower.new_zeros(0, len(lower)), lower, upper)

    @staticmethod
    def meet(parts: Sequence["Polytope"]) -> "Polytope":
        size = parts[0].size
        lower = [torch.stack([part.lower[:size] for part in parts]).amax(0)]
        upper = [torch.stack([part.upper[:size] for part in parts]).amin(0)]
        return Polytope(
            torch.cat([part.rows for part in parts]),
            torch.cat(lower + [part.lower[size:] for part in parts]),
            torch.cat(upper + [part.upper[size:] for part in parts]),
        )

    @property
    def size(self) -> int:
        return self.rows.shape[1]

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.lower[: self.size], self.upper[: self.size]

    @cached_property
    def equalities(self) -> Tensor:
        return self.lower == self.upper

    def to(self, device: torch.device, dtype: torch.dtype) -> "Polytope":
        return Polytope(*(t.to(dtype).to(device) for t in (self.rows, self.lower, self.upper)))

    def within(self, span: slice, size: int) -> "Polytope":
        """The same conditions, on one stretch of a longer vector."""
        rows = torch.nn.functional.pad(self.rows, (span.start, size - span.stop))
        wide = Polytope.of_rows(rows, self.lower[self.size :], self.upper[self.size :])
        wide.lower[span], wide.upper[span] = self.bounds
        return wide

    def values(self, x: Tensor) -> Tensor:
        return torch.cat([x, self.rows @ x])

    def rounding(self, x: Tensor, eps: float) -> Tensor:
        """By how much each condition may miss its limit. Bounds must hold exactly."""
        return torch.cat([torch.zeros_like(x), self.rows.abs() @ x.abs() * (_ULPS * eps)])

    def excess(self, x: Tensor, eps: float) -> Tensor:
        """How far each condition is above its upper limit, or below its lower one, or 0."""
        values = self.values(x)
        excess = values - values.clamp(self.lower, self.upper)
        return excess.masked_fill(excess.abs() <= self.rounding(x, eps), 0)

    def touched(self, x: Tensor, eps: float) -> Tensor:
        """The sides on which a feasible point lies."""
        values, rounding = self.values(x), self.rounding(x, eps)
        on_upper = (values >= self.upper - rounding).to(x.dtype)
        return torch.where(values <= self.lower + rounding, -1, on_upper)

    def in_units(self, units: Tensor) -> tuple["Polytope", Tensor]:
        """The polytope of x / units, with rows of length 1, and each condition's divisor."""
        rows = self.rows * units
        lengths = norms(rows, 1)
        lengths = torch.where(lengths > torch.finfo(rows.dtype).tiny, lengths, 1.0)
        divisors = torch.cat([units, lengths[:, 0]])
        return Polytope(rows / lengths, self.lower / divisors, self.upper / divisors), divisors

    @cached_property
    def balanced(self) -> tuple["Polytope", Tensor]:
        """In the units that make the coefficients most alike. Whether rows depend shows there."""
        present = self.rows != 0
        logs, shifts = self.rows.abs().log2().masked_fill(~present, 0), 0.0 * self.rows.sum(0)
        for dim in (1, 0) * 3:
            mean = logs.sum(dim, keepdim=True) / present.sum(dim, keepdim=True).clamp(min=1)
            logs, shifts = logs - mean * present, shifts + (0 if dim else mean[0])
        return self.in_units((-shifts).round().exp2())

    def independent(self, sides: Tensor, check_time: Callable[[], object] = int) -> Tensor:
        """`sides` without the rows that its bounds and its earlier rows imply. Equalities lead."""
        if not sides[self.size :].any():
            return sides
        active = sides[self.size :].nonzero()[:, 0]
        order = self.equalities[self.size + active].byte().argsort(descending=True, stable=True)
        active = active[order]
        rows = self.balanced[0].rows[active][:, sides[: self.size] == 0]
        least, kept = _DEPENDENT_ULPS * torch.finfo(rows.dtype).eps, sides.clone()
        kept[self.size :] = 0
        # Beyond the first dependent row a QR factorisation says nothing, so it starts again there.
        while len(active := active[(live := rows.abs().sum(1) > least)]):
            check_time()
            basis, triangle = decomposed(torch.linalg.qr, (rows := rows[live]).T)
            count = max(1, int((triangle.diagonal().abs() > least).cumprod(0).sum()))
            kept[self.size + active[:count]] = sides[self.size + active[:count]]
            basis, active, rows = basis[:, :count], active[count:], rows[count:]
            for _ in range(2):
                rows = rows - rows @ basis @ basis.T
        return kept


class Face:
    """The points at which some independent conditions are at their limits."""

    def __init__(self, polytope: Polytope, sides: Tensor) -> None:
        size = polytope.size
        self.sides, self.free = sides, sides[:size] == 0
        self.levels = torch.where(sides < 0, polytope.lower, polytope.upper)
        self.levels = self.levels.masked_fill(sides == 0, 0)
        self._active = size + sides[size:].nonzero()[:, 0]
        self._rows = polytope.rows[self._active - size]
        self.normals: Tensor | None = None  # Of the rows: orthonormal columns, 0 on held entries.
        if len(self._rows):
            # Householder's QR keeps the digits of small entries only if the large ones come first.
            order = torch.where(self.free, self._rows.abs().amax(0), -1).argsort(descending=True)
            order = order[: int(self.free.sum())]
            basis, self._triangle = decomposed(torch.linalg.qr, self._rows.T[order])
            self.normals = basis.new_zeros(size, len(self._rows)).index_copy_(0, order, basis)

    def onto(self, x: Tensor) -> Tensor:
        """The nearest point of the face's plane."""
        x = torch.where(self.free, x, self.levels[: len(x)])
        for _ in range(0 if self.normals is None else 2):  # Again, for what cancellation left.
            miss = (self.levels[self._active] - self._rows @ x)[:, None]
            x = x + (self.normals @ _solve(self._triangle.T, miss, upper=False))[:, 0]
        return x

    def resolution(self, x: Tensor) -> Tensor:
        """How far each bound's entry moves if the active rows are off by their last digits."""
        result = torch.zeros_like(self.sides)
        if self.normals is not None:
            digits = torch.finfo(x.dtype).eps * (self._rows.abs() @ x.abs())
            result[: len(x)] = digits @ _solve(self._triangle, self.normals.T, upper=True).abs()
        return result

    def express(self, vector: Tensor) -> Tensor:
        """Each condition's coefficient, for a vector that is a combination of their normals."""
        coefficients = torch.zeros_like(self.sides)
        if self.normals is not None:
            weights = _solve(self._triangle, (vector @ self.normals)[:, None], upper=True)[:, 0]
            coefficients[self._active], vector = weights, vector - weights @ self._rows
        coefficients[: len(vector)] = vector.masked_fill(self.free, 0)
        return coefficients


def along(vectors: Tensor, free: Tensor, normals: Tensor | None) -> Tensor:
    """The part of a vector, or of each row of a matrix, that lies along a face."""
    vectors = vectors.masked_fill(~free, 0)
    return vectors if normals is None else vectors - vectors @ normals @ normals.T


def tangents(free: Tensor, normals: Tensor) -> Tensor:
    """Orthonormal columns that span a face, over its free entries."""
    return decomposed(torch.linalg.qr, normals[free], mode="complete")[0][:, normals.shape[1] :]


_solve = torch.linalg.solve_triangular
