"""Scales for the variables, so that the method does not depend on the parameters' units."""

import math

import torch
from torch import Tensor

from ..linearization.objective import Linearization
from ..numerics import norm, norms, power_of_two

_PROBES = 3
_LEEWAY = 16.0  # Columns within this factor of the typical one count as being in the same units.
_ORDINARY = 2.0**10  # A typical column norm within this factor of 1 needs no correction.


def estimate_column_norms(here: Linearization) -> Tensor:
    probes = torch.stack([here.probe(seed) for seed in range(7, 7 + _PROBES)])
    return norms(probes, 0)[0] / _PROBES**0.5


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


def coarse_scale(columns: Tensor, here: Linearization) -> Tensor | None:
    """Powers of two that correct only gross differences of unit, or None if there are none.

    Finer scaling would harm networks and factorisations: their weak columns are the parameters
    for which the model fails first.
    """
    columns = pooled(columns, here, by_tensor=bool(here.layers))
    spans = [here.layout.spans[member] for layer in here.layers for member in layer.members]
    typical = _typical(columns)
    if spans:
        shared = torch.cat([columns[span] for span in spans])
        typical = norm(shared) / len(shared) ** 0.5
    exponents = columns.log2() - math.log2(typical)
    exponents = torch.nn.functional.softshrink(exponents, math.log2(_LEEWAY)).trunc()
    for span in spans:
        exponents[span] = 0
    joined = [c.span for c in here.objective.feasible.constraints if len(c.members) > 1]
    for span in joined if spans else []:
        exponents[span] = 0
    ordinary = 1 / _ORDINARY < typical < _ORDINARY
    if ordinary and not exponents.any():
        return None
    return exponents.exp2() * (1.0 if ordinary else power_of_two(typical, columns.dtype))


def _typical(columns: Tensor) -> float:
    """The median of the columns that are not zero."""
    live = columns[columns > torch.finfo(columns.dtype).tiny]
    return float(live.median()) if len(live) else 1.0
