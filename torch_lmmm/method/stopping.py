"""When a point may be called a solution."""

import math

import torch
from torch import Tensor

from ..model.linearization import Linearization, Need
from ..model.quadratic import QuadraticModel
from ..numerics import noise, norm
from .scaling import column_norms, pooled

_MAX_DOUBLINGS = 40
_BLUR_ULPS = 1000  # A shorter probe step would measure the projection's rounding, not the slope.
# A gain within so many times the rounding noise is no objection. The estimate of the noise misses
# large constants within the closure, so a tiny share of the loss passes up to the second factor.
_NOISE_ALLOWANCES = 30, 1e4


def stationarity(
    linearization: Linearization, model: QuadraticModel, curvature: float, tol: float | None
) -> float:
    """The norm of the gradient mapping, with an η that Lemma 3 accepts if it is within `tol`.

    The norm grows with η, so η starts as large as rounding allows. For a set that is not a box, it
    then rises until the gradient changes by at most η times the step (Appendix A.5).
    """
    slope = model.stationarity(curvature)
    if tol is None or slope > tol:
        return slope
    if model.set.is_box:
        # Here the limit η → ∞, which is the paper's Definition 1, can be computed exactly.
        return model.stationarity(math.inf)
    blur = _BLUR_ULPS * linearization.layout.eps * norm(model.steps.origin)
    widest = 1.0 if model.steps.scale is None else float(model.steps.scale.max())
    if blur:
        curvature = max(
            curvature, min(tol / model.steps.unit / widest / blur, curvature / model.eps**2)
        )
    for _ in range(_MAX_DOUBLINGS):
        slope = model.stationarity(curvature)
        if slope > tol or _bounds_slope(linearization, model, curvature):
            return slope
        curvature *= 2
    return math.inf


def _bounds_slope(linearization: Linearization, model: QuadraticModel, curvature: float) -> bool:
    """Inequality (67) of the paper."""
    steps = model.steps
    point = steps.point_at(steps.project(model.gradient / -curvature))
    moved = norm(steps.from_parameters(point - model.point))
    if moved <= linearization.layout.eps * norm(steps.origin):
        return True
    change = linearization.gradient_elsewhere(point) - linearization.gradient
    return norm(change if steps.scale is None else change / steps.scale) <= curvature * moved


def objection(linearization: Linearization, is_dense: bool) -> str | None:
    """Why a point at which no step is accepted is not a solution, or None if it is one.

    The test is free of units and of the damping: with every column of J scaled to length 1,
    the best projected gradient step must promise no more than rounding could hide.
    """
    if not linearization.norm:
        return None
    by_entry = is_dense or linearization.has_unlike_scales
    columns, sets = column_norms(linearization, by_entry), linearization.feasible.constraints
    spans = linearization.layout.spans if linearization.is_network else []
    spans = spans + [entry.span for entry in sets if not by_entry]
    scale, bold_scale = (pooled(columns, linearization, spans, wary) for wary in (True, False))
    model = QuadraticModel(linearization, scale, by_entry)
    move, slope, length, gain = _best_gradient_step(model)
    allowance = _allowance(linearization.rounding_noise, model.loss, model.eps)
    if not gain <= allowance and not _curves_upward(
        linearization, model, move, allowance / slope, allowance
    ):
        return (
            f"the gradient still promises {gain / model.loss:.2g} of the loss, and rounding "
            f"explains only {allowance / model.loss:.2g}. The residual may have a kink, a jump or "
            "a wrong derivative here, or need float64"
        )
    # A faint column may be noise, or belong to an entry that is merely tiny. A trial tells which.
    if not torch.equal(scale, bold_scale):
        bold = QuadraticModel(linearization, bold_scale, by_entry)
        move, _, length, gain = _best_gradient_step(bold)
        points = (bold.steps.point_at(share * length * move) for share in (1, 0.1, 0.01))
        if gain > allowance and any(linearization.try_point(x).change < -allowance for x in points):
            return "the loss still falls along entries that are tiny. Start them at 0, or larger"
    return _blind_spot(linearization, columns == 0, allowance)


def _best_gradient_step(model: QuadraticModel) -> tuple[Tensor, float, float, float]:
    """Its direction, the slope down it, its length, and its gain."""
    move = model.steps.outer_projection(-model.gradient)
    terms = [-model.gradient.dot(move), model.curvature(move, Need.NO).value]
    slope, bend = torch.stack(terms).tolist()
    length = min(max(slope / bend, 0.0), 1.0) if bend > 0 else 1.0
    return move, slope, length, length * (slope - 0.5 * length * bend)


def _allowance(noise_level: float, loss: float, eps: float) -> float:
    if not noise_level:
        return 10 * eps * loss
    least, most = (factor * noise_level for factor in _NOISE_ALLOWANCES)
    return max(least, min(most, 0.1 * math.sqrt(eps) * loss), eps**2 * loss)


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
    return 0.5 * allowance <= near and 3 * near <= far < math.inf


def _blind_spot(linearization: Linearization, flat: Tensor, allowance: float) -> str | None:
    """Find entries whose derivative is zero, yet along which the loss falls at first order."""
    if not flat.any():
        return None
    start, layout = linearization.point, linearization.layout
    size = torch.where(start == 0, 1.0, start.abs())
    nudge = linearization.eps ** (1 / 3) * size * flat * noise(start, seed=11)

    def change(factor: float) -> float:
        point = linearization.feasible.project(start + factor * nudge)
        return linearization.try_point(layout.representable(point)).change

    for sign in (1, -1):
        if (far := change(sign)) < -allowance and far / 2 < change(sign / 4) < far / 8:
            return (
                f"the loss falls along entries of {layout.name(flat)} whose derivative is "
                "zero. Look for detach(), .item() or NumPy in the closure, or start elsewhere"
            )
    return None
