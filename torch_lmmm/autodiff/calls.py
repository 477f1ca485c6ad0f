"""The first call of each closure in a step, and the undoing of its side effects."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..projections.feasible import FeasiblePoint, FeasibleSet
from .residual import Closure
from .router import Router
from .routes import Graph
from .side_effects import SideEffects, UndoLog


@dataclass
class Block:
    closure: Closure
    effects: SideEffects
    rows: int
    norm: float
    signature: int

    @property
    def key(self) -> tuple[int, int]:
        return self.signature, self.rows


class Calls:
    """One rank's closures, at the point that the parameters hold."""

    def __init__(
        self,
        closures: Sequence[Closure],
        feasible: FeasibleSet,
        router: Router,
        point: FeasiblePoint,
    ) -> None:
        self.feasible, self._layout, self.point = feasible, feasible.layout, point
        self._closures, self._router = closures, router
        self._blocks: list[Block] = []
        self.first_row = 0  # Among the rows of all ranks.

    def _record(self, closure: Closure, graph: Graph, norm: float = math.nan) -> None:
        effects, rows = graph.trace.effects, len(graph.residual)
        self._blocks.append(Block(closure, effects, rows, norm, graph.signature))

    @contextlib.contextmanager
    def _naming(self, index: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if len(self._closures) > 1:
                error.add_note(f"This concerns the closure at index {index} of the list.")
            raise

    @property
    def rows(self) -> list[int]:
        return [block.rows for block in self._blocks]

    @contextlib.contextmanager
    def rewound(self) -> Iterator[None]:
        """Within this context, the buffers are as they were before the first calls."""
        with contextlib.ExitStack() as stack:
            for block in reversed(self._blocks):
                stack.enter_context(block.effects.rewound())
            yield

    @property
    def undo_log(self) -> UndoLog:
        return UndoLog(*(block.effects for block in self._blocks))

    def undo(self) -> None:
        """Put buffers and random generators back as they were before the first calls."""
        for block in reversed(self._blocks):
            block.effects.undo()

    def keep_effects(self) -> None:
        """Leave buffers as one call of each closure would, whatever backward passes reran."""
        for block in self._blocks:
            block.effects.redo()
