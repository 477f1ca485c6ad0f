"""Picks the solver for a problem, and sets it up at a point."""

from torch import Tensor

from ..linearization.jacobian import triangular_factor
from ..linearization.objective import Linearization
from ..numerics import norms
from ..options import Options
from ..state import State
from .base import Solver
from .conjugate_gradient import ConjugateGradient
from .custom import Custom
from .dense_faces import DenseFaces
from .direct import Direct
from .face import is_polyhedral
from .model import QuadraticModel
from .normal_equations import NormalEquations
from .preconditioner import preconditioned_layers
from .projected_gradient import AcceleratedProjectedGradient, ProjectedGradient
from .scaling import coarse_scale, estimate_column_norms, relative_scale
from .subspace import Subspace

MAX_DIRECT_PARAMETERS = 5_000
MAX_DIRECT_ENTRIES = 2**27  # Of the Jacobian: 1 GiB in float64.
_SMALL = 256  # So many parameters are cheap to factorise, whatever the closure does.


def check_direct_size(
    parameters: int, rows: int | None = None, user: str = "solver='direct'"
) -> None:
    """Refuse a dense Jacobian that would not fit. `rows` is None before the closure has run."""
    if parameters > MAX_DIRECT_PARAMETERS or parameters * (rows or 0) > MAX_DIRECT_ENTRIES:
        size = f"{parameters:,} parameters" + (f" and {rows:,} residuals" if rows else "")
        raise ValueError(
            f"{user} forms the dense Jacobian, and this problem is too large: {size}. The limits "
            f"are {MAX_DIRECT_PARAMETERS:,} parameters and {MAX_DIRECT_ENTRIES:,} entries in a row "
            "block. Use solver='auto' to fit it, freeze parameters, or pass a list of closures."
        )


def choose_solver(here: Linearization, options: Options, previous: str | None) -> str:
    name, feasible = options.solver_name, here.objective.feasible
    if name in ("cg", "direct") and not feasible.is_box:
        constraint = feasible.constraints[0]
        raise ValueError(
            f"solver={name!r} handles only Box and NonNegative. {constraint.name} is "
            f"{constraint.projection!r}. Use solver='auto' or 'apg'."
        )
    if name == "direct":
        check_direct_size(here.layout.size, here.block_rows)
    if name != "auto":
        return name
    # The previous choice is favoured: a short last batch must not switch it and discard the state.
    if not feasible.is_box:
        size, most = (
            here.layout.size,
            {"active-set": 2**20, "projected-cg": 0}.get(previous or "", 2**18),
        )
        if is_polyhedral(feasible) and size <= _SMALL and here.rows * size <= most:
            return "active-set"
        return "projected-cg" if is_polyhedral(feasible) or preconditioned_layers(here) else "apg"
    leniency = {"direct": 4.0, "cg": 0.0}.get(previous or "", 1.0)
    return "direct" if _dense_cost(here) <= leniency else "cg"


def _dense_cost(here: Linearization) -> float:
    """The cost of the direct solver, where 1 is the most that still pays."""
    size, rows = here.layout.size, here.rows
    widest = 1_500 if here.layers else _SMALL
    if size > widest:
        return float("inf")
    return max(here.block_rows * size / (MAX_DIRECT_ENTRIES / 4), rows * size**2 / 2**32)


def scaled_model(here: Linearization, options: Options, state: State) -> QuadraticModel:
    """The model in the variables that the chosen solver works in. Updates `state.scale`."""
    if options.published or state.solver == "custom":
        state.scale = None
    elif state.solver == "direct" and not any(layer.hidden for layer in here.layers):
        state.scale = relative_scale(column_norms(here, state), here, state)
    elif state.curvature is None or not _is_uniform_on_sets(state.scale, here):
        state.scale = coarse_scale(column_norms(here, state), here, needed=state.second_attempt)
        state.curvature = state.damping_factor = None
    elif state.scale is not None and not here.layers:
        # Columns that differ grossly tend to change grossly too.
        state.scale = coarse_scale(column_norms(here, state), here, needed=True)
    model = QuadraticModel(here, state.scale)
    if state.curvature is None:
        state.curvature = 1.0 if options.published else model.gradient_curvature()
    return model


def column_norms(here: Linearization, state: State) -> Tensor:
    if state.solver == "direct":
        return norms(triangular_factor(here)[:, :-1], 0)[0].to(here.point)
    return estimate_column_norms(here)


def _is_uniform_on_sets(scale: Tensor | None, here: Linearization) -> bool:
    """False if a set was installed after the scale was chosen, and does not suit it."""
    spans = [constraint.span for constraint in here.objective.feasible.constraints]
    return scale is None or all(bool((scale[span] == scale[span.start]).all()) for span in spans)


def _is_sizeable_network(here: Linearization, options: Options, state: State) -> bool:
    """Whether speed counts for more than the last digits. After a standstill it does not."""
    is_network = any(layer.hidden for layer in here.layers)
    return (
        is_network
        and here.layout.size > 100
        and options.solver_name == "auto"
        and not state.second_attempt
    )


def make_solver(model: QuadraticModel, options: Options, state: State) -> Solver:
    cg = Subspace if preconditioned_layers(model.here) else ConjugateGradient
    kinds: dict[str | None, type[Solver]] = {
        "apg": AcceleratedProjectedGradient,
        "pg": ProjectedGradient,
        "cg": cg,
        "projected-cg": cg,
        "active-set": DenseFaces,
        "direct": NormalEquations if _is_sizeable_network(model.here, options, state) else Direct,
        "custom": Custom,
    }
    return kinds[state.solver](model, options, state)
