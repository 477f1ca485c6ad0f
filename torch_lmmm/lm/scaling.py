"""Scales for the variables, so that the method does not depend on the parameters' units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.numerics import norm, norms
from ..core.tuning import SHARED
from .model.linearization import Linearization
from .solvers.table import SolverKind
from .tuning import TUNED


@dataclass(frozen=True)
class Scaling:
    scale: Tensor | None = None
    sizes: Tensor | None = None  # The parameters' recent magnitudes.
    largest_norm: float = 0.0  # Of F.


def rescale(
    linearization: Linearization, kind: SolverKind, last: Scaling, is_first: bool, by_columns: bool
) -> tuple[Scaling, bool]:
    """The scaling for this step, and whether it is so new that M and η no longer hold.

    Unless it is `by_columns`, it goes by the parameters' sizes in a dense fit, and elsewhere
    corrects only gross differences of unit.
    """
    is_dense = kind.is_exact
    last = replace(last, largest_norm=max(last.largest_norm, linearization.norm))
    if is_dense and not linearization.is_network:
        columns = column_norms(linearization, is_dense)
        if not by_columns:
            sizes = _first_sizes(columns, linearization) if last.sizes is None else last.sizes
            found = by_sizes(columns, linearization.point, last.largest_norm, sizes)
            return Scaling(*found, last.largest_norm), False
        return replace(last, scale=pooled(columns, linearization, [], wary=False)), False
    is_new = is_first or not (is_dense or is_uniform_on_sets(last.scale, linearization))
    if not is_new and (last.scale is None or linearization.layers or is_dense):
        return last, False
    # Columns that differed grossly tend to change grossly too, so such a scale is kept up.
    force = not is_new or by_columns
    scale = _coarse_scale(column_norms(linearization, is_dense), linearization, kind, force)
    return replace(last, scale=scale), is_new


def evened(scale: Tensor | None, linearization: Linearization) -> Tensor | None:
    """For a network whose weights are limited: the columns' norms, but not the faint ones.

    A weight near its bound starves the unit behind it, and leaves a few units to do all the work.
    Under plain damping those few set the damping, and the starved ones never come back.
    """
    may_starve = linearization.is_network and linearization.feasible.limits_weights
    if not (may_starve and TUNED.scales_starved_units):
        return scale
    columns = linearization.dense.column_norms / (1 if scale is None else scale)
    typical = norm(columns) / len(columns) ** 0.5 or 1.0
    evening = (columns / typical).clamp(min=TUNED.faintest_column).to(linearization.point)
    return evening if scale is None else scale * evening


def column_norms(
    linearization: Linearization, is_dense: bool, count: int = TUNED.scale_probes
) -> Tensor:
    if is_dense:
        return linearization.dense.column_norms.to(linearization.point, copy=True)
    probes = torch.stack([linearization.probe(seed) for seed in range(7, 7 + count)])
    return norms(probes, 0)[0] / count**0.5


def is_uniform_on_sets(scale: Tensor | None, linearization: Linearization) -> bool:
    """Only then are the sets' Euclidean projections those of the scaled variables."""
    if scale is None:
        return True
    feasible = linearization.feasible
    if feasible.lassos and not torch.equal(scale, feasible.by_groups(scale)):
        return False
    return all(bool((scale[c.span] == scale[c.span.start]).all()) for c in feasible.constraints)


def pooled(
    columns: Tensor, linearization: Linearization, spans: list[slice], wary: bool = True
) -> Tensor:
    """Positive norms, equal within spans and groups. Unless `wary`, faint ones count in full."""
    columns = columns.nan_to_num(0, 0, 0)
    for span in spans:
        columns[span] = norm(columns[span]) / (span.stop - span.start) ** 0.5
    # A column that is mere rounding noise must not be blown up to the size of the others.
    effects = columns * linearization.point.abs()
    faint = (effects < linearization.eps * effects.max()) & (effects > 0) & wary
    for span in spans:
        faint[span] = faint[span].all()
    columns = torch.where(faint, columns.clamp(min=_typical(columns[~faint])), columns)
    columns = torch.where(columns > torch.finfo(columns.dtype).tiny, columns, _typical(columns))
    return linearization.feasible.by_groups(columns)


def _coarse_scale(
    columns: Tensor, linearization: Linearization, kind: SolverKind, force: bool
) -> Tensor | None:
    """Powers of two that correct gross differences of unit. None if there are none, unless forced.

    Finer scaling would harm networks and factorisations: their weak columns are the parameters
    for which the model fails first.
    """
    tensors, layers = linearization.layout.spans, linearization.layers
    if linearization.feasible.lassos and not linearization.is_network:
        layers, force = [], True  # No dense solver stands behind it, to mend unlike columns.
    sets = [] if kind.is_dense else [c.span for c in linearization.feasible.constraints]
    columns = pooled(columns, linearization, (tensors if layers or kind.is_dense else []) + sets)
    spans = [tensors[member] for layer in layers for member in layer.members]
    typical = _typical(columns)
    if spans:
        shared = torch.cat([columns[span] for span in spans])
        typical = norm(shared) / len(shared) ** 0.5
        spans += sets
    exponents = columns.log2() - math.log2(typical)
    for span in spans:
        exponents[span] = 0
    if not force and abs(math.log2(typical)) < 2 * TUNED.gross_scale:
        weak_share = (exponents < -TUNED.gross_scale).sum() / len(exponents)
        if not ((exponents.max() > TUNED.gross_scale) | (weak_share > TUNED.stray_columns)):
            return None
    exponents = torch.nn.functional.softshrink(exponents, TUNED.scale_leeway).round()
    return (exponents + round(math.log2(typical))).exp2().clamp(max=torch.finfo(columns.dtype).max)


def by_sizes(
    columns: Tensor, point: Tensor, largest_norm: float | Tensor, last_sizes: Tensor | None
) -> tuple[Tensor, Tensor]:
    """A scale under which the damping weighs each change against the entry's size, and the sizes.

    Column norms, the usual choice, let a parameter run off just where its column fades, as the
    rate of an exponential does. They serve only after a stall. Further
    dimensions are those of separate problems.
    """
    limits = torch.finfo(columns.dtype)
    # A move that would rewrite the whole residual is large, however large the parameter is.
    reach = (largest_norm / columns).nan_to_num(limits.max)
    sizes = point.abs()
    if last_sizes is not None:
        sizes = sizes.maximum(TUNED.size_memory * last_sizes)
    sizes = torch.where((sizes == 0) & (columns > 0), reach, sizes)
    yardsticks = torch.where(sizes > 0, sizes.minimum(reach), reach)
    strongest = (columns * yardsticks).amax(0)
    scale = torch.where(strongest > 0, strongest / yardsticks, 1.0).clamp(limits.tiny, limits.max)
    return scale, sizes


def _first_sizes(columns: Tensor, linearization: Linearization) -> Tensor | None:
    is_cheap = linearization.layout.size <= SHARED.few_columns  # Each far entry costs a trial.
    if not (is_cheap and linearization.feasible.is_box and linearization.norm):
        return None

    retract = linearization.feasible.retract

    def change_at(point: Tensor) -> float:
        trial = linearization.try_point(retract(point), is_probe=True)
        return trial.change / (2 * linearization.loss)

    return first_sizes(
        linearization.point,
        linearization.norm / columns,
        linearization.gradient / columns * (linearization.unit / linearization.norm),
        retract,
        change_at,
    )


def _typical(columns: Tensor) -> float:
    """The median of the columns that are not zero."""
    live = columns[columns > torch.finfo(columns.dtype).tiny]
    return float(live.median()) if len(live) else 1.0


# Lets an amplitude that starts far too small go straight to the size of the data.
#
# The damping weighs each change against the entry's size. While such an amplitude doubled from step
# to step, the rates and widths would be dragged off to make up for it, often into another valley.


def is_far(point: Tensor, reach: Tensor) -> Tensor:
    """`reach` is ‖F‖ over each column's length. An entry at 0 has it as its size in any case."""
    effects = point.abs() / reach
    return (effects < 1 / TUNED.far_start) & (effects > TUNED.faint_effect * effects.amax(0))


def first_sizes(
    point: Tensor,
    reach: Tensor,
    slopes: Tensor,
    project: Callable[[Tensor], Tensor],
    change_at: Callable[[Tensor], Tensor | float],
) -> Tensor:
    """How far each far entry can move within a box with the model still exact. 0 for all others.

    `slopes` are the columns' cosines with F, and `change_at` gives the loss's change over ‖F‖².
    Further dimensions are those of separate problems.
    """
    far, sizes = is_far(point, reach), torch.zeros_like(point)
    for entry in far.reshape(len(far), -1).any(1).nonzero()[:, 0].tolist():
        moved = point.clone()
        moved[entry] -= reach[entry].copysign(slopes[entry]).where(far[entry], 0)
        move = ((moved := project(moved)) - point)[entry]
        u = move / reach[entry]
        error = change_at(moved) - u * (slopes[entry] + 0.5 * u)
        sizes[entry] = move.abs().where(error.abs() <= TUNED.linear_error * u * u, 0)
    return sizes
