"""When a factorisation pays. Costs are in floating-point operations, and never in measured time."""

import math
from dataclasses import dataclass

from ..model import QuadraticModel, Structure
from ..tuning import TUNED


@dataclass(frozen=True)
class Situation:
    """Where a solver stands when "auto" asks whether it pays."""

    is_previous: bool = False
    has_previous: bool = False  # Whether some solver, which could go on, took the last step.
    wasted_products: float = 0.0
    inexact_products: float = 0.0
    has_given_up: bool = False  # Whether the last step ran into the limit on iterations.
    has_outgrown_subspace: bool = False

    @property
    def has_stalled(self) -> bool:
        return self.wasted_products == math.inf

    @property
    def leeway(self) -> float:
        return TUNED.switching_margin if self.is_previous else 0.0 if self.has_previous else 1.0


def dense_pays(model: QuadraticModel, situation: Situation) -> bool:
    if not model.fits_dense:
        return False
    is_affordable = _factor_flops(model) <= situation.leeway * TUNED.affordable_flops
    if model.size <= TUNED.few_columns and is_affordable:
        return True
    if not (situation.leeway or situation.wasted_products or situation.inexact_products):
        return False
    # Only forming J shows that samples do not interact, so first see if it would pay at best.
    structures = map(model.structure, (False, True))
    return all(
        _pays_at(model, s, situation) or _is_overdue(model, s, situation) for s in structures
    )


def _is_overdue(model: QuadraticModel, structure: Structure, situation: Situation) -> bool:
    """Whether the iterative solver has held the steps back for about a dense step's cost."""
    spent = situation.inexact_products * (structure.flops + TUNED.product_overhead)
    if not spent >= TUNED.inexact_steps * _dense_flops(model, structure):
        return False
    if _costly_columns(model, structure) <= TUNED.few_parameters:
        return True
    # Many costly columns pay only if J itself is the trouble, and not the curvature of F, a bound,
    # or something that K-FAC cures.
    is_held = any((model.point == bound).any() for bound in model.set.bounds or ())
    if structure.is_network or model.layers or is_held or not model.set.is_box:
        return False
    return situation.has_given_up or model.column_spread > TUNED.unlike_columns


def _pays_at(model: QuadraticModel, structure: Structure, situation: Situation) -> bool:
    columns = _costly_columns(model, structure)
    if structure.is_network and columns > max(TUNED.few_columns, model.size // 4):
        return False
    product, flops = structure.flops + TUNED.product_overhead, _dense_flops(model, structure)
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
        is_small = model.size <= TUNED.few_parameters or (bool(model.layers) and has_few_columns)
        budget = TUNED.affordable_flops * (is_small or situation.is_previous)
    if model.set.has_slow_rows:
        budget = max(budget, TUNED.slow_projection_flops)
    return flops <= situation.leeway * budget


def _costly_columns(model: QuadraticModel, structure: Structure) -> float:
    return min(structure.costly_columns, model.size, model.rows)


def _dense_flops(model: QuadraticModel, structure: Structure) -> float:
    products = _costly_columns(model, structure) + structure.passes
    return _factor_flops(model) + products * structure.flops


def _factor_flops(model: QuadraticModel) -> float:
    side, solves = min(model.rows, model.size), 1 if model.set.is_free else TUNED.constrained_solves
    factorisation = side**3 / 3 + model.set.rows**2 * model.size
    return model.rows * model.size * (side + TUNED.flops_per_entry) + solves * factorisation


def subspace_pays(model: QuadraticModel, situation: Situation) -> bool:
    """At once where K-FAC is blind, as it is to a closure's derivatives, and else once CG slows."""
    is_small = model.size <= TUNED.small_network or model.rows <= TUNED.least_columns
    if not model.is_network or (
        (is_small or situation.has_stalled) and dense_pays(model, situation)
    ):
        return False
    if not model.differentiates and (
        is_small or not 0 < situation.wasted_products < math.inf or situation.has_outgrown_subspace
    ):
        return False

    def pays_at(structure: Structure) -> bool:
        passes = max(structure.passes, structure.rows / (structure.samples or math.inf))
        flops = model.rows * TUNED.least_columns**2 + passes * structure.flops
        products = flops / (structure.flops + TUNED.product_overhead)
        is_due = products <= min(TUNED.subspace_products, situation.wasted_products)
        return structure.costly_columns <= TUNED.few_columns and (model.differentiates or is_due)

    return all(pays_at(model.structure(verified)) for verified in (False, True))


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
