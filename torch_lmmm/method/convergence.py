"""Whether a point at which no step is accepted is a solution. No test here depends on units."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..autodiff.blocks import Trial
from ..model.linearization import Linearization, Need
from ..model.quadratic import QuadraticModel
from ..numerics import nudges
from ..tuning import TUNED
from .scaling import column_norms, pooled
from .undamped import examine


@dataclass(frozen=True)
class Check:
    reason: str | None = None  # Why the point is no solution.
    lower: Trial | None = None  # A visibly lower point, if that is why.


def check_convergence(linearization: Linearization, is_dense: bool, is_thorough: bool) -> Check:
    """Unless it `is_thorough`, it can only show that the point is no solution."""
    if reason := _gradient_check(linearization, is_dense):
        return Check(reason)
    return _undamped_check(linearization, is_dense) if is_thorough else Check()


def _gradient_check(linearization: Linearization, is_dense: bool) -> str | None:
    """The cheap test: with J's columns scaled to length 1, a gradient step must promise nothing."""
    if _is_exact(linearization):
        return None
    by_entry = is_dense or linearization.has_unlike_scales
    columns, sets = column_norms(linearization, by_entry), linearization.feasible.constraints
    spans = linearization.layout.spans if linearization.is_network else []
    spans = spans + [entry.span for entry in sets if not by_entry]
    scale, unguarded_scale = (pooled(columns, linearization, spans, wary) for wary in (True, False))
    model = QuadraticModel(linearization, scale, by_entry)
    move, slope, length, reduction = _best_gradient_step(model)
    allowance = _allowance(linearization, TUNED.predicted_noises)
    if not reduction <= allowance and not _curves_upward(
        linearization, model, move, allowance / slope, allowance
    ):
        return (
            f"the gradient still promises {reduction / model.loss:.2g} of the loss, and rounding "
            f"explains only {allowance / model.loss:.2g}. The residual may have a kink, a jump, a "
            "plateau or a wrong derivative here, or need float64"
        )
    # A faint column may be noise, or belong to an entry that is merely tiny. A trial tells which.
    if not torch.equal(scale, unguarded_scale):
        unguarded = QuadraticModel(linearization, unguarded_scale, by_entry)
        move, _, length, reduction = _best_gradient_step(unguarded)
        points = (unguarded.steps.point_at(share * length * move) for share in (1, 0.1, 0.01))
        if reduction > allowance and any(
            linearization.try_point(x).change < -allowance for x in points
        ):
            return "the loss still falls along entries that are tiny. Start them at 0, or larger"
    return _blind_spot(linearization, columns == 0, allowance)


def _undamped_check(linearization: Linearization, is_dense: bool) -> Check:
    """For a point that passed the cheap test, which proves little if J is ill-conditioned."""
    if name := linearization.feasible.left_behind(linearization.point):
        return Check(f"the set of {name} has moved. It must not depend on trained parameters")
    allowance = _allowance(linearization, TUNED.proven_noises)
    if _is_exact(linearization) or linearization.loss <= allowance:
        return Check()
    finding = examine(linearization, is_dense, allowance)
    if isinstance(finding, Trial):
        share = -finding.change / linearization.loss
        return Check(f"an undamped step lowers the loss by a share of {share:.2g}", finding)
    # Projections round too, and stop an iteration short of F = 0. In float64 that is no doubt.
    is_double = linearization.eps < torch.finfo(torch.float32).eps
    if finding or (
        is_double
        and linearization.rounding.loose_floor >= TUNED.explained_share * linearization.loss
    ):
        return Check()
    return Check(
        "the problem is too ill-conditioned to rule out a lower loss close by. Use float64, give "
        "the entries of each set like units, or pass a tol"
    )


def _is_exact(linearization: Linearization) -> bool:
    """Whether a few last digits of the parameters account for the whole residual."""
    return (
        not linearization.norm
        or linearization.rounding.floor >= TUNED.explained_share * linearization.loss
    )


def _best_gradient_step(model: QuadraticModel) -> tuple[Tensor, float, float, float]:
    """Its direction, the slope down it, its length, and its gain."""
    move = model.steps.outer_projection(-model.gradient)
    terms = [-model.gradient.dot(move), model.curvature(move, Need.NO).value]
    slope, bend = torch.stack(terms).tolist()
    length = min(max(slope / bend, 0.0), 1.0) if bend > 0 else 1.0
    return move, slope, length, length * (slope - 0.5 * length * bend)


def _allowance(linearization: Linearization, noises: float) -> float:
    """The gain that rounding can explain."""
    loss, eps, rounding = linearization.loss, linearization.eps, linearization.rounding
    if not rounding.noise:
        return 10 * eps * loss
    # A set's boundary is rounded too, and all its entries may err to the same side.
    terms = (linearization.gradient * (linearization.point / linearization.unit)).abs()
    terms_on_sets = sum(
        float(terms[entry.span].sum()) for entry in linearization.feasible.constraints
    )
    level = rounding.noise + linearization.layout.eps * terms_on_sets / noises
    slight = min(TUNED.unseen_noises * level, TUNED.slight_share * math.sqrt(eps) * loss)
    return max(
        noises * level + min(rounding.floor, 0.5 * rounding.wobble**2), slight, eps**2 * loss
    )


def _curves_upward(
    linearization: Linearization,
    model: QuadraticModel,
    move: Tensor,
    length: float,
    allowance: float,
) -> bool:
    """Whether curvature that Gauss-Newton omits makes this a minimum, as for r = x² + 1 at 0.

    A kink or a wrong derivative makes the loss rise in proportion to the step; this rises faster.
    """
    if not 0 < length < math.inf:
        return False
    points = (model.steps.point_at(factor * length * move) for factor in (0.5, 1))
    near, far = (linearization.try_point(point).change for point in points)
    return rises_as_a_square(near, far, allowance)


def rises_as_a_square(near: Any, far: Any, allowance: Any) -> Any:
    """From the loss's changes after half a step and a whole one, as floats or as tensors."""
    return (0.5 * allowance <= near) & (3 * near <= far) & (far < math.inf)


def _blind_spot(linearization: Linearization, flat: Tensor, allowance: float) -> str | None:
    """Find entries whose derivative is zero, yet along which the loss falls at first order."""
    if not flat.any():
        return None
    start, layout = linearization.point, linearization.layout
    nudge = nudges(start, linearization.eps ** (1 / 3)) * flat

    def change(factor: float) -> float:
        point = linearization.feasible.retract(start + factor * nudge)
        return linearization.try_point(point).change

    for sign in (1, -1):
        if (far := change(sign)) < -allowance and far / 2 < change(sign / 4) < far / 8:
            return (
                f"the loss falls along entries of {layout.name(flat)} whose derivative is "
                "zero. Look for detach(), .item() or NumPy in the closure, or start elsewhere"
            )
    return None
