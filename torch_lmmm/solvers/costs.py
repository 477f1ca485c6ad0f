"""When a factorisation pays. Costs are in floating-point operations, and never in measured time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from ..model import FEW_PARAMETERS, Costs, FeasibleSet, Layer, QuadraticModel

SMALL_NETWORK = 1_500
FEW_COLUMNS = 64  # So many columns of a network's J may cost a product each.
_AFFORDABLE = 2**32  # About 0.1 s on one core: a step that costs less is worth its exactness.
_SLOW_ROWS = 2**34  # The same, where each iteration would need a quadratic program of its own.
_PRODUCT_OVERHEAD = 4e6  # Python's and autograd's, about 0.1 ms.
_FLOPS_PER_ENTRY = 100  # Of J: writing it and reading it for corrections are bound by memory.
_CONSTRAINED_SOLVES = 3  # Factorisations in a trial, typically.
# The products of an iterative step that gains as much as an exact one: with the layers'
# preconditioner, and where the closure also uses the weights in ways that this does not see.
_PRECONDITIONED_PRODUCTS = 50
_BLIND_PRODUCTS = 1000
_WASTED_STEPS = 10  # Slow steps end once they have wasted the cost of so many exact steps.
# Where many columns cost a product each, as in a matrix factorisation, exact steps seldom finish
# the job in so few. Such a problem waits this many times longer.
_RELUCTANCE = 20
_LOYALTY = 4.0  # A short last batch must not switch the solver, which would discard the memory.


class Sizes(Protocol):
    """What the dense solver's cost depends on. A `QuadraticModel` has it all."""

    set: FeasibleSet
    size: int
    rows: int
    fits_dense: bool
    is_network: bool

    @property
    def layers(self) -> Sequence[Layer]: ...

    def costs(self, verified: bool) -> Costs: ...


@dataclass(frozen=True)
class Situation:
    """Where a solver stands when "auto" asks whether it pays."""

    is_previous: bool
    has_previous: bool  # Whether some solver, which could go on, took the last step.
    wasted_products: float

    @property
    def leeway(self) -> float:
        return _LOYALTY if self.is_previous else 0.0 if self.has_previous else 1.0


def dense_pays(model: Sizes, situation: Situation) -> bool:
    if not model.fits_dense:
        return False
    if model.size <= FEW_COLUMNS and _factor_flops(model) <= situation.leeway * _AFFORDABLE:
        return True
    if not (situation.leeway or situation.wasted_products):
        return False
    # Only forming J shows that samples do not interact, so first see if it would pay at best.
    return all(_pays_at(model, model.costs(verified), situation) for verified in (False, True))


def _pays_at(model: Sizes, costs: Costs, situation: Situation) -> bool:
    columns = min(costs.columns, model.rows)
    most_columns = max(FEW_COLUMNS, model.size // 4) if model.is_network else FEW_PARAMETERS
    if columns > most_columns and (model.is_network or costs.is_network):
        return False
    product = costs.product_flops + _PRODUCT_OVERHEAD
    flops = _factor_flops(model) + (columns + costs.passes) * costs.product_flops
    worthwhile = _WASTED_STEPS * flops * (_RELUCTANCE if columns > FEW_PARAMETERS else 1)
    if situation.wasted_products * product >= worthwhile:
        return True
    if model.set.has_slow_rows and flops <= situation.leeway * _SLOW_ROWS:
        return True
    if costs.is_network:
        if costs.has_untraced_uses:
            return flops <= situation.leeway * max(_AFFORDABLE, _BLIND_PRODUCTS * product)
        least = _AFFORDABLE if model.size <= SMALL_NETWORK else 0
        return flops <= situation.leeway * max(least, _PRECONDITIONED_PRODUCTS * product)
    is_cheap = (
        model.size <= FEW_PARAMETERS
        or (model.layers and columns <= FEW_PARAMETERS)
        or situation.is_previous
    )
    return bool(is_cheap) and flops <= situation.leeway * _AFFORDABLE


def _factor_flops(model: Sizes) -> float:
    side, solves = min(model.rows, model.size), 1 if model.set.is_free else _CONSTRAINED_SOLVES
    factorisation = side**3 / 3 + model.set.rows**2 * model.size
    return model.rows * model.size * (side + _FLOPS_PER_ENTRY) + solves * factorisation


def cutting_pays(model: QuadraticModel, situation: Situation) -> bool:
    """Cuts are slow to close in on a curved set, so they serve only where iterating has failed."""
    if situation.is_previous or model.is_network or not model.fits_dense:
        return situation.is_previous
    if model.size <= FEW_COLUMNS:
        return situation.wasted_products >= _WASTED_STEPS * FEW_COLUMNS
    return situation.wasted_products >= _WASTED_STEPS * FEW_PARAMETERS and model.has_unlike_scales
