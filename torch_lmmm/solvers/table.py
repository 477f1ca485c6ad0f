"""What each solver can do, and which one "auto" picks. A new solver needs only a row here."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..model import MAX_DENSE_ENTRIES, QuadraticModel, check_dense_size
from . import projected_gradient as gradient
from .base import History, Settings, Solver
from .conjugate_gradient import ConjugateGradient
from .custom import Custom
from .dense_faces import DenseFaces
from .direct import Direct
from .normal_equations import NormalEquations
from .subspace import Subspace

# Beyond these sizes, exact steps cost more time than they save in steps.
_SMALL = 256  # Columns of J that cost a product each.
_SMALL_NETWORK = 1_500  # Parameters.
_DIRECT_FLOPS = 2**32
_FACES_ENTRIES = 2**18  # Of J.
_TINY_NETWORK = 100  # Up to so many parameters, QR costs little more than the normal equations.
_LOYALTY = 4.0  # A short last batch must not switch the solver, which would discard the memory.


@dataclass(frozen=True)
class SolverKind:
    name: str
    build: Callable[[QuadraticModel, Settings, History], Solver]
    cost: Callable[[QuadraticModel], float] = lambda _: (
        math.inf
    )  # "auto" takes the first that is at most 1.
    fallback: str | None = None  # The solver that takes over when this one costs too much.
    by_name: bool = True  # Whether users can ask for it.
    boxes_only: bool = False
    is_dense: bool = False  # Whether it factorises all of J, and so knows its columns exactly.
    takes_scale: bool = True
    first_curvature: float | None = None  # η₀, if it is not to be measured.


def _direct(model: QuadraticModel, settings: Settings, history: History) -> Solver:
    is_sizeable = model.is_network and model.size > _TINY_NETWORK
    kind = NormalEquations if is_sizeable and settings.favours_speed else Direct
    return kind(model, settings, history)


def _direct_cost(model: QuadraticModel) -> float:
    """How rows are split into blocks plays no part."""
    if model.costly_columns > _SMALL or model.size > _SMALL_NETWORK:
        return math.inf
    entries = model.rows * model.size
    return max(entries / (MAX_DENSE_ENTRIES / _LOYALTY), entries * model.size / _DIRECT_FLOPS)


def _cg(model: QuadraticModel, settings: Settings, history: History) -> Solver:
    return (Subspace if model.layers else ConjugateGradient)(model, settings, history)


def _faces_cost(model: QuadraticModel) -> float:
    fits = model.set.has_faces and not model.set.is_box and model.size <= _SMALL
    return model.rows * model.size / _FACES_ENTRIES if fits else math.inf


def _projected_cg_cost(model: QuadraticModel) -> float:
    return 0.0 if model.set.has_faces or model.layers else math.inf


SOLVERS = {
    kind.name: kind
    for kind in (
        SolverKind("direct", _direct, _direct_cost, "cg", boxes_only=True, is_dense=True),
        SolverKind("cg", _cg, lambda _: 0.0, boxes_only=True),
        SolverKind("active-set", DenseFaces, _faces_cost, "projected-cg", by_name=False),
        SolverKind("projected-cg", _cg, _projected_cg_cost, by_name=False),
        SolverKind("apg", gradient.Accelerated, lambda _: 0.0),
        SolverKind("pg", gradient.Plain),
        SolverKind("custom", Custom, by_name=False, takes_scale=False),
    )
}
_PUBLISHED = {"apg": gradient.Algorithm3, "pg": gradient.Algorithm1, "custom": Custom}
PAPER_SOLVERS = {
    name: replace(SOLVERS[name], build=build, first_curvature=1.0)
    for name, build in _PUBLISHED.items()
}


def check_size(name: str, parameters: int, rows: int | None = None) -> None:
    """Refuse a problem too large for the solver asked for. `rows` is None before a closure ran."""
    if name in SOLVERS and SOLVERS[name].is_dense:
        check_dense_size(f"solver={name!r}", parameters, rows)


def choose_solver(
    solvers: dict[str, SolverKind], name: str, model: QuadraticModel, previous: str | None
) -> SolverKind:
    able = [kind for kind in solvers.values() if model.set.is_box or not kind.boxes_only]
    if name == "auto":
        able = [kind for kind in able if previous is None or kind.fallback != previous]
        return next(k for k in able if k.cost(model) <= (_LOYALTY if k.name == previous else 1))
    if solvers[name] not in able:
        constraint = model.set.constraints[0]
        raise ValueError(
            f"solver={name!r} handles only Box and NonNegative. {constraint.name} is "
            f"{constraint.projection!r}. Use solver='auto' or 'apg'."
        )
    return solvers[name]
