"""When a factorisation pays. Costs are in floating-point operations, and never in measured time."""

from dataclasses import dataclass
from typing import Protocol

from ..model import FeasibleSet, QuadraticModel, Structure
from ..tuning import TUNED


class Sizes(Protocol):
    """What the dense solver's cost depends on, beside the structure. A model has it all."""

    set: FeasibleSet
    size: int
    rows: int
    fits_dense: bool


@dataclass(frozen=True)
class Situation:
    """Where a solver stands when "auto" asks whether it pays."""

    is_previous: bool
    has_previous: bool  # Whether some solver, which could go on, took the last step.
    wasted_products: float

    @property
    def leeway(self) -> float:
        return TUNED.switching_margin if self.is_previous else 0.0 if self.has_previous else 1.0


def dense_pays(model: QuadraticModel, situation: Situation) -> bool:
    if not model.fits_dense:
        return False
    is_affordable = _factor_flops(model) <= situation.leeway * TUNED.affordable_flops
    if model.size <= TUNED.few_columns and is_affordable:
        return True
    if not (situation.leeway or situation.wasted_products):
        return False
    # Only forming J shows that samples do not interact, so first see if it would pay at best.
    structures = map(model.structure, (False, True))
    return all(dense_pays_at(model, s, situation, bool(model.layers)) for s in structures)


def dense_pays_at(
    model: Sizes, structure: Structure, situation: Situation, has_layers: bool
) -> bool:
    columns = min(structure.costly_columns, model.size, model.rows)
    if structure.is_network and columns > max(TUNED.few_columns, model.size // 4):
        return False
    product = structure.flops + TUNED.product_overhead
    flops = _factor_flops(model) + (columns + structure.passes) * structure.flops
    has_few_columns = columns <= TUNED.few_parameters
    patience = TUNED.wasted_steps * (1 if has_few_columns else TUNED.costly_column_factor)
    if situation.wasted_products * product >= patience * flops:
        return True
    if structure.is_network and structure.has_untraced_uses:
        budget = max(TUNED.affordable_flops, TUNED.unpreconditioned_products * product)
    elif structure.is_network:
        least = TUNED.affordable_flops * (model.size <= TUNED.small_network)
        budget = max(least, TUNED.preconditioned_products * product)
    else:
        is_small = model.size <= TUNED.few_parameters or (has_layers and has_few_columns)
        budget = TUNED.affordable_flops * (is_small or situation.is_previous)
    if model.set.has_slow_rows:
        budget = max(budget, TUNED.slow_projection_flops)
    return flops <= situation.leeway * budget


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
