"""Scales for the variables, so that the method does not depend on the parameters' units."""

import math

import torch
from torch import Tensor

from ..linearization.jacobian import triangular_factor
from ..linearization.objective import Linearization
from ..numerics import norm, norms
from ..options import Options
from ..state import State
from .model import QuadraticModel

_PROBES = 3
# As powers of two: columns this far from the typical one are in other units, and are brought
# within this leeway of it.
_GROSS = 8.0
_LEEWAY = 2.0
_SIZE_MEMORY = 0.9  # Sizes fall slowly, so that a parameter can cross zero.
_STRAY_SHARE = 0.02  # So few weak columns occur by chance.


def scaled_model(here: Linearization, options: Options, state: State) -> QuadraticModel:
    """The model in the variables that the chosen solver works in. Updates `state.scale`."""
    if options.published or state.solver == "custom":
        state.scale = None
    elif state.solver == "direct" and not here.is_network:
        state.scale = _relative_scale(column_norms(here, state), here, state)
    elif state.curvature is None or not _is_uniform_on_sets(state.scale, here):
        state.scale = _coarse_scale(column_norms(here, state), here, force=state.second_attempt)
        state.curvature = state.damping_factor = None
    elif state.scale is not None and not here.layers:
        # Columns that differ grossly tend to change grossly too.
        state.scale = _coarse_scale(column_norms(here, state), here, force=True)
    model = QuadraticModel(here, state.scale)
    if state.curvature is None:
        state.curvature = 1.0 if options.published else model.gradient_curvature()
    return model


def column_norms(here: Linearization, state: State) -> Tensor:
    if state.solver == "direct":
        return norms(triangular_factor(here)[:, :-1], 0)[0].to(here.point)
    probes = torch.stack([here.probe(seed) for seed in range(7, 7 + _PROBES)])
    return norms(probes, 0)[0] / _PROBES**0.5


def _is_uniform_on_sets(scale: Tensor | None, here: Linearization) -> bool:
    """False if a set was installed after the scale was chosen, and does not suit it."""
    spans = [constraint.span for constraint in here.objective.feasible.constraints]
    return scale is None or all(bool((scale[span] == scale[span.start]).all()) for span in spans)


def pooled(columns: Tensor, here: Linearization, by_tensor: bool) -> Tensor:
    """Positive column norms: equal within each set that is not a box, and perhaps each tensor."""
    columns = columns.nan_to_num(0, 0, 0)
    spans = [constraint.span for constraint in here.objective.feasible.constraints]
    for span in (here.layout.spans if by_tensor else []) + spans:
        columns[span] = norm(columns[span]) / (span.stop - span.start) ** 0.5
    # A column that is mere rounding noise must not be blown up to the size of the others.
    effects = columns * here.point.abs()
    faint = (effects < here.eps * effects.max()) & (effects > 0)
    for span in (here.layout.spans if by_tensor else []) + spans:
        faint[span] = faint[span].all()
    columns = torch.where(faint, columns.clamp(min=_typical(columns[~faint])), columns)
    return torch.where(columns > torch.finfo(columns.dtype).tiny, columns, _typical(columns))


def _coarse_scale(columns: Tensor, here: Linearization, force: bool) -> Tensor | None:
    """Powers of two that correct gross differences of unit. None if there are none, unless forced.

    Finer scaling would harm networks and factorisations: their weak columns are the parameters
    for which the model fails first.
    """
    columns = pooled(columns, here, by_tensor=bool(here.layers))
    spans = [here.layout.spans[member] for layer in here.layers for member in layer.members]
    typical = _typical(columns)
    if spans:
        shared = torch.cat([columns[span] for span in spans])
        typical = norm(shared) / len(shared) ** 0.5
        spans += [constraint.span for constraint in here.objective.feasible.constraints]
    exponents = columns.log2() - math.log2(typical)
    for span in spans:
        exponents[span] = 0
    if not force and abs(math.log2(typical)) < 2 * _GROSS:
        weak_share = (exponents < -_GROSS).sum() / len(exponents)
        if not ((exponents.max() > _GROSS) | (weak_share > _STRAY_SHARE)):
            return None
    exponents = torch.nn.functional.softshrink(exponents, _LEEWAY).round()
    return (exponents + round(math.log2(typical))).exp2().clamp(max=torch.finfo(columns.dtype).max)


def _relative_scale(columns: Tensor, here: Linearization, state: State) -> Tensor:
    """A scale under which the damping weighs each parameter's change against its own size.

    Column norms, the usual choice, let a parameter run off just where its column fades, as the
    rate of an exponential does. They serve only in a second attempt after a standstill.
    """
    if state.second_attempt:
        return pooled(columns, here, by_tensor=False)
    limits = torch.finfo(columns.dtype)
    state.largest_norm = max(state.largest_norm, here.norm)
    # A move that would rewrite the whole residual is large, however large the parameter is.
    reach = (state.largest_norm / columns).nan_to_num(limits.max)
    sizes = here.point.abs()
    if state.sizes is not None:
        sizes = sizes.maximum(_SIZE_MEMORY * state.sizes)
    state.sizes = torch.where((sizes == 0) & (columns > 0), reach, sizes)
    sizes = torch.where(state.sizes > 0, state.sizes.minimum(reach), reach)
    strongest = (columns * sizes).max()
    return torch.where(strongest > 0, strongest / sizes, 1.0).clamp(limits.tiny, limits.max)


def _typical(columns: Tensor) -> float:
    """The median of the columns that are not zero."""
    live = columns[columns > torch.finfo(columns.dtype).tiny]
    return float(live.median()) if len(live) else 1.0
