"""The dense Jacobian over all row blocks and ranks, and the matrices that are made from it."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...closure.residual import nan_product_error
from ...closure.routes import Graph
from ...core.numerics import decomposed, gram, norm, norms, widest_dtype
from ...core.ranks import Ranks
from ...jacobian.basis import Basis
from ...jacobian.rows import Rows
from ...records import Counts
from .blocks import RowBlocks, Trial

# The term ½ Σ c·x², as the rows √c·x that it would add to F. They are never formed.


class Penalty:
    def __init__(self, weights: Tensor, point: Tensor) -> None:
        self.weights, self.roots, self._point = weights, weights.sqrt(), point
        self.residual = self.roots * point
        self.norm = norm(self.residual)

    def gradient(self, point: Tensor, unit: float) -> Tensor:
        return self.weights * (point / unit)

    def compare(self, point: Tensor, unit: float) -> tuple[float, float]:
        """The rows' norm at another point, and the change of the term over unit²."""
        residual, difference = self.roots * point, self.roots * ((point - self._point) / unit)
        change = difference.dot(self.residual / unit + 0.5 * difference)
        change, square = torch.stack([change, residual.dot(residual)]).tolist()
        return norm(residual, square), change


MAX_DENSE_PARAMETERS = 200_000  # Beyond it, the cap on entries leaves too few rows to matter.
MAX_DENSE_SIDE = 5_000  # Of the matrix that is factorised: 200 MB in float64.
MAX_DENSE_ENTRIES = 2**27  # Of the rows of J that are held at a time: 1 GiB in float64.


def fits_dense(parameters: int, rows: int, block_rows: int) -> bool:
    """JᵀJ can be summed over row blocks, whereas JJᵀ needs all of J."""
    if parameters <= MAX_DENSE_SIDE:
        return parameters * block_rows <= MAX_DENSE_ENTRIES
    is_wide = rows <= MAX_DENSE_SIDE and parameters <= MAX_DENSE_PARAMETERS
    return is_wide and parameters * rows <= MAX_DENSE_ENTRIES


def check_dense_size(user: str, parameters: int, rows: int = 0, block_rows: int = 0) -> None:
    """Without `rows`, it refuses what is too large whatever the closure returns."""
    if not fits_dense(parameters, rows, block_rows):
        size = f"{parameters:,} parameters" + (f" and {rows:,} residuals" if rows else "")
        raise ValueError(
            f"{user} forms the dense Jacobian, and this problem is too large: {size}. The limits "
            f"are {MAX_DENSE_SIDE:,} parameters, or as many residuals and {MAX_DENSE_PARAMETERS:,} "
            f"parameters, and {MAX_DENSE_ENTRIES:,} entries in a row block. Use solver='auto' to "
            "fit it, freeze parameters, or pass a list of closures."
        )


@dataclass(frozen=True)
class _Block:
    rows: Rows
    residual: Tensor  # F / unit, in the order of the rows.
    start: int  # Among this rank's residual.
    is_hinged: Tensor | None = None
    active: Tensor | None = None

    def cut(self, active: Tensor) -> "_Block":
        """With zeros in the hinged rows that are not among these."""
        assert self.is_hinged is not None
        active = active | ~self.is_hinged
        rows = replace(self.rows, matrix=self.rows.matrix.where(active[:, None], 0))
        return replace(self, rows=rows, residual=self.residual.where(active, 0), active=active)


@dataclass(frozen=True)
class Hinges:
    """The rows that count only above 0."""

    values: Tensor
    matrix: Tensor
    basis: Basis

    def image(self, u: Tensor) -> Tensor:
        return self.matrix @ self.basis.reduce(u)


class DenseJacobian:
    """JB, in the widest dtype. This rank's rows are kept if they fit, and else formed on each use.

    All but `whole`, `residual` and `change` include the penalty's rows.
    """

    def __init__(
        self,
        blocks: RowBlocks,
        ranks: Ranks,
        counts: Counts,
        unit: float,
        rows: int,
        penalty: Penalty | None,
        basis: Basis,
    ) -> None:
        self._blocks, self._ranks, self._counts = blocks, ranks, counts
        self._unit, self._rows, self._size = unit, rows, basis.size
        self._dtype = widest_dtype(blocks.point.device)
        self._roots = None if penalty is None else basis.diagonal(penalty.roots.to(self._dtype))
        self._basis, self._point = basis, basis.reduce(blocks.point.to(self._dtype))
        self._kept: list[_Block] | None = None
        self._uncut: list[_Block] = []

    def _zeros(self, *shape: int) -> Tensor:
        return self._blocks.point.new_zeros(shape, dtype=self._dtype)

    def _fold(self, update: Callable[[Tensor, _Block], Tensor], result: Tensor) -> Tensor:
        if self._kept is not None:
            for block in self._kept:
                result = update(result, block)
            return result
        fits = sum(self._blocks.calls.rows) * self._size <= MAX_DENSE_ENTRIES
        kept, jvps, vjps = [], 0, 0
        for start, graph, rows in self._blocks.jacobians(self._basis, MAX_DENSE_ENTRIES):
            block = _Block(rows, graph.residual[rows.order].to(self._dtype) / self._unit, start)
            if graph.hinged_rows:
                places = torch.arange(len(graph.residual), device=block.residual.device)
                block = replace(block, is_hinged=places.flip(0)[rows.order] < graph.hinged_rows)
                self._uncut += [block] * fits
                block = block.cut(block.residual > 0)
            result, jvps, vjps = update(result, block), max(jvps, rows.jvps), max(vjps, rows.vjps)
            kept += [block] * fits
            del block, graph, rows
        # The costliest block counts for the whole pass.
        self._counts.jvps, self._counts.vjps = self._counts.jvps + jvps, self._counts.vjps + vjps
        self._kept = kept if fits else None
        return result

    def hinges(self) -> Hinges | None:
        """If there are some, and J has been formed and kept."""
        if not self._uncut:
            return None
        matrix = torch.cat([block.rows.matrix[block.is_hinged] for block in self._uncut])
        values = torch.cat([block.residual[block.is_hinged] for block in self._uncut])
        return Hinges(values, matrix, self._basis)

    def piece(self, active: Tensor) -> "DenseJacobian":
        """As it would be if these of the `hinges` were the active ones."""
        twin, uncut = copy.copy(self), iter(self._uncut)
        vars(twin).pop("triangle", None)
        twin._kept = []
        for block in self._kept or ():
            if (is_hinged := block.is_hinged) is not None:
                own, active = active.tensor_split([int(is_hinged.sum())])
                block = next(uncut).cut(is_hinged.masked_scatter(is_hinged, own))
            twin._kept.append(block)
        return twin

    def _sum(self, part: Callable[[_Block], Tensor], *shape: int) -> Tensor:
        def local() -> Tensor:
            total = self._fold(
                lambda sum, b: sum.add_(part(b)) if sum.ndim else part(b), self._zeros()
            )
            return total.expand(shape).reshape(-1)

        return self._ranks.sum(local, math.prod(shape), self._dtype).view(shape)

    @cached_property
    def triangle(self) -> Tensor:
        """R of the QR factorisation of [J, F/unit], square.

        With fewer rows than columns, [J, F/unit] itself serves as well, above rows of zeros.
        """
        width = self._size + 1

        def absorb(triangle: Tensor, block: _Block) -> Tensor:
            rows = torch.cat([block.rows.matrix, block.residual[:, None]], 1)
            return _reduce(torch.cat([triangle, rows]) if len(triangle) else rows)

        def local() -> Tensor:
            triangle = self._fold(absorb, self._zeros(0, width))
            missing = width - len(triangle)
            return torch.nn.functional.pad(triangle, (0, 0, 0, missing)) if missing else triangle

        if self._ranks.count == 1 and self._roots is None:
            return _finite(local())
        triangles = self._ranks.stack(lambda: local().reshape(-1), width**2, self._dtype)
        stacked = triangles.view(-1, width)
        if self._roots is not None:
            residual = self._roots * self._point / self._unit
            stacked = torch.cat([stacked, torch.cat([self._roots.diag(), residual[:, None]], 1)])
        return _finite(_reduce(stacked))

    @cached_property
    def column_norms(self) -> Tensor:
        def update(lengths: Tensor, block: _Block) -> Tensor:
            matrix = block.rows.matrix
            parts = matrix.split(max(1, 2**16 // self._size)) if len(matrix) else ()
            return _as_one_row(torch.cat([lengths, *(norms(part, 0) for part in parts)]))

        def local() -> Tensor:
            return self._fold(update, self._zeros(0, self._size)).sum(0)

        lengths = self._ranks.stack(local, self._size, self._dtype)
        lengths = lengths if self._roots is None else torch.cat([lengths, self._roots[None]])
        return _finite(_as_one_row(lengths)[0])

    def normal_equations(self, scale: Tensor | None) -> tuple[Tensor, Tensor]:
        """JᵀJ and JᵀF / unit, with the columns of J divided by `scale`."""
        pulled = self._zeros(self._size)

        def part(block: _Block) -> Tensor:
            matrix = block.rows.matrix if scale is None else block.rows.matrix / scale
            pulled.addmv_(matrix.T, block.residual)
            return gram(matrix, self._blocks.deadline.check)

        matrix = self._sum(part, self._size, self._size)
        _finite(matrix.diagonal())
        slope = self._ranks.sum(lambda: pulled, self._size, self._dtype)
        if self._roots is not None:
            roots = self._roots if scale is None else self._roots / scale
            matrix.diagonal().addcmul_(roots, roots)
            slope = slope + roots * self._roots * self._point / self._unit
        return matrix, slope

    def observations(self) -> int:
        """The rows that are not masked out, as those are in which both F and J are 0."""

        def count(block: _Block) -> Tensor:
            return (block.rows.matrix.any(1) | (block.residual != 0)).sum()[None].to(self._dtype)

        return int(self._sum(count, 1))

    def image_square(self, u: Tensor) -> float | None:
        """‖Ju‖², if all ranks have kept their rows."""
        if self._rows * self._size > MAX_DENSE_ENTRIES:
            return None
        square = self._sum(lambda block: (block.rows.matrix @ u).square().sum()[None], 1)
        return float(square if self._roots is None else square + (self._roots * u).square().sum())

    def whole(self) -> tuple[Tensor, Tensor]:
        """All of J and of F / unit, on every rank."""
        matrix = self._stacked(lambda block: block.rows.matrix, self._size)
        _finite(matrix.sum())
        return matrix, self.residual()

    def residual(self) -> Tensor:
        """F / unit alone, in that order."""
        return self._stacked(lambda block: block.residual)

    def change(self, trial: Trial) -> Tensor:
        """The trial's residual less F, over unit, in the order of `whole`."""
        return self._stacked(lambda block: self._change(trial, block))

    def residual_of(self, trial: Trial) -> Tensor:
        """In that order too, and in no other unit."""
        return self._stacked(lambda block: self._residual_of(trial, block))

    def pulled_change(self, trial: Trial) -> Tensor:
        """Jᵀ times the trial's change of F."""
        if self._roots is None:
            return self._pulled_change(trial)
        move = self._basis.reduce(trial.point.to(self._dtype) - self._blocks.point) / self._unit
        return self._pulled_change(trial) + self._roots.square() * move

    def _pulled_change(self, trial: Trial) -> Tensor:
        if self._kept is not None:
            return self._sum(
                lambda block: self._change(trial, block) @ block.rows.matrix, self._size
            )

        def add(total: Tensor | None, graph: Graph, row: int) -> Tensor:
            new = self._trial_rows(trial, row - self._blocks.first_row, len(graph.residual))
            return graph.vjp((new - graph.residual) / self._unit) + (0 if total is None else total)

        def local() -> Tensor:
            total = self._blocks.fold(add)
            return self._zeros(self._size) if total is None else self._basis.reduce(total)

        self._counts.vjps += 1
        return self._ranks.sum(local, self._size, self._dtype)

    def _change(self, trial: Trial, block: _Block) -> Tensor:
        change = self._residual_of(trial, block) / self._unit - block.residual
        return change if block.active is None else change.where(block.active, 0)

    def _residual_of(self, trial: Trial, block: _Block) -> Tensor:
        rows = self._trial_rows(trial, block.start, len(block.residual))
        return rows[block.rows.order].to(self._dtype)

    def _trial_rows(self, trial: Trial, start: int, count: int) -> Tensor:
        """NaN if the trial has other rows, so that nothing comes of it on any rank."""
        if trial.residual is None or len(trial.residual) != sum(self._blocks.calls.rows):
            return self._blocks.point.new_full((count,), math.nan)
        return trial.residual[start : start + count]

    def _stacked(self, part: Callable[[_Block], Tensor], *width: int) -> Tensor:
        def place(whole: Tensor, block: _Block) -> Tensor:
            if len(block.residual) == self._rows:
                return part(block)
            whole = whole if whole.ndim else self._zeros(self._rows, *width)
            start = self._blocks.first_row + block.start
            whole[start : start + len(block.residual)] = part(block)
            return whole

        def local() -> Tensor:
            return self._fold(place, self._zeros()).expand(self._rows, *width).reshape(-1)

        entries = self._ranks.sum(local, self._rows * math.prod(width), self._dtype)
        return entries.view(self._rows, *width)


@dataclass(frozen=True)
class ScaledJacobian:
    """With its columns divided by a scale, as the solvers see it."""

    _dense: DenseJacobian
    _scale: Tensor | None

    def _over_scale(self, vectors: Tensor) -> Tensor:
        return vectors if self._scale is None else vectors / self._scale

    def hinges(self) -> Hinges | None:
        hinges = self._dense.hinges()
        return hinges and replace(hinges, matrix=self._over_scale(hinges.matrix))

    def piece(self, active: Tensor) -> "ScaledJacobian":
        return replace(self, _dense=self._dense.piece(active))

    def triangular_factor(self) -> tuple[Tensor, Tensor]:
        """R and QᵀF, where [J, F] = Q[R, QᵀF]."""
        triangle = self._dense.triangle
        return self._over_scale(triangle[:-1, :-1]), triangle[:-1, -1]

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        """JᵀJ and JᵀF."""
        return self._dense.normal_equations(self._scale)

    def image_square(self, u: Tensor) -> float | None:
        """‖Ju‖² from the dense rows, if they are at hand."""
        return self._dense.image_square(self._over_scale(u))

    def whole(self) -> tuple[Tensor, Tensor]:
        """J and F without the penalty, with their rows in some order."""
        matrix, residual = self._dense.whole()
        return self._over_scale(matrix), residual

    def residual_change(self, trial: Trial) -> Tensor:
        """The trial's residual less F, in that same order."""
        return self._dense.change(trial)

    def pulled_change(self, trial: Trial) -> Tensor:
        """Jᵀ times that change."""
        return self._over_scale(self._dense.pulled_change(trial))


def _as_one_row(lengths: Tensor) -> Tensor:
    return norms(lengths, 0) if len(lengths) > 1 else lengths


def _reduce(rows: Tensor) -> Tensor:
    return rows if len(rows) < rows.shape[1] else decomposed(torch.linalg.qr, rows, mode="r")[1]


def _finite(tensor: Tensor) -> Tensor:
    if not tensor.isfinite().all():
        raise nan_product_error()
    return tensor
