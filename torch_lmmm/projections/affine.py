"""Linear equalities and inequalities on the flattened tensor."""

import math
from typing import cast

import torch
from torch import Tensor

from .base import ConvexSet, constant, from_host, on_host
from .polytope import Face, Polytope
from .quadratic_program import EmptyError, nearest


class _LinearSet(ConvexSet):
    """lower ≤ rows·x ≤ upper, which it keeps on the host in float64."""

    _matrix_name = "A"

    def _keep(self, rows: Tensor, lower: Tensor, upper: Tensor) -> None:
        self._conditions = rows, lower, upper

    def _check(self, tensor: Tensor) -> None:
        super()._check(tensor)
        if tensor.numel() != (size := self._conditions[0].shape[1]):
            raise ValueError(
                f"{self._matrix_name} is for {size} entries, but the tensor of shape "
                f"{tuple(tensor.shape)} has {tensor.numel()}. To span several tensors, use Joint."
            )

    def _row_count(self, like: Tensor) -> int:
        return len(self._conditions[0])

    def _polytope(self, like: Tensor) -> Polytope:
        return Polytope.of_rows(*self._conditions)


class Polyhedron(_LinearSet):
    """Linear inequalities and equations on the flattened tensor: lower ≤ Ax ≤ upper.

    Each projection solves a quadratic program, on the host and in float64. To relate the entries of
    several tensors, wrap the set in `Joint`.

    Args:
        A: A matrix with a column for each entry of the tensor. Its rows may be redundant.
        lower: A number, or one for each row. None or −inf is no limit.
        upper: The same for the upper limits. Where the two are equal, the row is an equation.

    Raises:
        ValueError: If no point meets all rows, or the shapes do not match.

    Examples:
        >>> first_is_lower = Polyhedron(torch.tensor([[1.0, -1.0]]), upper=0)
        >>> first_is_lower(torch.tensor([3.0, 1.0]))
        tensor([2., 2.])
    """

    def __init__(
        self, A: Tensor, lower: Tensor | float | None = None, upper: Tensor | float | None = None
    ) -> None:
        self.A, self.lower, self.upper = A, cast(Tensor, lower), cast(Tensor, upper)
        self._follow_edits()

    def _derive(self) -> None:
        self.A = _matrix(self.A)
        self.lower = _per_row("lower", -math.inf if self.lower is None else self.lower, self.A)
        self.upper = _per_row("upper", math.inf if self.upper is None else self.upper, self.A)
        rows, low, high = (on_host(t) for t in (self.A, self.lower, self.upper))
        # Compare as the coarser limit would, so that 0.1 equals tensor(0.1).
        is_single = torch.float32 in (self.lower.dtype, self.upper.dtype)
        is_equal = (low > high) & (low.float() == high.float()) & is_single
        low, high = (t.expand(len(rows)) for t in (low, torch.where(is_equal, low, high)))
        if (empty := (low > high) | (low == math.inf) | (high == -math.inf)).any():
            row = int(empty.nonzero()[0])
            raise ValueError(
                f"The polyhedron is empty: row {row} has lower={float(low[row])} and "
                f"upper={float(high[row])}. Make lower <= upper."
            )
        equal, eps = low == high, _eps(self.A, self.lower, self.upper)
        same, levels = _independent_equations(rows[equal], low[equal], eps)
        low, high = (torch.cat([levels, limit[~equal]]) for limit in (low, high))
        self._keep(torch.cat([same, rows[~equal]]), low, high)
        try:
            nearest(self._polytope(rows).balanced[0], rows.new_zeros(rows.shape[1]), eps)
        except EmptyError:
            raise ValueError(
                "The polyhedron is empty: no x meets lower <= Ax <= upper. Loosen a limit."
            ) from None

    def _projects_slowly(self, like: Tensor) -> bool:
        return True

    def _project(self, tensor: Tensor) -> Tensor:
        return self._nearest(tensor)


class Affine(_LinearSet):
    """Linear equations on the flattened tensor: Ax = b.

    Args:
        A: A matrix with a column for each entry of the tensor. Its rows may be redundant.
        b: A number, or one for each row.

    Raises:
        ValueError: If the equations contradict each other, or the shapes do not match.

    Examples:
        >>> sums_to_two = Affine(torch.ones(1, 2), 2)
        >>> sums_to_two(torch.tensor([4.0, 1.0]))
        tensor([ 2.5000, -0.5000])
    """

    def __init__(self, A: Tensor, b: Tensor | float) -> None:
        self.A, self.b = A, cast(Tensor, b)
        self._follow_edits()

    def _derive(self) -> None:
        self.A = _matrix(self.A)
        self.b = _per_row("b", self.b, self.A)
        if not self.b.isfinite().all():
            raise ValueError(f"b must be finite, got {self.b!r}.")
        levels = on_host(self.b).expand(len(self.A))
        rows, levels = _independent_equations(on_host(self.A), levels, _eps(self.A, self.b))
        self._keep(rows, levels, levels)
        polytope = self._polytope(rows).in_units(rows.new_ones(rows.shape[1]))[0]
        face = Face(polytope, -polytope.equalities.to(rows.dtype))
        self._normals = rows.T if face.normals is None else face.normals
        self._offsets = face.onto(rows.new_zeros(rows.shape[1])) @ self._normals

    def _project(self, tensor: Tensor) -> Tensor:
        return _onto_plane(tensor, self._normals, self._offsets)


class Halfspace(_LinearSet):
    """One linear inequality on the flattened tensor: a·x ≤ b.

    Args:
        a: A coefficient for each entry of the tensor.
        b: The limit, which is one number. For several inequalities, use `Polyhedron`.

    Raises:
        ValueError: If `a` or `b` is not finite, or the sizes do not match.

    Examples:
        >>> Halfspace(torch.ones(2), 2)(torch.tensor([4.0, 1.0]))
        tensor([ 2.5000, -0.5000])
    """

    _matrix_name = "a"

    def __init__(self, a: Tensor, b: Tensor | float) -> None:
        self.a, self.b = a, cast(Tensor, b)
        self._follow_edits()

    def _derive(self) -> None:
        self.a, self.b = constant("a", self.a), constant("b", self.b)
        if self.b.numel() != 1:
            raise ValueError(
                f"b must be one number, got shape {tuple(self.b.shape)}. For several inequalities, "
                "use a Polyhedron."
            )
        row, level = on_host(self.a).reshape(1, -1), on_host(self.b).reshape(1)
        if not (row.isfinite().all() and level.isfinite()):
            raise ValueError("a and b must be finite.")
        if not row.any() and level < 0:
            raise ValueError(f"The set is empty: a is zero and b={float(level)}. Change either.")
        self._keep(row, level - math.inf, level)
        unit = self._polytope(row).in_units(torch.ones_like(row[0]))[0]
        self._normals, self._offsets = unit.rows.T, unit.upper[-1:]

    def _project(self, tensor: Tensor) -> Tensor:
        heights = tensor.reshape(-1) @ from_host(self._normals, tensor)
        outside = (heights > from_host(self._offsets, tensor)).any()
        return torch.where(outside, _onto_plane(tensor, self._normals, self._offsets), tensor)


def _onto_plane(tensor: Tensor, normals: Tensor, offsets: Tensor) -> Tensor:
    normals, offsets, x = from_host(normals, tensor), from_host(offsets, tensor), tensor.reshape(-1)
    for _ in range(2):  # The second pass removes what cancellation left of a distant point.
        x = x - normals @ (x @ normals - offsets)
    return x.view(tensor.shape)


def _matrix(value: Tensor) -> Tensor:
    matrix = torch.atleast_2d(constant("A", value))
    if matrix.ndim != 2 or not matrix.shape[1]:
        raise ValueError(f"A has shape {tuple(matrix.shape)}. It must be a matrix with columns.")
    matrix = matrix.to_dense()
    if not matrix.isfinite().all():
        raise ValueError("A must be finite, and holds an infinity. Only limits may be infinite.")
    return matrix


def _per_row(name: str, value: Tensor | float, matrix: Tensor) -> Tensor:
    limits = constant(name, value)
    if limits.ndim > 1 or limits.numel() not in (1, len(matrix)):
        raise ValueError(
            f"A has shape {tuple(matrix.shape)} and {name} has shape {tuple(limits.shape)}. "
            f"{name} must be a number, or have an entry for each row of A."
        )
    return limits


def _eps(*tensors: Tensor) -> float:
    return max(
        torch.finfo(t.dtype if t.is_floating_point() else torch.float64).eps for t in tensors
    )


def _independent_equations(rows: Tensor, levels: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """The same plane, without the rows that others imply to within the data's precision."""
    if not len(rows):
        return rows, levels
    size, eps = rows.shape[1], eps * max(rows.shape) ** 0.5
    balanced, _ = Polytope.of_rows(rows, levels, levels).balanced
    left, values, _ = torch.linalg.svd(balanced.rows, full_matrices=False)
    left, wanted = left[:, values > 4 * eps * values[0]], balanced.lower[size:]
    if left.shape[1] == len(rows):
        return rows, levels
    chosen, rest = [], left.clone()
    for _ in range(left.shape[1]):  # Pivoting picks the rows that are furthest from dependent.
        chosen.append(pivot := int(rest.norm(dim=1).argmax()))
        rest = rest - (rest @ rest[pivot]).outer(rest[pivot] / rest[pivot].square().sum())
    shares = torch.linalg.solve(left[chosen], left, left=False)
    tolerance = eps**0.5 * (shares.abs() @ wanted[chosen].abs()) + 8 * eps * wanted.abs().max()
    if not ((wanted - shares @ wanted[chosen]).abs() <= tolerance).all():
        raise ValueError(
            "The set is empty: its equations contradict each other. Remove one of them."
        )
    return rows[chosen], levels[chosen]
