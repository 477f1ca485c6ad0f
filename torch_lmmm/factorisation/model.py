"""The model of the loss in one factor of a product, while the other factor stands still.

Row i has the curvature wᵢA, where A is the other factor's Gram matrix. That is K-FAC with a
diagonal G, and for a complete matrix it is exactly this factor's block of JᵀJ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core import admm
from ..core.numerics import psd_eigh, typical
from ..projections.feasible import FeasibleSet
from .products import Part
from .tuning import TUNED


@dataclass(frozen=True)
class RowSet:
    """A set and an L1 penalty over a matrix, and whether they take each row, or column, alone."""

    # It takes each entry's length of step. Without those, it projects.
    proximal: Callable[[Tensor, Tensor | None], Tensor]
    by_row: bool = True
    by_column: bool = True
    bounds: tuple[Tensor, Tensor] | None = None  # If it is a box, and has no penalty.
    lasso_change: Callable[[Tensor, Tensor], Tensor | float] | None = None  # From rows and a move.

    @staticmethod
    def of(feasible: FeasibleSet, part: Part) -> "RowSet | None":
        bounds = None
        if feasible.bounds and not feasible.bounded.isdisjoint(part.members):
            lower, upper = (part.read(feasible.layout, bound) for bound in feasible.bounds)
            bounds = lower, upper
        constraints = {
            c.members[0]: c for c in feasible.constraints if c.members[0] in part.members
        }
        lassos = {m: feasible.lassos[m] for m in part.members if m in feasible.lassos}
        if not (constraints or lassos):
            return bounds and RowSet(lambda rows, _: rows.clamp(*bounds), bounds=bounds)
        dim = 1 if part.rank_dim is None else part.rank_dim

        def tensors(rows: Tensor) -> dict[int, Tensor]:
            """Views, in the order of each member's own entries."""
            return dict(
                zip(part.members, (t.movedim(1, dim) for t in part.split(rows)), strict=True)
            )

        def project(rows: Tensor) -> Tensor:
            rows = rows.clamp(*bounds) if bounds else rows.clone()
            for member, tensor in tensors(rows).items():
                if member in constraints:
                    tensor.copy_(constraints[member].project(tensor.flatten()).view(tensor.shape))
            return rows

        def proximal(rows: Tensor, lengths: Tensor | None) -> Tensor:
            if lengths is None or not lassos:
                return project(rows)
            is_early = any(lasso.projects_first for lasso in lassos.values())
            early, rows = tensors(project(rows) if is_early else rows), rows.clone()
            for member, lasso in lassos.items():
                tensor, length = tensors(rows)[member], tensors(lengths.expand_as(rows))[member]
                start = early[member] if lasso.projects_first else tensor
                tensor.copy_(start - lasso.shrinkage(start, length)[0])
            return project(rows)

        def change(rows: Tensor, move: Tensor) -> Tensor | float:
            return sum(
                lasso.change(tensors(rows)[m], tensors(move)[m]) for m, lasso in lassos.items()
            )

        own = None if part.rank_dim is None else constraints.get(part.index)
        by_row = not constraints or (
            own is not None and len(constraints) == 1 and own.splits_along(1 - dim)
        )
        by_column = own is None or own.splits_along(dim)
        for member, lasso in lassos.items():
            is_factor = member == part.index and part.rank_dim is not None
            by_row &= lasso.dims in ((), (dim,) if is_factor else ())
            by_column &= not (is_factor and dim in lasso.dims)
        return RowSet(proximal, by_row, by_column, lasso_change=change if lassos else None)

    def halved_around(self, point: Tensor) -> "RowSet":
        """The part of the set that is at most halfway from a point to its boundary."""

        def proximal(rows: Tensor, lengths: Tensor | None) -> Tensor:
            doubled = None if lengths is None else 2 * lengths
            return point.lerp(self.proximal(point.lerp(rows, 2), doubled), 0.5)

        return replace(self, proximal=proximal)

    def gradient_mapping(self, point: Tensor, gradient: Tensor, eta: Tensor) -> Tensor:
        if self.bounds is None:
            return eta * (point - self.proximal(point - gradient / eta, 1 / eta))
        # Clamping g itself loses no digits, however large η is.
        return gradient.clamp(eta * (point - self.bounds[1]), eta * (point - self.bounds[0]))


@dataclass(frozen=True)
class PlainStep:
    point: Tensor
    predicted_reduction: float
    multipliers: Tensor


def gram_matrix(factor: Tensor, weights: Tensor, with_ones: bool = False) -> Tensor:
    """The mean of hhᵀ over a factor's rows h, each counted by its weight. A bias meets a 1."""
    rows, rank = torch.nn.functional.pad(factor, (0, int(with_ones)), value=1.0), factor.shape[1]
    gram = rows.T @ (rows * (weights / weights.sum()))
    squares = gram.diagonal()[:rank]
    squares += TUNED.gram_ridge * squares.mean()
    return gram


class FactorModel:
    """m(s) = g·s + ½ Σ wᵢ sᵢᵀAsᵢ + ½ Σ cₖ sᵢₖ², where g includes each column's penalty cₖ."""

    def __init__(
        self, point: Tensor, gradient: Tensor, gram: Tensor, penalty: Tensor, set: RowSet | None
    ) -> None:
        self._point, self._gradient, self._gram = point, gradient, gram
        self._penalty, self._set, self.is_constrained = penalty, set, set is not None
        # Scaling a set's independent parts leaves its projection as it is.
        diagonal = gram.diagonal()
        is_tied = set is not None and not set.by_column
        self._columns = diagonal.mean().expand_as(diagonal) if is_tied else diagonal
        roots = self._columns.sqrt()
        values, vectors = psd_eigh(gram / roots / roots[:, None])
        self._values = values.clamp(min=torch.finfo(values.dtype).eps)
        self._basis = vectors / roots[:, None]

    def project(self, rows: Tensor) -> Tensor:
        return self._set.proximal(rows, None) if self._set else rows

    def empties_a_column(self, rows: Tensor) -> bool:
        return bool((self._point.any(0) & ~self.project(rows).any(0)).any())

    def curvature_ratios(self, point: Tensor, gradient: Tensor, weights: Tensor) -> Tensor:
        """Each row's true curvature over the model's, on the way to a point with this gradient."""
        move = point - self._point
        change = (gradient - self._gradient).addcmul_(move, -self._penalty)
        true, modelled = ((v * move).sum(1, keepdim=True) for v in (change, move @ self._gram))
        modelled *= weights
        faint = TUNED.faint_row * typical(modelled)
        return ((true + faint) / (modelled + faint)).nan_to_num(math.inf)

    def step(self, weights: Tensor, multipliers: Tensor | None) -> PlainStep:
        """A feasible step that gains at least as much as a projected gradient step does."""
        if (row_set := self._set) is None:
            # In this basis, A is the identity and the penalty is diagonal.
            white = self._basis * self._values.rsqrt()
            shifts, rotation = psd_eigh(white.T @ (white * self._penalty[:, None]))
            move = _solved(-self._gradient, white @ rotation, weights + shifts)
            reduction = float(self._reduction(move, weights))
            return PlainStep(self._point + move, reduction, move.new_zeros(1))
        rows = weights if row_set.by_row else weights.mean()
        scale = rows * self._columns
        middle = typical(self._values)  # ADMM is fastest with ρ in the middle of the spectrum.
        rho, spectrum = middle * scale, weights * self._values + middle * rows

        def project(move: Tensor, curvature: Tensor = rho) -> Tensor:
            shrunk = curvature / (curvature + self._penalty)
            lengths = shrunk / curvature if row_set.lasso_change else None
            return row_set.proximal(self._point.addcmul(move, shrunk), lengths).sub_(self._point)

        move, multipliers = admm.iterate(
            torch.zeros_like(self._point),
            torch.zeros_like(self._point) if multipliers is None else multipliers / rho,
            lambda v: _solved(v.mul_(rho).sub_(self._gradient), self._basis, spectrum),
            project,
            TUNED.factor_admm_iterations,
        )
        eta = scale * (self._values[-1] * (weights / rows).max())
        fallback = project(-self._gradient / eta, eta)
        reductions = torch.stack([self._reduction(s, weights) for s in (move, fallback)])
        own, least = reductions.nan_to_num(-math.inf, -math.inf).tolist()
        point = self._point + (move if own >= least else fallback)
        return PlainStep(point, max(own, least), (multipliers * rho).nan_to_num(0, 0, 0))

    def _reduction(self, move: Tensor, weights: Tensor) -> Tensor:
        bend = (move @ self._gram).mul_(weights).addcmul_(move, self._penalty)
        reduction = -self._gradient.add(bend, alpha=0.5).mul_(move).sum()
        change = self._set and self._set.lasso_change
        return reduction - change(self._point, move) if change else reduction


def _solved(rows: Tensor, basis: Tensor, spectrum: Tensor) -> Tensor:
    return (rows @ basis).div_(spectrum) @ basis.T
