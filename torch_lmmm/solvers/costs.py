"""When a factorisation pays. Costs are in floating-point operations, and never in measured time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from ..model import Costs, FeasibleSet, Layer, QuadraticModel
from ..tuning import TUNED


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
        return TUNED.switching_margin if self.is_previous else 0.0 if self.has_previous else 1.0


def dense_pays(model: Sizes, situation: Situation) -> bool:
    if not model.fits_dense:
        return False
    if (
        model.size <= TUNED.few_columns
        and _factor_flops(model) <= situation.leeway * TUNED.affordable_flops
    ):
        return True
    if not (situation.leeway or situation.wasted_products):
        return False
    # Only forming J shows that samples do not interact, so first see if it would pay at best.
    return all(_pays_at(model, model.costs(verified), situation) for verified in (False, True))


def _pays_at(model: Sizes, costs: Costs, situation: Situation) -> bool:
    columns = min(costs.columns, model.rows)
    most_columns = (
        max(TUNED.few_columns, model.size // 4) if model.is_network else TUNED.few_parameters
    )
    if columns > most_columns and (model.is_network or costs.is_network):
        return False
    product = costs.product_flops + TUNED.product_overhead
    flops = _factor_flops(model) + (columns + costs.passes) * costs.product_flops
    worthwhile = (
        TUNED.wasted_steps
        * flops
        * (TUNED.costly_column_factor if columns > TUNED.few_parameters else 1)
    )
    if situation.wasted_products * product >= worthwhile:
        return True
    if model.set.has_slow_rows and flops <= situation.leeway * TUNED.slow_projection_flops:
        return True
    if costs.is_network:
        if costs.has_untraced_uses:
            return flops <= situation.leeway * max(
                TUNED.affordable_flops, TUNED.unpreconditioned_products * product
            )
        least = TUNED.affordable_flops if model.size <= TUNED.small_network else 0
        return flops <= situation.leeway * max(least, TUNED.preconditioned_products * product)
    is_cheap = (
        model.size <= TUNED.few_parameters
        or (model.layers and columns <= TUNED.few_parameters)
        or situation.is_previous
    )
    return bool(is_cheap) and flops <= situation.leeway * TUNED.affordable_flops


def _factor_flops(model: Sizes) -> float:
    side, solves = min(model.rows, model.size), 1 if model.set.is_free else TUNED.constrained_solves
    factorisation = side**3 / 3 + model.set.rows**2 * model.size
    return model.rows * model.size * (side + TUNED.flops_per_entry) + solves * factorisation


def cutting_pays(model: QuadraticModel, situation: Situation) -> bool:
    """Cuts are slow to close in on a curved set, so they serve only where iterating has failed."""
    if situation.is_previous or model.is_network or not model.fits_dense:
        return situation.is_previous
    if model.size <= TUNED.few_columns:
        return situation.wasted_products >= TUNED.wasted_steps * TUNED.few_columns
    return (
        situation.wasted_products >= TUNED.wasted_steps * TUNED.few_parameters
        and model.has_unlike_scales
    )


def is_tiny(model: QuadraticModel, situation: Situation) -> bool:
    most_entries = situation.leeway * TUNED.dense_cg_entries
    return model.size <= TUNED.few_parameters and model.rows * model.size <= most_entries
