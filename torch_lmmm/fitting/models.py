"""The Gauss-Newton models of many fits. Changes of the loss are over ‖F‖², and steps over ‖F‖."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.noise_level import explained_loss, loss_variance
from ..numerics import norms, nudges
from ..tuning import TUNED
from . import sums
from .boxed import Boxed, pressing
from .family import Family, Residuals, differentiated
from .stacks import PerFit, column_lengths, factorise, reciprocals, transposed_times, which


@dataclass(frozen=True)
class Points(PerFit):
    fits: Tensor  # Their numbers in the family.
    x: Tensor
    lower: Tensor
    upper: Tensor
    sums: Tensor  # Rows, each of whose products with x is 1.

    def retracted(self, x: Tensor) -> Tensor:
        return sums.rescaled(x.clamp(self.lower, self.upper), self.sums)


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
        rows = sums.unit_rows(self.sums.sign() / scale) if len(self.sums) else self.sums
        return Boxed(triangle, self.pulled, damping, lower, upper, rows)

    def point_at(self, u: Tensor, scale: Tensor, problem: Boxed) -> Tensor:
        """Entries that reach a bound equal it exactly. fn never meets NaN."""
        x = (self.x + u * self.norm / scale).clamp(self.lower, self.upper)
        x = torch.where(u <= problem.lower, self.lower, self.upper.where(u >= problem.upper, x))
        x = sums.rescaled(x.where(u != 0, self.x), self.sums)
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
        slopes = sums.less_multipliers(self.gradient * self.columns, self.sums, self.x > 0)
        is_held = pressing(slopes, self.x, self.lower, self.upper)
        return norms(slopes.masked_fill(is_held, 0), 0)[0] * self.norm


def linearize(family: Family, points: Points, eps: float) -> tuple[Models, Tensor]:
    """The models, and what `factorise` has left of J."""
    matrix = differentiated(family.residuals(points.fits), points.x)
    lengths = column_lengths(matrix)
    if len(singular := which(lengths[-1].isfinite() & ~lengths.amax(0).isfinite())):
        part = points[singular]
        close_by = differentiated(family.residuals(part.fits, cuts=True), _nudged(part, eps))[:-1]
        matrix[:-1, :, singular], lengths[:-1, singular] = close_by, column_lengths(close_by)
    return _factorised(points, matrix, lengths, eps), matrix[:-1]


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
        noise += sums.ULPS * (transposed_times(triangle[:-1], triangle[-1]).abs() * digits).sum(0)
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
