"""Each fit of a batch, from its start through its linear model to its answer."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.numerics import norms, nudges
from ...core.statuses import Status
from ...lm.model.linearization import explained_loss, loss_variance
from ...lm.tuning import TUNED
from ...projections.balls import onto_simplex
from ...projections.base import ConvexSet
from ...projections.feasible import check_applies
from ..family import Family, Residuals, differentiated
from . import stacks
from .boxed import Boxed, pressing
from .stacks import PerFit, column_lengths, factorise, reciprocals, transposed_times, which

# The Gauss-Newton models of many fits. Changes of the loss are over ‖F‖², and steps over ‖F‖.


@dataclass(frozen=True)
class Points(PerFit):
    fits: Tensor  # Their numbers in the family.
    x: Tensor
    lower: Tensor
    upper: Tensor
    sums: Tensor  # Rows, each of whose products with x is 1.

    def retracted(self, x: Tensor) -> Tensor:
        return stacks.rescaled(x.clamp(self.lower, self.upper), self.sums)


@dataclass(frozen=True)
class Models(Points):
    """J = Q·R·diag(columns), and c = QᵀF / ‖F‖."""

    residual: Tensor  # F / ‖F‖.
    norm: Tensor
    columns: Tensor
    triangle: Tensor
    pulled: Tensor  # c.
    observations: Tensor  # How many rows are not masked out.
    noise: Tensor  # How far rounding can move the loss.
    explained: Tensor  # The part of the loss that the last digits of x account for.

    @property
    def is_finite(self) -> Tensor:
        return self.norm.isfinite() & self.columns.isfinite().all(0)

    @property
    def lengths(self) -> Tensor:
        """Those of the columns, as a scale."""
        return (effects := self.effects).where(effects > 0, 1)

    @property
    def effects(self) -> Tensor:
        """How much each entry moves F. Within a sum, even one with no column moves the others."""
        if not len(self.sums):
            return self.columns
        return self.columns.maximum(torch.finfo(self.x.dtype).eps ** 0.5 * self.columns.amax(0))

    @property
    def gradient(self) -> Tensor:
        """JᵀF / ‖F‖, over the columns' lengths."""
        return transposed_times(self.triangle, self.pulled)

    def damped(self, scale: Tensor, damping: Tensor) -> Boxed:
        """The subproblem in u = scale·move / ‖F‖."""
        lower, upper = ((b - self.x) * scale / self.norm for b in (self.lower, self.upper))
        triangle = self.triangle * (self.columns / scale)[:, None]
        rows = stacks.unit_rows(self.sums.sign() / scale) if len(self.sums) else self.sums
        return Boxed(triangle, self.pulled, damping, lower, upper, rows)

    def point_at(self, u: Tensor, scale: Tensor, problem: Boxed) -> Tensor:
        """Entries that reach a bound equal it exactly. fn never meets NaN."""
        x = (self.x + u * self.norm / scale).clamp(self.lower, self.upper)
        x = torch.where(u <= problem.lower, self.lower, self.upper.where(u >= problem.upper, x))
        x = stacks.rescaled(x.where(u != 0, self.x), self.sums)
        return x.where(x.isfinite().all(0), self.x)

    def compare(self, residuals: Residuals, x: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of the loss and of F. The former from the latter, as two sums cancel."""
        difference = torch.empty_like(self.residual)
        torch.div(residuals(x).T, self.norm, out=difference).sub_(self.residual)
        return (difference * self.residual.add(difference, alpha=0.5)).sum(0), difference

    def noise_of(self, x: Tensor, eps: float) -> Tensor:
        """At most how much more rounding the loss has at another point."""
        return eps * (self.columns * (x - self.x).abs()).sum(0) / self.norm

    @property
    def stationarity(self) -> Tensor:
        """The norm of the gradient mapping, in the user's units."""
        slopes = stacks.less_multipliers(self.gradient * self.columns, self.sums, self.x > 0)
        is_held = pressing(slopes, self.x, self.lower, self.upper)
        return norms(slopes.masked_fill(is_held, 0), 0)[0] * self.norm


def linearize(family: Family, points: Points, eps: float) -> tuple[Models, Tensor]:
    """The models, and what `factorise` has left of J."""
    matrix, lengths = jacobians(family, points, eps)
    return _factorised(points, matrix, lengths, eps), matrix[:-1]


def jacobians(family: Family, points: Points, eps: float) -> tuple[Tensor, Tensor]:
    """[J, F], and the lengths of its columns."""
    matrix = differentiated(family.residuals(points.fits), points.x)
    lengths = column_lengths(matrix)
    if len(singular := which(lengths[-1].isfinite() & ~lengths.amax(0).isfinite())):
        part = points[singular]
        close_by = differentiated(family.residuals(part.fits, cuts=True), _nudged(part, eps))[:-1]
        matrix[:-1, :, singular], lengths[:-1, singular] = close_by, column_lengths(close_by)
    return matrix, lengths


def _factorised(points: Points, matrix: Tensor, lengths: Tensor, eps: float) -> Models:
    """From [J, F], which it overwrites."""
    inverses = reciprocals(lengths)
    matrix *= inverses[:, None]
    moved, size = torch.zeros_like(matrix[0]), torch.empty_like(matrix[0])
    digits = eps * points.x.abs() * lengths[:-1] * inverses[-1]
    digits.clamp_(min=eps**2)  # So only rows in which J is 0 stay put.
    for column, digit in zip(matrix, digits, strict=False):
        moved.addcmul_(torch.abs(column, out=size), digit)
    residual, size = matrix[-1].clone(), torch.abs(matrix[-1], out=size)
    triangle = factorise(matrix, TUNED.column_ulps * eps)
    noise = loss_variance(size, moved, eps).sqrt_()
    if len(points.sums):  # A sum is rounded too, and the loss has a slope across it.
        noise += stacks.ULPS * (transposed_times(triangle[:-1], triangle[-1]).abs() * digits).sum(0)
    return Models(
        *(points.fits, points.x, points.lower, points.upper, points.sums),
        residual=residual,
        norm=lengths[-1],
        columns=lengths[:-1],
        triangle=triangle[:-1],
        pulled=triangle[-1],
        observations=moved.add(size).sign_().sum(0),
        noise=TUNED.noise_margin * noise,
        explained=explained_loss(size, moved),
    )


def _nudged(points: Points, eps: float) -> Tensor:
    """Where a derivative is infinite, as for √x at 0, J comes from a few last digits away."""
    nudge = nudges(points.x, 4 * eps)
    x = points.x + nudge
    return x.where((points.lower <= x) & (x <= points.upper), points.x - nudge)


# The sets that a batch accepts, and its first feasible points.


def starting_points(family: Family, projection: ConvexSet) -> Points:
    """A box's bounds broadcast against all fits. A simplex applies to each fit's own x."""
    x, like = family.start, family.start.new_empty(()).expand(family.count, *family.shape)
    fits, one = torch.arange(family.count, device=x.device), x.new_empty(family.shape)
    try:
        bounds = projection._bounds(like)
    except RuntimeError:  # They do not broadcast, which the set can say better.
        check_applies(projection, like, "the stack of all fits' x")
        raise
    if bounds is not None:
        lower, upper = map(family.columns, bounds)
        return Points(fits, x, lower, upper, x.new_empty(0, *x.shape))
    check_applies(projection, one, "one fit's x")
    if (simplices := projection._simplices(one)) is None:
        raise ValueError(
            f"With in_dims, projection must be Box, NonNegative or Simplex, got {projection!r}. "
            "For other sets, call least_squares on each fit, without in_dims."
        )
    places, total = simplices[0].to(x.device), simplices[1]
    lower, upper = (x.new_full((), b).expand_as(x) for b in (0, math.inf if total else 0))
    rows = x.new_zeros(len(places), family.size).scatter_(1, places, 1 / (total or 1))
    x = x.index_put((places,), onto_simplex(x.T[:, places], total).permute(1, 2, 0))
    return Points(fits, x, lower, upper, rows[: None if total else 0, :, None].expand(-1, *x.shape))


# What a batch keeps of each fit that has ended.

CONVERGED, STALLED, MAX_STEPS, NOT_FINITE, GOING = range(5)
STATUSES: tuple[Status, ...] = "converged", "stalled", "max_steps", "not_finite"


@dataclass(frozen=True)
class Answers(PerFit):
    x: Tensor
    norm: Tensor
    status: Tensor
    steps: Tensor
    observations: Tensor
    factor: Tensor  # R of J = QR.
    is_free: Tensor
    is_pressed: Tensor  # Whether an entry that equal bounds do not fix is on a bound.

    @staticmethod
    def empty(like: Tensor) -> "Answers":
        size, count = like.shape
        return Answers(
            x=like.new_empty(size, count),
            norm=like.new_empty(count),
            status=like.new_empty(count, dtype=torch.int8),
            steps=like.new_empty(count, dtype=torch.int64),
            observations=like.new_empty(count),
            factor=like.new_empty(size, size, count),
            is_free=like.new_empty(size, count, dtype=torch.bool),
            is_pressed=like.new_empty(count, dtype=torch.bool),
        )

    @property
    def success(self) -> Tensor:
        return self.status == CONVERGED

    def record(self, models: Models, status: Tensor, steps: Tensor) -> None:
        """Keep those of a pool's fits that have ended."""
        if len(ended := which(status != GOING)):
            at = models[ended]
            is_free = (at.lower < at.x) & (at.x < at.upper)
            self[at.fits] = Answers(
                x=at.x,
                norm=at.norm,
                status=status[ended].to(torch.int8),
                steps=steps[ended],
                observations=at.observations,
                factor=at.triangle * at.columns[:, None],
                is_free=is_free,
                is_pressed=(~is_free & (at.lower < at.upper)).any(0),
            )
