"""The closures of one rank, as row blocks of the residual."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics import ScaledSum, precise_norm
from ..projections.feasible import FeasibleSet
from .layers import LayerTable
from .residual import Closure
from .router import Router
from .routes import Graph
from .side_effects import SideEffects


@dataclass
class _Block:
    closure: Closure
    effects: SideEffects
    rows: int
    norm: float


@dataclass(frozen=True)
class Trial:
    """The residual at another point. `change` is that of ½‖F‖², over unit²."""

    point: Tensor
    norm: float
    change: float
    graphs: tuple[Graph, Graph] | None = None  # Its own and its origin's, if a step can use them.


class RowBlocks:
    """The closures at the point that the parameters hold.

    A single closure's graph is kept. Several are run again for each product, so that only one graph
    exists at a time. Each later call meets the first one's random draw and buffers.
    """

    def __init__(
        self,
        closures: Sequence[Closure],
        feasible: FeasibleSet,
        router: Router,
        point: Tensor,
        start: Trial | None,
        chained: bool,
    ) -> None:
        """`start` is a trial at `point`. `chained` says that the next step may start from one."""
        self.feasible, self._layout, self.point = feasible, feasible.layout, point
        self._closures, self._router, self._chained = closures, router, chained
        self._resumed = router.resume(*start.graphs) if start and start.graphs else None
        self.is_resumed = self._resumed is not None
        self._blocks: list[_Block] = []
        self._anchor: Tensor | None = None
        self.graph: Graph | None = None
        self.first_row = 0  # Among the rows of all ranks.
        self.gradient = ScaledSum(point)
        self.layers = LayerTable(feasible.layout)
        self.eps = feasible.layout.eps
        self.varies = False  # Whether some row depends on a parameter.

    def evaluate(self) -> None:
        """Run each closure for the first time."""
        single, given, self._resumed = len(self._closures) == 1, self._resumed, None
        for index, closure in enumerate(self._closures):
            try:
                graph = self._router.linearize(
                    closure, self.feasible, self.point, given, single and self._chained
                )
            except Exception as error:
                if not single:
                    error.add_note(f"This concerns the closure at index {index} of the list.")
                raise
            graph.trace.effects.redo()  # A checkpointed backward pass runs the forward again.
            size = graph.norm if single else precise_norm(graph.residual)
            self._blocks.append(_Block(closure, graph.trace.effects, len(graph.residual), size))
            self.gradient.add(graph.gradient, graph.unit)
            self.eps = max(self.eps, graph.trace.eps)
            self.varies = self.varies or not graph.is_constant
            self.layers.add(graph.trace.layers)
            self.graph = graph if single else None
            del graph

    @property
    def norm(self) -> float:
        return math.hypot(*(block.norm for block in self._blocks))

    @property
    def rows(self) -> list[int]:
        return [block.rows for block in self._blocks]

    def differentiate_at(self, anchor: Tensor) -> None:
        """From now on, take J at another point than F."""
        if self.graph is not None:
            self._blocks[0].norm, self.graph = precise_norm(self.graph.residual), None
        self._anchor = anchor

    def fold(self, update: Callable[[Tensor | None, Graph, int], Tensor]) -> Tensor | None:
        """Pass a running result over the graphs, each with the number of its first row."""
        if self.graph is not None:
            return update(None, self.graph, self.first_row)
        result, row = None, self.first_row
        for block in self._blocks:
            with self._reopened(block) as graph:
                result, row = update(result, graph, row), row + block.rows
            del graph
        return result

    def gradient_at(self, point: Tensor, unit: float) -> Tensor:
        """JᵀF / unit at another point."""
        total = torch.zeros_like(point)
        with self._layout.holding(point, self.point):
            for block in self._blocks:
                with self._replay(block) as graph:
                    total += graph.vjp(graph.residual / unit)
        return total

    def compare(self, point: Tensor, unit: float) -> Trial:
        with self._layout.holding(point, self.point):
            parts = [self._compare(block, point, unit) for block in self._blocks]
        if len(parts) == 1:
            return parts[0]
        return Trial(point, math.hypot(*(p.norm for p in parts)), sum(p.change for p in parts))

    def _compare(self, block: _Block, point: Tensor, unit: float) -> Trial:
        origin = self.graph
        with self._replay(block) as graph:
            if origin is None or len(graph.residual) != block.rows:
                size = precise_norm(graph.residual)
                new, old = size / unit, block.norm / unit
                return Trial(point, size, 0.5 * (new - old) * (new + old))
            # ½‖F′‖² − ½‖F‖² from F′ − F, as the two sums themselves would cancel.
            before, difference = origin.residual, graph.residual - origin.residual
            if not 1e-6 < unit < 1e6:
                before, difference, unit = before / unit, difference.div_(unit), 1.0
            change = float(difference.dot(before) + 0.5 * difference.dot(difference)) / unit**2
            is_pure = graph.trace.effects.is_empty and block.effects.is_empty
            return Trial(point, graph.norm, change, (graph, origin) if is_pure else None)

    def _replay(self, block: _Block) -> contextlib.AbstractContextManager[Graph]:
        return self._router.replay(block.closure, self._layout, block.effects, self.graph)

    @contextlib.contextmanager
    def _reopened(self, block: _Block) -> Iterator[Graph]:
        with self._replay(block) as graph:
            if self._anchor is None:
                yield graph
                return
        with self._layout.holding(self._anchor, self.point), self._replay(block) as nearby:
            nearby.residual = graph.residual
            yield nearby

    def undo(self) -> None:
        """Put buffers and random generators back as they were before the first calls."""
        for block in reversed(self._blocks):
            block.effects.undo()

    def settle(self) -> None:
        """Leave buffers as one call of each closure would, whatever backward passes reran."""
        for block in self._blocks:
            block.effects.redo()
