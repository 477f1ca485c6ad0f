"""What a minibatch step needs of the closures, from first derivatives and without a wait."""

import math
from collections.abc import Sequence

from torch import Tensor

from ..layout import Layout
from ..projections.feasible import FeasiblePoint, FeasibleSet
from . import audit
from .calls import Calls
from .residual import Closure, not_finite_error
from .router import Router
from .routes import AutogradGraph, FirstOrderGraph, Graph
from .side_effects import SideEffects
from .tracer import Care


class FirstOrderRouter(Router):
    """Plain autograd on torch's own kernels. Its audit holds one graph at a time."""

    def __init__(self, warned: set[str]) -> None:
        super().__init__(warned)
        self._use_func, self.care = False, Care(is_first_order=True, finds_layers=False)

    def _plain(
        self, closure: Closure, layout: Layout, earlier: SideEffects | None = None
    ) -> AutogradGraph:
        return FirstOrderGraph(closure, layout, self.care, earlier)

    def linearize(
        self, closure: Closure, feasible: FeasibleSet, point: Tensor, graph: Graph | None = None
    ) -> Graph:
        first = FirstOrderGraph(closure, feasible.layout, self.care)
        try:
            if self.is_audited(first):
                _ = first.loss_gradient
                return first
            return self._audit(first, closure, feasible, point)
        except BaseException:
            first.trace.effects.undo()
            raise

    def _audit(
        self, graph: AutogradGraph, closure: Closure, feasible: FeasibleSet, point: Tensor
    ) -> Graph:
        assert isinstance(graph, FirstOrderGraph)
        if not math.isfinite(graph.norm):
            raise not_finite_error(graph.residual)
        audit.check_unchanged(graph, point)
        _, effects = graph.loss_gradient, graph.trace.effects
        graph.residual = graph.residual.clone()  # It is compared with later calls.
        with self.replay(closure, graph.layout, effects) as again:
            assert isinstance(again, AutogradGraph)
            audit.check_graph(graph, again)
            repeats = audit.agree(again.residual, graph, point)
        del again
        if not repeats:
            effects.undo()
            return self._with_generators_rewound(closure, feasible, point)
        self._audit_uses(graph, closure, feasible, point)
        self._trust(graph)
        return graph


class FirstOrderBlocks(Calls):
    """One rank's row blocks. Each graph is gone before the next is made."""

    def __init__(
        self,
        closures: Sequence[Closure],
        feasible: FeasibleSet,
        router: Router,
        point: FeasiblePoint,
    ) -> None:
        super().__init__(closures, feasible, router, point)
        self.varies = self.differentiates = False
        self.eps = feasible.layout.eps  # Of the coarsest dtype that the residual passed through.

    def evaluate(self, unit: float) -> tuple[Tensor, Tensor]:
        """‖F / unit‖² and JᵀF, from each closure's first call."""
        square, gradient = self.point.new_zeros(()), None
        for index, closure in enumerate(self._closures):
            with self._naming(index):
                graph = self._router.linearize(closure, self.feasible, self.point)
            assert isinstance(graph, FirstOrderGraph)
            graph.trace.effects.redo()  # A checkpointed backward pass runs the forward again.
            self._record(closure, graph)
            self.eps = max(self.eps, graph.trace.eps)
            self.varies |= not graph.is_constant
            self.differentiates |= graph.trace.differentiates
            square = square + _square(graph.residual, unit)
            gradient = _added(gradient, graph.loss_gradient)
        return square, self.point.new_zeros(len(self.point)) if gradient is None else gradient

    def measure(self, point: FeasiblePoint, unit: float) -> Tensor:
        """Move to a point. ‖F / unit‖² there."""
        self._layout.write(point)
        square = self.point.new_zeros(())
        for block in self._blocks:
            with self._router.replay(block.closure, self._layout, block.effects) as graph:
                square = square + _square(graph.residual, unit)
            del graph
        return square

    def move_to(self, point: FeasiblePoint, skipped: Sequence[int]) -> tuple[Tensor, Tensor]:
        """‖F‖² and JᵀF at another point. The latter is 0 for the skipped parameters."""
        self._layout.write(point)
        square, gradient = point.new_zeros(()), None
        for block in self._blocks:
            with self._router.replay(block.closure, self._layout, block.effects) as graph:
                assert isinstance(graph, FirstOrderGraph)
                square = square + _square(graph.residual, 1.0)
                gradient = _added(gradient, graph.loss_gradient_without(skipped))
            del graph
        return square, point.new_zeros(len(point)) if gradient is None else gradient

    def norm(self) -> float:
        """‖F‖ from another call. It raises if the residual is not finite."""
        norms = []
        for index, block in enumerate(self._blocks):
            arguments = block.closure, self._layout, block.effects
            with self._naming(index), self._router.replay(*arguments) as graph:
                if not math.isfinite(graph.norm):
                    raise not_finite_error(graph.residual)
                norms.append(graph.norm)
            del graph
        return math.hypot(*norms)


def _square(residual: Tensor, unit: float) -> Tensor:
    residual = residual if unit == 1 else residual / unit
    return residual.dot(residual)


def _added(total: Tensor | None, part: Tensor) -> Tensor:
    return part if total is None else total.add_(part)
