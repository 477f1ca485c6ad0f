"""The rows of one closure's Jacobian: read off the graph where that works, or else by products."""

import math
from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Tensor

from ..deadline import Deadline
from ..numerics import noise, widest_dtype
from .batching import BATCH_ENTRIES, batched, on_units, one_by_one
from .residual import unless_unreadable
from .routes import AutogradGraph, Graph, RowsGraph
from .samples import Pass, group_entries, guess_passes, trace_pass
from .structure import Structure
from .uses import Edge, Uses, shape_of, squeezed_shape

_PROBES = 4  # They measure each column's size, in one reading of J.
_TAPED_COLUMNS = 12  # So many replays of a tape cost less than one batched product.
_NOISE_MARGIN = 100  # Less would take noise for samples that interact, and fall back needlessly.
_MAX_TRACED_PASSES = 32  # Each takes a dozen backward passes to trace, once.


@dataclass
class Survey:
    """What is known of a kind of closure. Passes that worked are kept for as long as they do."""

    shapes: tuple[tuple[int, ...], ...]
    structure: Structure
    passes: list[Pass] | None = None
    samples_interact: bool = False

    @property
    def is_verified(self) -> bool:
        return self.samples_interact or self.passes is not None

    @property
    def known(self) -> Structure:
        """With what forming J has shown."""
        columns = math.inf if self.samples_interact else self.structure.costly_columns
        return self.structure._replace(costly_columns=columns, passes=len(self.passes or ()))

    @staticmethod
    def of(graph: AutogradGraph, uses: Uses) -> "Survey":
        return Survey(uses.shapes, Structure.of(graph, uses), None, isinstance(graph, RowsGraph))


@dataclass(frozen=True)
class Rows:
    """J in the widest dtype, with its rows in another order than the residual's, and their cost."""

    matrix: Tensor
    order: Tensor | slice
    jvps: int
    vjps: int


def by_products(graph: Graph, deadline: Deadline) -> Rows:
    """By columns or by rows, whichever are fewer."""
    rows, columns, dtype = len(graph.residual), graph.layout.size, widest_dtype(graph.layout.device)
    if not rows:
        return Rows(graph.residual.new_zeros(0, columns, dtype=dtype), slice(None), 0, 0)
    if isinstance(graph, RowsGraph):
        return Rows(graph.matrix.to(dtype), slice(None), 0, rows)
    jvps = columns if columns <= rows else 0
    if jvps:
        if graph.can_move and columns <= _TAPED_COLUMNS:
            matrix = one_by_one(
                graph.repeated_jvp, graph.gradient.new_ones(columns).diag(), deadline
            ).T
        else:
            matrix = on_units(
                graph.jvp, graph.gradient, range(columns), graph.trace.entries, deadline
            ).T
        if rows > BATCH_ENTRIES**0.5 or not matrix.isnan().any():
            return Rows(matrix.to(dtype), slice(None), jvps, 0)
    # Also the way out where forward products meet 0·∞, which the backward ones mask.
    matrix = on_units(graph.vjp, graph.residual, range(rows), graph.trace.entries, deadline)
    return Rows(matrix.to(dtype), slice(None), jvps, rows)


class GraphReader:
    """Reads J off a graph: one backward pass for each output of a sample, and one to check."""

    def __init__(self, graph: AutogradGraph, uses: Uses, deadline: Deadline) -> None:
        self._graph, self._uses, self._deadline = graph, uses, deadline
        self._layout, self._dtype = graph.layout, widest_dtype(graph.layout.device)
        self._columns = min(len(graph.residual), graph.layout.size)

    def read(self, survey: Survey) -> Rows | None:
        """None where samples interact. It leaves what it learns in `survey`."""
        rows = unless_unreadable(lambda: self._by_passes(survey))
        survey.samples_interact = rows is None
        return rows and self._with_other_columns(rows)

    def _by_passes(self, survey: Survey) -> Rows | None:
        # More passes than these would save nothing.
        most = (self._columns - int(survey.structure.costly_columns)) // 2
        plans = lambda: survey.passes, self._guessed, lambda: self._traced(most)
        for plan in plans if most > 0 and not survey.samples_interact else ():
            passes = plan()
            if passes and len(passes) <= most and (rows := self._checked(passes)):
                survey.passes = passes
                return rows
        return None

    def _guessed(self) -> list[Pass] | None:
        return guess_passes(self._uses, self._graph.residual)

    def _traced(self, most: int) -> list[Pass] | None:
        """A group whose entries cannot be told apart after all is halved."""
        like, most = self._graph.residual, min(most, _MAX_TRACED_PASSES)
        passes: list[Pass] = []
        groups = group_entries(self._uses, like, most) or []
        while groups and len(groups) + len(passes) <= most:
            if self._checked([traced := trace_pass(self._uses, groups.pop(), like)]):
                passes.append(traced)
            elif len(traced.entries) > 1:
                groups += traced.entries.chunk(2)
            else:
                return None
        return None if groups else passes

    def _checked(self, passes: list[Pass]) -> Rows | None:
        """The passes' rows, if they give one true product Jᵀv."""
        graph, order = self._graph, torch.cat([entry.entries for entry in passes])
        matrix = graph.residual.new_empty(len(order), self._layout.size, dtype=self._dtype)
        for entry, block in zip(
            passes, matrix.split([len(p.entries) for p in passes]), strict=True
        ):
            self._deadline.check()
            self._fill(block, entry)
        return Rows(matrix, order, 0, len(passes) + 1) if self._agrees(matrix, order) else None

    def _agrees(self, matrix: Tensor, order: Tensor) -> bool:
        """Each column is judged against its own size, as the parameters may have any units."""
        graph, tolerance = self._graph, 4 * self._graph.trace.eps ** (2 / 3)
        probes = noise(graph.residual.new_empty(_PROBES, len(order)), seed=10)
        cotangent = torch.zeros_like(graph.residual).index_copy_(0, order, probes[0])
        found, true = probes.to(matrix) @ matrix, graph.vjp(cotangent).to(matrix)
        sizes = (
            found.abs()
            .amax(0)
            .maximum(true.abs())
            .clamp(min=torch.finfo(graph.residual.dtype).tiny)
        )
        errors = (found[0] - true) / sizes
        for index in self._uses.others:
            errors[self._layout.spans[index]] = 0
        if not (suspects := ~(errors.abs() <= tolerance)).any():
            return True
        # A column may be all rounding noise. A true product is then not linear in v either.
        others = torch.stack(
            [graph.vjp(factor * cotangent).to(matrix) / factor for factor in (3, 7)]
        )
        scatter = (others - true).abs().amax(0) / sizes
        return bool((errors.abs() <= _NOISE_MARGIN * scatter)[suspects].all())

    def _fill(self, block: Tensor, entry: Pass) -> None:
        uses, layout, count = self._uses, self._layout, len(entry.entries)
        cotangent = torch.zeros_like(self._graph.residual).index_fill_(0, entry.entries, 1)
        gradients = uses.gradients(cotangent, entry.terms)
        # The factors of all uses of one weight go into one batched product.
        pairs: dict[tuple[int | Edge, int], list[tuple[Tensor, Tensor | None]]] = defaultdict(list)
        for index, owned in entry.owned.items():
            if (gradient := gradients[index]) is None:
                continue
            use = uses.found[index]
            left, right = (_by_entry(f, owned, count) for f in use.factors(gradient))
            assert left is not None
            target, flipped = uses.parameter_behind(use.weight) or (use.weight, False)
            if flipped and right is not None:
                left, right = right, left
            elif flipped:
                left = left.unflatten(2, _matrix_shape(use.weight)).mT.flatten(2)
            pairs[target, 0 if right is None else right.shape[2]].append((left, right))
        unwritten, indirect = set(range(len(layout.spans))), []
        for (target, _), factors in pairs.items():
            part = _sum_of_products(factors, self._dtype)
            if not isinstance(target, int):
                indirect.append((target, part))
            elif target in unwritten:
                block[:, layout.spans[target]] = part
                unwritten.remove(target)
            else:
                block[:, layout.spans[target]] += part
        for index in unwritten:
            block[:, layout.spans[index]] = 0
        for edge, part in indirect:
            self._add_through(edge, part, block)

    def _add_through(self, weight: Edge, part: Tensor, block: Tensor) -> None:
        """Carry rows from a weight back to the parameters that it is made from."""
        indices = sorted(self._uses.sources(weight))
        parameters = [self._layout.parameters[index] for index in indices]
        edge, dtype = (
            torch.autograd.graph.GradientEdge(*weight),
            weight[0]._input_metadata[weight[1]].dtype,
        )

        def pull(row: Tensor) -> Tensor:
            parts = torch.autograd.grad([edge], parameters, [row], True, materialize_grads=True)
            return self._layout.flatten(parts)

        pulled = batched(pull, part.view(len(part), *shape_of(weight)).to(dtype), self._deadline)
        for index, columns in zip(
            indices, pulled.split([self._layout.sizes[i] for i in indices], 1), strict=True
        ):
            block[:, self._layout.spans[index]] += columns

    def _with_other_columns(self, rows: Rows) -> Rows:
        graph, spans = self._graph, [self._layout.spans[index] for index in self._uses.others]
        for span in spans:
            places = range(span.start, span.stop)
            columns = on_units(
                graph.jvp, graph.gradient, places, graph.trace.entries, self._deadline
            )
            rows.matrix[:, span] = columns.T[rows.order]
        return Rows(rows.matrix, rows.order, sum(s.stop - s.start for s in spans), rows.vjps)


def _matrix_shape(weight: Edge) -> tuple[int, int]:
    sizes = squeezed_shape(weight)
    return math.prod(sizes[:1]), math.prod(sizes[1:])


def _by_entry(factor: Tensor | None, owned: Tensor | None, count: int) -> Tensor | None:
    """A factor's rows, as entries × the rows of each × columns."""
    if factor is None:
        return None
    if owned is None:
        return factor.unflatten(0, (count, -1))
    return factor[owned].masked_fill_((owned < 0)[..., None], 0)


def _sum_of_products(factors: list[tuple[Tensor, Tensor | None]], dtype: torch.dtype) -> Tensor:
    left = torch.cat([left for left, _ in factors], 1).to(dtype)
    if not (rights := [right for _, right in factors if right is not None]):
        return left.sum(1)
    right = torch.cat(rights, 1).to(dtype)
    return (left.mT * right if left.shape[1] == 1 else left.mT @ right).flatten(1)
