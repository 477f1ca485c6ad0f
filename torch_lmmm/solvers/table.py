"""What each solver can do, and which one "auto" picks. A new solver needs only a row here."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..model import FeasibleSet, QuadraticModel, check_dense_size
from . import projected_gradient as gradient
from .base import History, Settings, Solver
from .conjugate_gradient import ConjugateGradient
from .costs import Situation, cutting_pays, dense_pays, subspace_pays
from .custom import Custom
from .direct import Direct
from .reduced import DirectInSubspace
from .subspace import KfacCG


@dataclass(frozen=True)
class SolverKind:
    name: str
    build: Callable[[QuadraticModel, Settings, History], Solver]
    handles: Callable[[FeasibleSet], bool] = lambda _: True
    pays: Callable[[QuadraticModel, Situation], bool] = lambda *_: True
    is_dense: bool = False  # Whether it factorises J, and so gives each entry a scale of its own.
    in_subspace: bool = False  # Whether it does so only in a subspace, which "auto" alone picks.
    takes_scale: bool = True
    first_curvature: float | None = None  # η₀, if it is not to be measured.

    @property
    def is_exact(self) -> bool:
        """Whether it factorises all of J."""
        return self.is_dense and not self.in_subspace


def _cg(model: QuadraticModel, settings: Settings, history: History) -> Solver:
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
    SolverKind("cg", _cg, lambda s: s.is_box),
    SolverKind("active-set", Direct, lambda s: s.is_linear, dense_pays, is_dense=True),
    SolverKind("cutting-planes", Direct, pays=cutting_pays, is_dense=True),
    SolverKind("projected-cg", _cg, pays=lambda m, _: m.set.has_faces or bool(m.layers)),
    SolverKind("apg", gradient.Accelerated),
    SolverKind("direct", Direct, lambda s: s.is_linear, is_dense=True),
    SolverKind("pg", gradient.Plain),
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
