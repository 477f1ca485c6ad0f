"""The norm of the gradient mapping, as `tol` needs it."""

import math

from ..model.linearization import Linearization
from ..model.quadratic import QuadraticModel
from ..numerics import norm
from ..tuning import TUNED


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
    shortest = TUNED.shortest_probe_ulps * linearization.layout.eps * norm(model.steps.origin)
    widest = 1.0 if model.steps.scale is None else float(model.steps.scale.max())
    if shortest:
        curvature = max(
            curvature, min(tol / model.steps.unit / widest / shortest, curvature / model.eps**2)
        )
    for _ in range(TUNED.max_doublings):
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
