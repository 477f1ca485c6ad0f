"""What each solver can do and costs, and which one "auto" picks. A new one needs only a row."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...core.tuning import SHARED
from ..model import FeasibleSet, QuadraticModel, Structure, check_dense_size
from ..tuning import TUNED
from . import projected_gradient as gradient
from .conjugate_gradient import ConjugateGradient
from .direct import Direct
from .kfac_cg import KfacCG
from .solver import Custom, History, Settings, Solver
from .subspace import DirectInSubspace

# When a factorisation pays. Costs are in floating-point operations, and never in measured time.


@dataclass(frozen=True)
class Situation:
    """Where a solver stands when "auto" asks whether it pays."""

    is_previous: bool = False
    has_previous: bool = False  # Whether some solver, which could go on, took the last step.
    wasted_products: float = 0.0
    inexact_products: float = 0.0
    has_given_up: bool = False  # Whether the last step needed more iterations than it may take.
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
    if model.size <= SHARED.few_columns and is_affordable:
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
    spent = situation.inexact_products * (structure.flops + SHARED.product_overhead)
    if not spent >= TUNED.inexact_steps * _dense_flops(model, structure):
        return False
    if _costly_columns(model, structure) <= SHARED.few_parameters:
        return True
    # Many costly columns pay only if J itself is the trouble, and not the curvature of F, a bound,
    # or something that K-FAC cures.
    is_held = any((model.point == bound).any() for bound in model.set.bounds or ())
    if structure.is_network or model.layers or is_held or not model.set.is_box:
        return False
    return situation.has_given_up or model.column_spread > TUNED.unlike_columns


def _pays_at(model: QuadraticModel, structure: Structure, situation: Situation) -> bool:
    columns = _costly_columns(model, structure)
    if structure.is_network and columns > max(SHARED.few_columns, model.size // 4):
        return False
    product, flops = structure.flops + SHARED.product_overhead, _dense_flops(model, structure)
    has_few_columns = columns <= SHARED.few_parameters
    patience = TUNED.wasted_steps * (1 if has_few_columns else TUNED.costly_column_factor)
    if situation.wasted_products * product >= patience * flops:
        return True
    if structure.is_network and structure.has_untraced_uses:
        budget = max(TUNED.affordable_flops, TUNED.unpreconditioned_products * product)
    elif structure.is_network:
        least = TUNED.affordable_flops * (model.size <= TUNED.small_network)
        budget = max(least, TUNED.preconditioned_products * product)
    else:
        is_small = model.size <= SHARED.few_parameters or (bool(model.layers) and has_few_columns)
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
    return model.rows * model.size * (side + SHARED.flops_per_entry) + solves * factorisation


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
        products = flops / (structure.flops + SHARED.product_overhead)
        is_due = products <= min(TUNED.subspace_products, situation.wasted_products)
        return structure.costly_columns <= SHARED.few_columns and (model.differentiates or is_due)

    return all(pays_at(model.structure(verified)) for verified in (False, True))


def cutting_pays(model: QuadraticModel, situation: Situation) -> bool:
    """Cuts are slow to close in on a curved set, so they serve only where iterating has failed."""
    if situation.is_previous or model.is_network or not model.fits_dense:
        return situation.is_previous
    if model.size <= SHARED.few_columns:
        return situation.wasted_products >= TUNED.wasted_steps * SHARED.few_columns
    return (
        situation.wasted_products >= TUNED.wasted_steps * SHARED.few_parameters
        and model.has_unlike_scales
    )


@dataclass(frozen=True)
class SolverKind:
    name: str
    build: Callable[[QuadraticModel, Settings, History], Solver]
    handles: Callable[[FeasibleSet], bool] = lambda _: True
    pays: Callable[[QuadraticModel, Situation], bool] = lambda *_: True
    is_dense: bool = False  # Whether it factorises J, and so gives each entry a scale of its own.
    in_subspace: bool = False  # Whether it does so only in a subspace, which "auto" alone picks.
    takes_scale: bool = True
    takes_lassos: bool = False
    first_curvature: float | None = None  # η₀, if it is not to be measured.

    @property
    def is_exact(self) -> bool:
        """Whether it factorises all of J."""
        return self.is_dense and not self.in_subspace


def _cg(model: QuadraticModel, settings: Settings, history: History) -> Solver:
    if model.set.lassos:
        return ConjugateGradient(model.on_orthant(), settings, history)
    return (KfacCG if model.layers else ConjugateGradient)(model, settings, history)


# "auto" takes the first that handles the set and pays.
SOLVERS = (
    SolverKind(
        "direct",
        DirectInSubspace,
        lambda s: s.is_box,
        subspace_pays,
        is_dense=True,
        in_subspace=True,
    ),
    SolverKind("direct", Direct, lambda s: s.is_box, dense_pays, is_dense=True),
    SolverKind("cg", _cg, lambda s: s.has_orthants, takes_lassos=True),
    SolverKind("active-set", Direct, lambda s: s.is_linear, dense_pays, is_dense=True),
    SolverKind("cutting-planes", Direct, pays=cutting_pays, is_dense=True),
    SolverKind("projected-cg", _cg, pays=lambda m, _: m.set.has_faces or bool(m.layers)),
    SolverKind("apg", gradient.Accelerated, takes_lassos=True),
    SolverKind("direct", Direct, lambda s: s.is_linear, is_dense=True),
    SolverKind("pg", gradient.Plain, takes_lassos=True),
    SolverKind("custom", Custom, takes_scale=False),
)
_PUBLISHED = {"apg": gradient.Algorithm3, "pg": gradient.Algorithm1, "custom": Custom}
PAPER_SOLVERS = tuple(
    replace(kind, build=_PUBLISHED[kind.name], takes_scale=False, first_curvature=1.0)
    for kind in SOLVERS
    if kind.name in _PUBLISHED
)


def check_size(name: str, parameters: int) -> None:
    """Refuse, before any closure has run, a problem too large for the solver that was asked for."""
    if any(kind.name == name and kind.is_dense for kind in SOLVERS):
        check_dense_size(f"solver={name!r}", parameters)


def choose_solver(
    solvers: tuple[SolverKind, ...],
    name: str,
    model: QuadraticModel,
    previous: str | None,
    situation: Situation,
) -> SolverKind:
    """`situation` tells how the previous solver has fared."""
    able = [kind for kind in solvers if kind.handles(model.set)]
    if model.set.lassos:
        able = [kind for kind in able if kind.takes_lassos]
        if name not in ("auto", *(kind.name for kind in able)):
            raise ValueError(f"solver={name!r} cannot take this l1_penalty. Use 'auto' or 'apg'.")
    if name == "auto":
        now = replace(situation, has_previous=any(kind.name == previous for kind in able))
        return next(k for k in able if k.pays(model, replace(now, is_previous=k.name == previous)))
    kind = next((kind for kind in able if kind.name == name and not kind.in_subspace), None)
    if kind is None:
        constraint = max(model.set.constraints, key=lambda entry: entry.rows is None)
        raise ValueError(
            f"solver={name!r} handles only Box and NonNegative, and 'direct' also linear sets. "
            f"{constraint.name} is {constraint.projection!r}. Use solver='auto' or 'apg'."
        )
    if kind.is_dense:
        model.check_dense_size(f"solver={name!r}")
    return kind
