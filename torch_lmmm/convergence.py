"""When a point may be called a solution."""

import math

import torch
from torch import Tensor

from .linearization.objective import Linearization, Need
from .numerics import noise, norm
from .solvers.model import QuadraticModel
from .solvers.scaling import column_norms, pooled
from .state import State

_MAX_DOUBLINGS = 40


def certified_stationarity(model: QuadraticModel, curvature: float, tol: float) -> float:
    """The norm of the gradient mapping, with an η that Lemma 3 accepts if it is within `tol`.

    The norm grows with η, so η starts as large as rounding allows. For a set that is not a box, it
    then rises until the gradient changes by at most η times the step (Appendix A.5).
    """
    here = model.here
    if (stationarity := model.stationarity(curvature)) > tol:
        return stationarity
    if model.feasible.is_box:
        # Here the limit η → ∞, which is the paper's Definition 1, can be computed exactly.
        return model.stationarity(math.inf)
    blur = 1000 * here.layout.eps * norm(model.from_parameters(here.point))
    widest = 1.0 if model.scale is None else float(model.scale.max())
    if blur:
        curvature = max(curvature, min(tol / here.unit / widest / blur, curvature / here.eps**2))
    for _ in range(_MAX_DOUBLINGS):
        if (stationarity := model.stationarity(curvature)) > tol or _bounds_slope(model, curvature):
            return stationarity
        curvature *= 2
    return math.inf


def _bounds_slope(model: QuadraticModel, curvature: float) -> bool:
    """Inequality (67) of the paper."""
    here = model.here
    point = model.point_at(model.project(model.gradient / -curvature))
    moved = norm(model.from_parameters(point - here.point))
    if moved <= here.layout.eps * norm(model.from_parameters(here.point)):
        return True
    change = here.gradient_elsewhere(point) - here.gradient
    return norm(change if model.scale is None else change / model.scale) <= curvature * moved


def objection(here: Linearization, state: State) -> str | None:
    """Why a point at which no step is accepted is not a solution, or None if it is one.

    The test is free of units and of the damping: with every column of J scaled to length 1,
    the best projected gradient step must promise no more than rounding could hide.
    """
    if not here.norm:
        return None
    columns = column_norms(here, state)
    model = QuadraticModel(here, pooled(columns, here, by_tensor=here.is_network))
    move = model.project(-model.gradient)
    terms = [-model.gradient.dot(move), model.curvature(move, Need.NO).value]
    slope, bend = torch.stack(terms).tolist()
    length = min(max(slope / bend, 0.0), 1.0) if bend > 0 else 1.0
    gain = length * (slope - 0.5 * length * bend)
    # The estimate of the noise misses large constants within the closure, hence the allowance.
    noise_level = here.rounding_noise
    allowance = max(30 * noise_level, min(1e4 * noise_level, 0.1 * math.sqrt(here.eps) * here.loss))
    allowance = (
        max(allowance, here.eps**2 * here.loss) if noise_level else 10 * here.eps * here.loss
    )
    if not gain <= allowance and not _curves_upward(model, move, allowance / slope, allowance):
        return (
            f"the gradient still promises {gain / here.loss:.2g} of the loss, and rounding "
            f"explains only {allowance / here.loss:.2g}. The residual may have a kink, a jump or a "
            "wrong derivative here, or need float64"
        )
    return _blind_spot(here, columns == 0, allowance)


def _curves_upward(model: QuadraticModel, move: Tensor, length: float, allowance: float) -> bool:
    """Whether curvature that Gauss-Newton omits makes this a minimum, as for r = x² + 1 at 0.

    A kink or a wrong derivative makes the loss rise in proportion to the step; this rises faster.
    """
    if not 0 < length < math.inf:
        return False
    near, far = (
        model.here.try_point(model.point_at(factor * length * move)).change for factor in (0.5, 1)
    )
    return 0.5 * allowance <= near and 3 * near <= far < math.inf


def _blind_spot(here: Linearization, flat: Tensor, allowance: float) -> str | None:
    """Find entries whose derivative is zero, yet along which the loss falls at first order."""
    if not flat.any():
        return None
    size = torch.where(here.point == 0, 1.0, here.point.abs())
    nudge = here.eps ** (1 / 3) * size * flat * noise(here.point, seed=11)

    def change(factor: float) -> float:
        point = here.objective.feasible.project(here.point + factor * nudge)
        return here.try_point(here.layout.representable(point)).change

    for sign in (1, -1):
        if (far := change(sign)) < -allowance and far / 2 < change(sign / 4) < far / 8:
            return (
                f"the loss falls along entries of {here.layout.name(flat)} whose derivative is "
                "zero. Look for detach(), .item() or NumPy in the closure, or start elsewhere"
            )
    return None
