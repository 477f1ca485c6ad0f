"""Finds out whether a residual depends on two matrices through their product.

If so, it cannot tell W and H from WM and M⁻¹H. Then Wᵀ(∂/∂W) equals (∂/∂H)Hᵀ, for each of its
entries. Measuring that needs no knowledge of how the product is written.
"""

from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from ..closure.calls import Calls
from ..closure.layers import Form
from ..closure.residual import DOMAIN_ERRORS
from ..closure.router import Route
from ..closure.routes import AutogradGraph
from ..core.layout import Layout
from ..core.numerics import noise, norm
from ..projections.feasible import FeasibleSet

_TOLERANCE = 1e-3  # Far above rounding, and far below what a nonlinearity between the two does.
_NUDGE = 1e-2


@dataclass(frozen=True)
class Part:
    """A tensor as a matrix. A factor's columns run over the rank, and any other tensor has one.

    A bias that is added to the product for each row of a factor counts as its last column.
    """

    index: int  # In the layout.
    rank_dim: int | None = None
    bias: int | None = None

    @property
    def members(self) -> list[int]:
        return [self.index] if self.bias is None else [self.index, self.bias]

    def views(self, layout: Layout, vector: Tensor) -> list[Tensor]:
        """Of each member's stretch of a vector."""
        own, *bias = (vector[layout.spans[member], None] for member in self.members)
        if self.rank_dim is not None:
            own = own.view(layout.parameters[self.index].shape).movedim(self.rank_dim, 1)
        return [own, *bias]

    def read(self, layout: Layout, vector: Tensor) -> Tensor:
        return torch.cat(self.views(layout, vector), 1)

    def split(self, rows: Tensor) -> list[Tensor]:
        return [rows] if self.bias is None else [rows[:, :-1], rows[:, -1:]]

    def write(self, layout: Layout, vector: Tensor, rows: Tensor) -> None:
        for view, columns in zip(self.views(layout, vector), self.split(rows), strict=True):
            view.copy_(columns)


def candidates(feasible: FeasibleSet) -> list[tuple[Part, Part]]:
    """By shapes alone: the two largest tensors, each with a dimension that they may share.

    Any other tensor must be a vector, as a bias is, and no set may join two tensors.
    """
    layout = feasible.layout
    order = sorted(range(len(layout.sizes)), key=layout.sizes.__getitem__, reverse=True)
    pair, tensors = sorted(order[:2]), layout.parameters
    if (
        [tensors[index].ndim for index in pair] != [2, 2]
        or any(tensors[index].numel() not in (1, *tensors[index].shape) for index in order[2:])
        or any(tensor.is_complex() for tensor in tensors)
        or any(len(constraint.members) > 1 for constraint in feasible.constraints)
    ):
        return []
    left, right = pair
    return [
        (Part(left, first), Part(right, second))
        for first, second in product((1, 0), (0, 1))
        if tensors[left].shape[first] == tensors[right].shape[second]
    ]


def off_zero(layout: Layout, point: Tensor, factors: tuple[Part, Part]) -> Tensor:
    """Where a factor is all zero, any residual would pass for a product. So that one moves."""
    point = point.clone()
    for entries in (point[layout.spans[factor.index]] for factor in factors):
        entries += _NUDGE * noise(entries, seed=7) * ~entries.any()
    return point


def parts_of(layout: Layout, point: Tensor, probe: Tensor, pair: tuple[Part, Part]) -> list[Part]:
    """All tensors, with the factors last, or none if those are no factors. `probe` is a Jᵀv."""
    values, slopes = ([part.read(layout, vector) for part in pair] for vector in (point, probe))
    if not _agree(values[0].T @ slopes[0], slopes[1].T @ values[1]):
        return []
    others = [index for index in range(len(layout.sizes)) if all(index != f.index for f in pair)]
    factors = list(pair)
    for side, index in product((0, 1), tuple(others)):
        # A bias can take back a shift of all the other factor's rows.
        slope = probe[layout.spans[index]]
        is_free = index in others and factors[side].bias is None and len(slope) == len(values[side])
        if is_free and _agree(slope @ values[side], slopes[1 - side].sum(0)):
            factors[side] = replace(factors[side], bias=index)
            others.remove(index)
    return [*map(Part, others), *factors]


def _agree(first: Tensor, second: Tensor) -> bool:
    return norm((first - second).flatten()) < _TOLERANCE * norm(first.flatten())


def probes(calls: Calls) -> Tensor:
    """Jᵀv for a noise vector v, and then the same for the first rows alone.

    Later rows may hold a penalty on the factors, which is no function of their product. All is NaN
    if a matrix multiplies data, as the other steps have better K-FAC factors for a layer.
    """
    total = calls.point.new_zeros(2, len(calls.point))

    def add(graph: AutogradGraph) -> None:
        if any(c.form is not Form.PROBED and not c.follows_parameters for c in graph.trace.layers):
            total.fill_(torch.nan)
            return
        v = noise(graph.residual, 0, row := sum(calls.rows[:-1]))
        total[0] += graph.vjp(v)
        if not row:
            v[sorted(graph.layout.sizes)[-2] :] = 0
            total[1] += graph.vjp(v)

    try:
        calls.unaudited(add, Route.AUTOGRAD)
    except DOMAIN_ERRORS:  # The point may be none of the user's. LM meets any real fault.
        total.fill_(torch.nan)
    return total.flatten()
