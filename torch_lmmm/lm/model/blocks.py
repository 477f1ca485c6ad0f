"""The closures of one rank, as row blocks of the residual."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...closure import nodes
from ...closure.calls import Block, Calls
from ...closure.layers import LayerTable
from ...closure.router import Route
from ...closure.routes import AutogradGraph, Graph
from ...core.deadline import Deadline
from ...core.numerics import ScaledSum, norm, precise_norm
from ...jacobian.basis import Basis
from ...jacobian.rows import GraphReader, Rows, Survey, by_products
from ...jacobian.uses import Structure, Uses
from ...projections.feasible import FeasiblePoint

Surveys = dict[tuple[int, int], Survey]  # By a closure's signature and its number of rows.
_MAX_SURVEYS = 64  # Each holds a few numbers per residual.
_FEW_PRODUCTS = 32  # Up to so many, batched products cost less than reading the graph.


@dataclass(frozen=True)
class Trial:
    """The residual at another point. `change` is that of ½‖F‖², over unit²."""

    point: FeasiblePoint
    norm: float
    change: float
    graphs: tuple[Graph, Graph] | None = None  # Its own and its origin's, if a step can use them.
    residual: Tensor | None = None  # This rank's, before any cut, if it was asked for.


class RowBlocks:
    """The closures at the point that the parameters hold.

    A single closure's graph is kept. Several are run again for each product, so that only one graph
    exists at a time. Each later call meets the first one's random draw and buffers.
    """

    def __init__(
        self,
        calls: Calls,
        surveys: Surveys,
        start: Trial | None,
        deadline: Deadline,
        is_chained: bool = False,
    ) -> None:
        """`start` is a trial at the calls' point. If `is_chained`, the next step may have one."""
        self._route = Route.MOVABLE if is_chained and len(calls.closures) == 1 else Route.PREFERRED
        self.calls, self._surveys, self._blocks = calls, surveys, calls.blocks
        self.feasible, self._layout, self.point = calls.feasible, calls.feasible.layout, calls.point
        self.deadline = deadline
        self.first_row = 0  # Among the rows of all ranks.
        self._resumed = calls.router.resume(*start.graphs) if start and start.graphs else None
        self.is_resumed = self._resumed is not None
        self._anchor: Tensor | None = None
        self.graph: Graph | None = None
        self.gradient = ScaledSum(self.point)
        self.layers = LayerTable(self._layout)
        self.cuts = 0  # How many singular entries have lost their derivative.
        self.may_read_back = self.normalises = self.differentiates = self.may_mix_noises = False

    def evaluate(self) -> None:
        """Run each closure for the first time."""
        single, given, self._resumed = len(self.calls.closures) == 1, self._resumed, None

        def add(graph: Graph) -> None:
            self._blocks[-1].norm = graph.norm if single else precise_norm(graph.residual)
            self.gradient.add(graph.gradient, graph.unit)
            self.cuts += int(graph.trace.cuts)
            self.may_read_back |= graph.trace.effects.may_read_back
            self.normalises |= graph.trace.normalises
            self.differentiates |= graph.trace.differentiates
            self.may_mix_noises |= graph.trace.may_mix_noises
            self.layers.add(graph.trace.layers)
            self.graph = graph if single else None

        self.calls.first(add, self._route, given)

    @property
    def norm(self) -> float:
        return math.hypot(*(block.norm for block in self._blocks))

    def differentiate_at(self, anchor: Tensor) -> None:
        """From now on, take J at another point than F."""
        self.release_graph()
        self._anchor = anchor

    def release_graph(self) -> None:
        """From now on, a single closure too is run again for each product."""
        if self.graph is not None:
            self._blocks[0].norm, self.graph = precise_norm(self.graph.residual), None

    def fold(self, update: Callable[[Tensor | None, Graph, int], Tensor]) -> Tensor | None:
        """Pass a running result over the graphs, each with the number of its first row."""
        if self.graph is not None:
            return update(None, self.graph, self.first_row)
        result, row = None, self.first_row
        for block in self._blocks:
            with self._opened(block) as graph:
                result, row = update(result, graph, row), row + block.rows
            del graph
        return result

    def jacobians(self, basis: Basis, most_entries: int) -> Iterator[tuple[int, Graph, Rows]]:
        """For each block: where its rows start, its graph, and its JB, in pieces if need be.

        No row is cut at its hinge.
        """
        start = 0
        for block in self._blocks:
            survey = self._surveys.get(block.key)
            is_worth_reading = min(block.rows, self._layout.size) > _FEW_PRODUCTS
            plain = is_worth_reading and not (survey and survey.samples_interact)
            with self._opened(block, plain) as graph:
                graph.shrink()
                graph = graph.without_cut()
                pieces = self._read(block, graph, basis, most_entries) if plain else None
                for rows in pieces or [by_products(graph, basis, self.deadline)]:
                    yield start, graph, rows
                    del rows
            start += block.rows
            del graph, pieces

    def structures(self, verified: bool) -> Iterator[Structure]:
        """For each block that has rows. If `verified`, it is known whether its samples interact."""
        for block in (block for block in self._blocks if block.rows):
            survey = self._surveys.get(block.key)
            if survey is None or (verified and not survey.is_verified):
                with self._opened(block, plain=True) as graph:
                    assert isinstance(graph, AutogradGraph)
                    if verified:
                        self._read(block, graph.without_cut(), Basis.thin(self._layout))
                    else:
                        self._survey(block, graph)
                del graph
            yield self._surveys[block.key].known

    def _survey(self, block: Block, graph: AutogradGraph) -> tuple[Uses, Survey]:
        uses = Uses(graph.terms, self._layout.parameters)
        survey = self._surveys.get(block.key)
        if survey is None or survey.shapes != uses.shapes:
            if len(self._surveys) >= _MAX_SURVEYS:
                self._surveys.clear()
            survey = self._surveys[block.key] = Survey.of(graph, uses)
        return uses, survey

    def _read(
        self, block: Block, graph: Graph, basis: Basis, most_entries: float = math.inf
    ) -> Iterable[Rows] | None:
        assert isinstance(graph, AutogradGraph)
        uses, survey = self._survey(block, graph)
        is_whole = block.rows * basis.size <= most_entries
        # The check needs all rows at once, so for pieces it makes do with a few columns.
        checked = basis if is_whole else Basis.thin(self._layout)
        rows = GraphReader(graph, uses, checked, self.deadline).read(survey)
        if rows is None or is_whole:
            return [rows] if rows else None
        return GraphReader(graph, uses, basis, self.deadline).pieces(survey.passes or [])

    def gradient_at(self, point: Tensor, unit: float) -> Tensor:
        """JᵀF / unit at another point."""
        total = torch.zeros_like(point)
        with self._layout.holding(point, self.point):
            for block in self._blocks:
                with self._replay(block) as graph:
                    total += graph.vjp(graph.residual / unit)
        return total

    def cuts_at(self, point: Tensor) -> float:
        """How many singular entries are cut at another point. Infinity if F is not finite there."""
        cuts = 0.0
        with self._layout.holding(point, self.point):
            for block in self._blocks:
                with self._replay(block) as graph:
                    cuts += int(graph.trace.cuts) if math.isfinite(graph.norm) else math.inf
        return cuts

    def culprit(self) -> str:
        """The operation whose derivative is not finite, if one is found on this rank."""
        for block in self._blocks:
            with self._replay(block, plain=True) as graph:
                assert isinstance(graph, AutogradGraph)
                if not graph.gradient.isfinite().all():
                    found = nodes.first_not_finite(graph.output, self._layout)
                    return "".join(map(nodes.operation, found))
        return ""

    def next_norm(self, point: Tensor) -> float:
        """‖F‖ at a point, with this step's draws but the buffers that the next step will meet."""
        norms = []
        with self._layout.holding(point, self.point):
            for block in self._blocks:
                arguments = block.closure, self._layout, block.effects, Route.PREFERRED
                with self.calls.router.replay(*arguments, keep_buffers=True) as graph:
                    norms.append(graph.norm)
        return math.hypot(*norms)

    def compare(self, point: FeasiblePoint, unit: float, keep_residual: bool) -> Trial:
        with self._layout.holding(point, self.point):
            parts = [self._compare(block, point, unit, keep_residual) for block in self._blocks]
        if len(parts) == 1:
            return parts[0]
        residuals = [part.residual for part in parts if part.residual is not None]
        size, change = math.hypot(*(p.norm for p in parts)), sum(p.change for p in parts)
        return Trial(point, size, change, residual=torch.cat(residuals) if residuals else None)

    def _compare(
        self, block: Block, point: FeasiblePoint, unit: float, keep_residual: bool
    ) -> Trial:
        origin = self.graph
        with self._replay(block) as graph:
            residual = graph.uncut if keep_residual else None
            if origin is None or len(graph.residual) != block.rows:
                size = precise_norm(graph.residual)
                new, old = size / unit, block.norm / unit
                return Trial(point, size, 0.5 * (new - old) * (new + old), residual=residual)
            # ½‖F′‖² − ½‖F‖² from F′ − F, as the two sums themselves would cancel.
            before, difference = origin.residual, graph.residual - origin.residual
            if not 1e-6 < unit < 1e6:
                before, difference, unit = before / unit, difference.div_(unit), 1.0
            change = difference.dot(before) + 0.5 * difference.dot(difference)
            change, square = torch.stack([change, graph.residual.dot(graph.residual)]).tolist()
            change, graph.norm = change / unit**2, norm(graph.residual, square)
            is_pure = graph.trace.effects.is_empty and block.effects.is_empty
            return Trial(point, graph.norm, change, (graph, origin) if is_pure else None, residual)

    def _replay(
        self, block: Block, plain: bool = False
    ) -> contextlib.AbstractContextManager[Graph]:
        self.deadline.check()
        plain = plain or (self.graph is not None and self.graph.can_move)
        route = Route.AUTOGRAD if plain else Route.PREFERRED
        return self.calls.router.replay(block.closure, self._layout, block.effects, route)

    @contextlib.contextmanager
    def _opened(self, block: Block, plain: bool = False) -> Iterator[Graph]:
        if self.graph is not None and (not plain or isinstance(self.graph, AutogradGraph)):
            yield self.graph
            return
        with self._replay(block, plain) as graph:
            if self._anchor is None:
                yield graph
                return
        with self._layout.holding(self._anchor, self.point), self._replay(block, plain) as nearby:
            nearby.residual, nearby.uncut, nearby.active = graph.residual, graph.uncut, graph.active
            yield nearby
