"""One rank's closures within a step: their first calls, their repeats, and their side effects."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from ..core.arguments import UNCHECKED
from ..projections.feasible import FeasiblePoint, FeasibleSet
from . import audit
from .residual import Closure, ClosureError, NotTwiceDifferentiable, not_finite_error
from .router import Route, Router
from .routes import FirstOrderGraph, Graph
from .side_effects import SideEffects, UndoLog

T = TypeVar("T")


@dataclass
class Block:
    closure: Closure
    effects: SideEffects
    rows: int
    signature: int
    norm: float = math.nan

    @property
    def key(self) -> tuple[int, int]:
        return self.signature, self.rows


class Calls:
    """The parameters hold `point`. Each graph is gone before the next is made.

    A repeat meets the random draw and the buffers that the first call met.
    """

    def __init__(
        self,
        closures: Sequence[Closure],
        feasible: FeasibleSet,
        router: Router,
        point: FeasiblePoint,
    ) -> None:
        self.closures, self.feasible, self.router, self.point = closures, feasible, router, point
        self.blocks: list[Block] = []
        self.varies = False  # Whether some row depends on a parameter.
        self.eps = feasible.layout.eps  # Of the coarsest dtype that the residual passed through.
        self.is_wider = False  # Whether the residual has more digits than the parameters.

    def first(
        self, read: Callable[[Any], T], route: Route, resumed: Graph | None = None
    ) -> list[T]:
        """Call each closure and take its gradient. A new kind of closure is audited."""

        def call(closure: Closure) -> Graph:
            graph = self.router.linearize(closure, self.feasible, self.point, route, resumed)
            graph.trace.effects.redo()  # A checkpointed backward pass runs the forward again.
            self.varies |= not graph.is_constant
            return graph

        results = self._each(call, read)
        if self.closures[1:]:
            audit.check_distinct(self.closures, any(b.effects.draws_any for b in self.blocks))
        return results

    def unaudited(self, read: Callable[[Any], T], route: Route = Route.FIRST_ORDER) -> list[T]:
        """In place of `first`, for calls that will be undone."""
        return self._each(lambda c: self.router.evaluate(c, self.feasible.layout, route), read)

    def _each(self, call: Callable[[Closure], Graph], read: Callable[[Any], T]) -> list[T]:
        results = []
        for index, closure in enumerate(self.closures):
            if index:
                self.router.deadline.check()
            with self._naming(index):
                graph = call(closure)
            rows, self.eps = len(graph.residual), max(self.eps, graph.trace.eps)
            self.is_wider |= graph.residual.itemsize > self.point.itemsize
            self.blocks.append(Block(closure, graph.trace.effects, rows, graph.signature))
            results.append(read(graph))
            del graph
        return results

    def again(
        self,
        point: FeasiblePoint | None,
        read: Callable[[Any], T],
        route: Route = Route.FIRST_ORDER,
    ) -> list[T]:
        """Move to a point, if there is one, and repeat each call."""
        results, layout = [], self.feasible.layout
        if point is not None:
            layout.write(point)
        for index, block in enumerate(self.blocks):
            replay = self.router.replay(block.closure, layout, block.effects, route)
            with self._naming(index), replay as graph:
                results.append(read(graph))
            del graph
        return results

    def square_and_gradient(
        self, point: FeasiblePoint | None = None, unit: float = 1.0, skipped: Sequence[int] = ()
    ) -> tuple[Tensor, Tensor]:
        """‖F / unit‖² and JᵀF: from the first calls, or at a point and without some parameters."""
        square, gradients = self.point.new_zeros(()), list[Tensor]()

        def add(graph: FirstOrderGraph) -> Tensor:
            part = graph.gradient if point is None else graph.gradient_without(skipped)
            gradients[:] = [gradients[0].add_(part) if gradients else part]
            return graph.square(unit)

        parts = self.first(add, Route.FIRST_ORDER) if point is None else self.again(point, add)
        return sum(parts, square), gradients[0] if gradients else self.point * 0

    def square(self, point: FeasiblePoint, unit: float) -> Tensor:
        """‖F / unit‖² at a point."""
        return sum(self.again(point, lambda graph: graph.square(unit)), point.new_zeros(()))

    def without_waits(self, work: Callable[[], T], cotangent_norm: float) -> T:
        """Meanwhile the losses do not look at their input, and float16 gets this loss scaling."""
        token = UNCHECKED.set(True)
        try:
            try:
                with self.router.taking(cotangent_norm=cotangent_norm):
                    return work()
            finally:
                UNCHECKED.reset(token)
        except ClosureError:
            self.unaudited(lambda _: None)  # A loss may know the cause.
            raise

    def norm(self) -> float:
        """‖F‖ from another call. It raises if the residual is not finite."""

        def checked(graph: Graph) -> float:
            if not math.isfinite(graph.norm):
                raise not_finite_error(graph.residual)
            return graph.norm

        return math.hypot(*self.again(None, checked))

    def is_first_order(self) -> bool:
        """Whether some closure's backward pass has no derivative of its own."""
        try:
            self.unaudited(lambda graph: audit.check_adjoint(graph, self.point), Route.AUTOGRAD)
        except NotTwiceDifferentiable:
            return True
        return False

    @contextlib.contextmanager
    def _naming(self, index: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if len(self.closures) > 1:
                error.add_note(f"This concerns the closure at index {index} of the list.")
            raise

    @property
    def rows(self) -> list[int]:
        return [block.rows for block in self.blocks]

    @property
    def undo_log(self) -> UndoLog:
        return UndoLog(*(block.effects for block in self.blocks))

    def keep_effects(self) -> None:
        """Leave buffers as one call of each closure would, whatever backward passes reran."""
        for block in self.blocks:
            block.effects.redo()
