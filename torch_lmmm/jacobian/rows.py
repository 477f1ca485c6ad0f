"""The rows of one closure's Jacobian: read off the graph where that works, or else by products."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..closure.residual import unless_unreadable
from ..closure.routes import (
    BATCH_ENTRIES,
    AutogradGraph,
    Graph,
    RowsGraph,
    batched,
    on_units,
    one_by_one,
)
from ..core.deadline import Deadline
from ..core.numerics import noise, widest_dtype
from .basis import Basis
from .samples import Pass, group_entries, guess_passes, trace_pass
from .uses import Edge, Structure, Uses, shape_of, squeezed_shape

# What one use of a weight adds to the rows of J that share a backward pass.


@dataclass(frozen=True)
class OuterProducts:
    """An entry's row of J gets the sum of left ⊗ right over the use's rows that it owns.

    The factors are as `Use.factors` gives them, and `owned` is as in `Pass`.
    """

    target: Edge | int  # The weight, or the index of the parameter that it is a view of.
    left: Tensor
    right: Tensor | None
    owned: Tensor | None
    entries: int
    is_reduced: bool = False  # Whether the factors are in the coordinates of a basis.
    places: Tensor | None = None  # Of a diagonal's entries, if they are out of order.

    @property
    def width(self) -> int:
        return self.left.shape[-1] * (1 if self.right is None else self.right.shape[1])

    def of_parameter(self, index: int, is_transposed: bool, basis: Basis) -> "OuterProducts":
        """The same for the parameter behind the weight, and in the basis if that is cheap."""
        assert not isinstance(self.target, int)
        left, right, places = self.left, self.right, None
        if is_transposed and right is not None:
            left, right = right, left
        elif is_transposed:
            sizes = squeezed_shape(self.target)
            order = torch.arange(self.width, device=left.device).view(math.prod(sizes[:1]), -1)
            if left.ndim == 1:
                places = order.T.flatten().argsort()
            else:
                left = left[:, order.T.flatten()]
        factors = basis.factors.get(index, ())
        if right is None or [len(f) for f in factors] != [left.shape[1], right.shape[1]]:
            return replace(self, target=index, left=left, right=right, places=places)
        left, right = (side.to(f) @ f for side, f in zip((left, right), factors, strict=True))
        return replace(self, target=index, left=left, right=right, is_reduced=True)

    def by_entry(self, chosen: slice) -> tuple[Tensor, Tensor | None]:
        """The factors of some entries, as entries × the rows of each × columns."""
        if self.left.ndim > 1:
            right = None if self.right is None else self._rows(self.right, chosen)
            return self._rows(self.left, chosen), right
        places = torch.arange(self.width, device=self.left.device)
        places = self._rows((places if self.places is None else self.places)[:, None], chosen).mT
        values = self._rows(self.left[:, None], chosen).mT
        return values.new_zeros(len(values), 1, self.width).scatter_add_(2, places, values), None

    def _rows(self, factor: Tensor, chosen: slice) -> Tensor:
        if self.owned is None:
            return factor.unflatten(0, (self.entries, -1))[chosen]
        owned = self.owned[chosen]
        return factor[owned].masked_fill_((owned < 0)[..., None], 0)


_TAPED_COLUMNS = 12  # So many replays of a tape cost less than one batched product.
_PIECE_ENTRIES = 2**23  # Of a J that is not held whole: 64 MB in float64.
_PROBES = 4  # They measure each column's size, in one reading of J.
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


def by_products(graph: Graph, basis: Basis, deadline: Deadline) -> Rows:
    """By columns or by rows, whichever are fewer."""
    rows, columns, dtype = len(graph.residual), basis.size, widest_dtype(graph.layout.device)
    if not rows:
        return Rows(graph.residual.new_zeros(0, columns, dtype=dtype), slice(None), 0, 0)
    if isinstance(graph, RowsGraph):
        return Rows(basis.reduce(graph.matrix.to(dtype)), slice(None), 0, rows)
    jvps = columns if columns <= rows else 0
    if jvps:
        if graph.can_move and graph.layout.size == columns <= _TAPED_COLUMNS:
            units = graph.gradient.new_ones(columns).diag()
            matrix = one_by_one(graph.repeated_jvp, units, deadline).T
        else:
            matrix = _columns(graph, basis, range(columns), deadline)
        if rows > BATCH_ENTRIES**0.5 or not matrix.isnan().any():
            return Rows(matrix.to(dtype), slice(None), jvps, 0)
    # Also the way out where forward products meet 0·∞, which the backward ones mask.
    entries = graph.trace.entries
    matrix = on_units(
        lambda v: basis.reduce(graph.vjp(v)), graph.residual, range(rows), entries, deadline
    )
    return Rows(matrix.to(dtype), slice(None), jvps, rows)


def _columns(graph: Graph, basis: Basis, places: range, deadline: Deadline) -> Tensor:
    like, entries = graph.gradient[: basis.size], max(graph.trace.entries, graph.layout.size)
    return on_units(lambda u: graph.jvp(basis.expand(u)), like, places, entries, deadline).T


class GraphReader:
    """Reads J off a graph: one backward pass for each output of a sample, and one to check."""

    def __init__(self, graph: AutogradGraph, uses: Uses, basis: Basis, deadline: Deadline) -> None:
        self._graph, self._uses, self._basis, self._deadline = graph, uses, basis, deadline
        self._layout, self._dtype = graph.layout, widest_dtype(graph.layout.device)
        self._columns = min(len(graph.residual), graph.layout.size)

    def read(self, survey: Survey) -> Rows | None:
        """None where samples interact. It leaves what it learns in `survey`."""
        rows = unless_unreadable(lambda: self._by_passes(survey))
        survey.samples_interact = rows is None
        return rows and self._with_other_columns(rows)

    def pieces(self, passes: list[Pass]) -> Iterator[Rows]:
        """J, a few rows at a time, from passes that have been checked on this graph."""
        count, vjps = max(1, _PIECE_ENTRIES // self._basis.size), 2 * len(passes) + 1
        for entry in passes:
            products = self._products(entry)
            for start in range(0, len(entry.entries), count):
                order = entry.entries[start : start + count]
                matrix = order.new_empty(len(order), self._basis.size, dtype=self._dtype)
                self._fill(matrix, products, start)
                yield self._with_other_columns(Rows(matrix, order, 0, vjps))
            del products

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
        matrix = graph.residual.new_empty(len(order), self._basis.size, dtype=self._dtype)
        for entry, block in zip(
            passes, matrix.split([len(p.entries) for p in passes]), strict=True
        ):
            self._fill(block, self._products(entry))
        return Rows(matrix, order, 0, len(passes) + 1) if self._agrees(matrix, order) else None

    def _agrees(self, matrix: Tensor, order: Tensor) -> bool:
        """Each column is judged against its own size, as the parameters may have any units."""
        graph, basis, tolerance = self._graph, self._basis, 4 * self._graph.trace.eps ** (2 / 3)
        probes = noise(graph.residual.new_empty(_PROBES, len(order)), seed=10)
        cotangent = torch.zeros_like(graph.residual).index_copy_(0, order, probes[0])

        def pulled(factor: int) -> Tensor:
            return basis.reduce(graph.vjp(factor * cotangent).to(matrix)) / factor

        found, true = probes.to(matrix) @ matrix, pulled(1)
        tiny = torch.finfo(graph.residual.dtype).tiny
        sizes = found.abs().amax(0).maximum(true.abs()).clamp(min=tiny)
        for span in (basis.spans[index] for index in basis.factors):
            sizes[span] = sizes[span].max()  # A mixture has the rounding of its largest part.
        errors = (found[0] - true) / sizes
        for index in self._uses.others:
            errors[basis.spans[index]] = 0
        if not (suspects := ~(errors.abs() <= tolerance)).any():
            return True
        # A column may be all rounding noise. A true product is then not linear in v either.
        scatter = (torch.stack([pulled(3), pulled(7)]) - true).abs().amax(0) / sizes
        return bool((errors.abs() <= _NOISE_MARGIN * scatter)[suspects].all())

    def _products(self, entry: Pass) -> list[OuterProducts]:
        """One backward pass, and what each use makes of it."""
        cotangent = torch.zeros_like(self._graph.residual).index_fill_(0, entry.entries, 1)
        gradients = self._uses.gradients(cotangent, entry.terms)
        products, count = [], len(entry.entries)
        for index, owned in entry.owned.items():
            if (gradient := gradients[index]) is not None:
                use = self._uses.found[index]
                product = OuterProducts(use.weight, *use.factors(gradient), owned, count)
                behind = self._uses.parameter_behind(use.weight)
                products.append(product.of_parameter(*behind, self._basis) if behind else product)
        return products

    def _fill(self, block: Tensor, products: list[OuterProducts], start: int = 0) -> None:
        """Write a pass's rows from `start` on, so few at a time that no weight's take much room."""
        count = max(1, BATCH_ENTRIES // max((product.width for product in products), default=1))
        for first in range(0, len(block), count):
            self._deadline.check()
            part = block[first : first + count]
            self._write(part, products, slice(start + first, start + first + len(part)))

    def _write(self, block: Tensor, products: list[OuterProducts], rows: slice) -> None:
        # The factors of all uses of one weight go into one batched product.
        pairs, basis = defaultdict(list), self._basis
        for product in products:
            kind = product.is_reduced, 0 if product.right is None else product.right.shape[1]
            pairs[product.target, kind].append(product.by_entry(rows))
        unwritten, indirect = set(range(len(basis.spans))), []
        for (target, (is_reduced, _)), factors in pairs.items():
            part = _sum_of_products(factors, self._dtype)
            if not isinstance(target, int):
                indirect.append((target, part))
                continue
            part = part if is_reduced else basis.reduce_part(target, part)
            if target in unwritten:
                block[:, basis.spans[target]] = part
                unwritten.remove(target)
            else:
                block[:, basis.spans[target]] += part
        for index in unwritten:
            block[:, basis.spans[index]] = 0
        for edge, part in indirect:
            self._add_through(edge, part, block)

    def _add_through(self, weight: Edge, part: Tensor, block: Tensor) -> None:
        """Carry rows from a weight back to the parameters that it is made from."""
        indices = sorted(self._uses.sources(weight))
        parameters = [self._layout.parameters[index] for index in indices]
        edge = torch.autograd.graph.GradientEdge(*weight)
        dtype = weight[0]._input_metadata[weight[1]].dtype

        def pull(row: Tensor) -> Tensor:
            parts = torch.autograd.grad([edge], parameters, [row], True, materialize_grads=True)
            return self._layout.flatten(parts)

        pulled = batched(pull, part.view(len(part), *shape_of(weight)).to(dtype), self._deadline)
        for index, columns in zip(
            indices, pulled.split([self._layout.sizes[i] for i in indices], 1), strict=True
        ):
            block[:, self._basis.spans[index]] += self._basis.reduce_part(index, columns)

    @cached_property
    def _other_columns(self) -> list[tuple[slice, Tensor]]:
        """Those that cost a product each."""
        graph, basis, spans = self._graph, self._basis, self._basis.spans
        return [
            (spans[k], _columns(graph, basis, range(basis.size)[spans[k]], self._deadline))
            for k in self._uses.others
        ]

    def _with_other_columns(self, rows: Rows) -> Rows:
        for span, columns in self._other_columns:
            rows.matrix[:, span] = columns[rows.order]
        return replace(rows, jvps=sum(columns.shape[1] for _, columns in self._other_columns))


def _sum_of_products(factors: list[tuple[Tensor, Tensor | None]], dtype: torch.dtype) -> Tensor:
    left = torch.cat([left for left, _ in factors], 1).to(dtype)
    if not (rights := [right for _, right in factors if right is not None]):
        return left.sum(1)
    right = torch.cat(rights, 1).to(dtype)
    return (left.mT * right if left.shape[1] == 1 else left.mT @ right).flatten(1)
