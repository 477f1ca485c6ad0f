"""The convergence check: whether a point at which no step is accepted is a solution."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..autodiff.blocks import Trial
from ..model.linearization import Linearization, Need
from ..model.quadratic import QuadraticModel
from ..numerics import nudges
from ..tuning import TUNED
from . import criteria
from .scaling import column_norms, pooled
from .undamped import examine


@dataclass(frozen=True)
class Check:
    reason: str | None = None  # Why the point is no solution.
    lower: Trial | None = None  # A visibly lower point, if that is why.


def check_convergence(linearization: Linearization, is_dense: bool, is_thorough: bool) -> Check:
    """Unless it `is_thorough`, it can only show that the point is no solution."""
    nearly_all = TUNED.explained_share * linearization.loss
    is_exact = not linearization.norm or linearization.noise_level.explained_by_few >= nearly_all
    if not is_exact and (reason := _gradient_check(linearization, is_dense)):
        return Check(reason)
    if is_thorough and (name := linearization.feasible.left_behind(linearization.point)):
        return Check(f"the set of {name} has moved. It must not depend on trained parameters")
    if is_exact or not is_thorough:
        return Check()
    check = _undamped_check(linearization, is_dense)
    return check if check.reason else Check(_kink_check(linearization))


def _gradient_check(linearization: Linearization, is_dense: bool) -> str | None:
    """With J's columns scaled to length 1, a gradient step must predict no reduction."""
    by_entry = is_dense or linearization.has_unlike_scales
    columns, sets = column_norms(linearization, by_entry), linearization.feasible.constraints
    spans = linearization.layout.spans if linearization.is_network else []
    spans = spans + [entry.span for entry in sets if not by_entry]
    scale, unguarded = (pooled(columns, linearization, spans, wary) for wary in (True, False))
    allowed = _allowance(linearization, TUNED.predicted_noises)
    step = _GradientStep(linearization, scale, by_entry)
    if not (
        step.reduction <= allowed
        or criteria.is_minimum_by_curvature(step.change_at, step.slope, allowed)
    ):
        return (
            f"the gradient still predicts a reduction by {step.reduction / linearization.loss:.2g} "
            f"of the loss, and rounding explains only {allowed / linearization.loss:.2g}. The "
            "residual may have a kink, a jump, a plateau or a wrong derivative here, or need "
            "float64"
        )
    # A faint column may be noise, or belong to an entry that is merely tiny. A trial tells which.
    if not torch.equal(scale, unguarded):
        step = _GradientStep(linearization, unguarded, by_entry)
        changes = (step.change_at(share * step.length) for share in (1, 0.1, 0.01))
        if step.reduction > allowed and any(change < -allowed for change in changes):
            return "the loss still falls along entries that are tiny. Start them at 0, or larger"

    def change_at(share: float) -> float:
        point = linearization.point + nudges(linearization.point, share) * (columns == 0)
        return linearization.try_point(linearization.feasible.retract(point)).change

    if not columns.all() and criteria.falls_without_slope(change_at, allowed, linearization.eps):
        return (
            f"the loss falls along entries of {linearization.layout.name(columns == 0)} whose "
            "derivative is zero. If this is a saddle or a maximum, start elsewhere. Otherwise look "
            "for detach(), .item() or NumPy in the closure"
        )
    return None


def _undamped_check(linearization: Linearization, is_dense: bool) -> Check:
    """The gradient alone proves little if J is ill-conditioned."""
    allowed = _allowance(linearization, TUNED.proven_noises)
    finding = linearization.loss <= allowed or examine(linearization, is_dense, allowed)
    if isinstance(finding, Trial):
        share = -finding.change / linearization.loss
        return Check(f"an undamped step lowers the loss by a share of {share:.2g}", finding)
    # Projections round too, and stop an iteration short of F = 0. In float64 that is no doubt.
    is_double = linearization.eps < torch.finfo(torch.float32).eps
    explained = linearization.noise_level.explained_by_many / linearization.loss
    if finding or (is_double and explained >= TUNED.explained_share):
        return Check()
    return Check(
        "the problem is too ill-conditioned to rule out a lower loss close by. Use float64, give "
        "the entries of each set like units, or pass a tol"
    )


def _kink_check(at: Linearization) -> str | None:
    lower, upper = at.feasible.bounds or (-math.inf, math.inf)
    is_free = (lower < at.point) & (at.point < upper) & (at.point != 0)
    move = at.feasible.retract(at.point + nudges(at.point, at.eps**0.5) * is_free) - at.point
    rise = 0.5 * float(at.curvature(move / at.unit, Need.NO).value)

    def change_at(share: float) -> float:
        return at.try_point(at.feasible.retract(at.point + share * move), is_probe=True).change

    is_visible = rise > TUNED.overstatement * _allowance(at, TUNED.proven_noises)
    if not (is_visible and criteria.lies_on_kink(change_at, rise, at.noise_level.loss, at.loss)):
        return None
    return (
        "the point lies on a kink of the loss, where a lower loss close by cannot be ruled out. "
        "For absolute errors, use losses.quantile or losses.huber"
    )


class _GradientStep:
    """The projected gradient, the slope down it, and the model's best step along it."""

    def __init__(self, linearization: Linearization, scale: Tensor, by_entry: bool) -> None:
        model = QuadraticModel(linearization, scale, by_entry)
        self._linearization, self._steps = linearization, model.steps
        self._move = move = model.steps.outer_projection(-model.gradient)
        terms = [-model.gradient.dot(move), model.curvature(move, Need.NO).value]
        self.slope, bend = torch.stack(terms).tolist()
        self.length = min(max(self.slope / bend, 0.0), 1.0) if bend > 0 else 1.0
        self.reduction = self.length * (self.slope - 0.5 * self.length * bend)

    def change_at(self, length: float) -> float:
        move = (length * self._move).nan_to_num(0, 0, 0)
        return self._linearization.try_point(self._steps.point_at(move)).change


def _allowance(linearization: Linearization, noises: float) -> float:
    loss, eps, noise = linearization.loss, linearization.eps, linearization.noise_level
    if not noise.loss:
        return 10 * eps * loss
    # A set's boundary is rounded too, and all its entries may err to the same side.
    terms = (linearization.gradient * (linearization.point / linearization.unit)).abs()
    on_sets = sum(float(terms[entry.span].sum()) for entry in linearization.feasible.constraints)
    level = noise.loss + linearization.layout.eps * on_sets / noises
    return criteria.allowance(noises, level, noise.explained, loss, eps)
