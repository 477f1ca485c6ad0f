"""Looks at a call's samples: their loss at earlier points, and a sketch that tells them apart."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..closure.residual import DOMAIN_ERRORS, tensors_in
from ..closure.routes import FirstOrderGraph
from ..core.numerics import norm, norms
from ..core.tuning import SHARED
from ..projections.feasible import FeasiblePoint
from .transaction import Transaction

_TERMS, _SAMPLES, _OUTPUTS = 4, 32, 16  # A sketch holds so many of each.
_LEAST_ENTRIES = 15  # Fewer could be alike by chance.


class _Values(NamedTuple):
    point: Tensor
    norm: float  # With the penalty.
    sketch: Tensor  # This rank's.


class Samples:
    """The closures' forward passes, all with one random draw. They move the parameters."""

    def __init__(self, transaction: Transaction, point: FeasiblePoint) -> None:
        self.problem, self._ranks = transaction.problem, transaction.ranks
        self._calls, layout = transaction.calls(), self.problem.feasible.layout
        self.size, self.eps, self._known = layout.size, layout.eps, list[_Values]()
        self._here = self._at(point)

    def norm(self, point: Tensor | None = None) -> float:
        return (self._here if point is None else self._at(point)).norm

    def before(self, start: Tensor, end: Tensor) -> FeasiblePoint | None:
        """Where a step began, unless the user has moved the parameters since its end."""
        is_unmoved = torch.equal(end, self._here.point)
        return self.problem.feasible.project_start(start) if is_unmoved else None

    def sketch(self, start: Tensor, end: Tensor) -> Tensor:
        """Of F, which the targets shape, and of its change over a step, which the inputs do."""
        first, second = self._at(start).sketch, self._at(end).sketch
        own = torch.cat([first, second - first]).flatten() * (not self.draws)
        return self._ranks.sum(lambda: own, len(own), own.dtype).view(2, _TERMS, -1)

    def _at(self, point: Tensor) -> _Values:
        if known := [values for values in self._known if torch.equal(values.point, point)]:
            return known[0]
        sketch = point.new_zeros(_TERMS, _SAMPLES * _OUTPUTS)

        def read(graph: FirstOrderGraph) -> list[float]:
            for index, term in enumerate(tensors_in(graph.returned)):
                if len(entries := _differences(term, sketch)) >= _LEAST_ENTRIES:
                    sketch[index % _TERMS, : len(entries)] += entries
            trace, rows = graph.trace, len(graph.residual)
            return [graph.norm, rows, trace.entries, trace.differentiates, trace.effects.draws_any]

        def summary() -> list[float]:
            if not self._known:
                self._calls.feasible.layout.write(point)
                return _joined(self._calls.unaudited(read))
            try:
                feasible = self.problem.feasible.project_start(point)
                return _joined(self._calls.again(feasible, read))
            except DOMAIN_ERRORS:  # These samples have never been at that point.
                return _joined([[math.inf, 0, 0, 0, 0]])

        size, *facts = _joined(self._ranks.gather(summary, 5))
        if not self._known:
            self.rows, self.entries, self.differentiates, self.draws = facts
        if (penalty := self.problem.penalty) is not None:
            size = math.hypot(size, norm(penalty.sqrt() * point))
        size = math.hypot(size, math.sqrt(2 * self.problem.feasible.lasso_at(point)))
        self._known.append(_Values(point, math.inf if math.isnan(size) else size, sketch))
        return self._known[-1]


def are_alike(first: Tensor, second: Tensor) -> bool | None:
    """Whether each term has the same pattern over the samples. None if they show none."""
    lengths = norms(both := torch.stack([first, second]), -1)
    units = (both / lengths).nan_to_num(0, 0, 0)
    if ((units[0] - units[1]).square().sum(-1) > SHARED.same_samples**2).any():
        return False
    return True if (lengths > 0).any(2).all() else None


def _differences(term: Tensor, like: Tensor) -> Tensor:
    """Between some of its samples. What they have in common would look alike in any batch."""
    if term.ndim == 0 or not term.numel():
        return term.new_zeros(0)
    while len(term) == 1 and term.numel() >= _SAMPLES * _OUTPUTS:  # One image, or one sequence.
        term = term[0]
    rows = term.detach()[:: math.ceil(len(term) / _SAMPLES)].real
    rows = rows.reshape(len(rows), -1)
    return rows[:, :: math.ceil(rows.shape[1] / _OUTPUTS)].to(like).diff(dim=0).flatten()


def _joined(parts: Sequence[Sequence[float]]) -> list[float]:
    """Of row blocks or of ranks: a norm, and four sums."""
    sizes, *others = zip([0.0] * 5, *parts, strict=True)
    return [math.hypot(*sizes), *map(sum, others)]
