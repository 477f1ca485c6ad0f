"""Picks the solver for a problem, and sets it up at a point."""

from ..linearization.objective import Linearization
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
from .subspace import Subspace

MAX_DIRECT_PARAMETERS = 5_000
MAX_DIRECT_ENTRIES = 2**27  # Of the Jacobian: 1 GiB in float64.
_SMALL = 256  # So many parameters are cheap to factorise, whatever the closure does.
_SMALL_NETWORK = 1_500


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
        size = here.layout.size
        most_entries = {"active-set": 2**20, "projected-cg": 0}.get(previous or "", 2**18)
        if is_polyhedral(feasible) and size <= _SMALL and here.rows * size <= most_entries:
            return "active-set"
        return "projected-cg" if is_polyhedral(feasible) or preconditioned_layers(here) else "apg"
    leniency = {"direct": 4.0, "cg": 0.0}.get(previous or "", 1.0)
    return "direct" if _dense_cost(here) <= leniency else "cg"


def _dense_cost(here: Linearization) -> float:
    """The direct solver's cost, where 1 is the most that pays. How rows are split plays no part."""
    layout, rows = here.layout, here.rows
    # Linear layers give all their columns of J at once. Any other column costs a product.
    linear = [layer for layer in here.layers if layout.parameters[layer.weight].ndim == 2]
    costly = layout.size
    if linear == here.layers:
        costly -= sum(layer.rows * layer.columns for layer in linear)
    if costly > _SMALL or layout.size > _SMALL_NETWORK:
        return float("inf")
    return max(rows * layout.size / (MAX_DIRECT_ENTRIES / 4), rows * layout.size**2 / 2**32)


def _is_sizeable_network(here: Linearization, options: Options, state: State) -> bool:
    """Whether speed counts for more than the last digits. After a standstill it does not."""
    return (
        here.is_network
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
