"""Chooses how closures are differentiated, and audits each new kind of closure once."""

import contextlib
import math
import traceback
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from ..deadline import Deadline
from ..layout import Layout
from ..numerics import noise
from ..projections.feasible import FeasibleSet
from . import audit
from .residual import (
    Closure,
    ClosureError,
    NotTwiceDifferentiable,
    is_out_of_memory,
    not_finite_error,
)
from .routes import AutogradGraph, FuncGraph, Graph, RowsGraph
from .rows import Survey
from .side_effects import SideEffects
from .tracer import LIBRARIES, Care, Refused

_MAX_REMEMBERED = 1024
_MAX_SURVEYS = 64  # Each holds a few numbers per residual.


class Router:
    """Prefers `torch.func`, and falls back to autograd for good once that refuses a closure.

    A closure is known by its code and the torch functions that it calls. An unknown one is first
    run under autograd and audited; `torch.func` is trusted with it once the two agree.
    """

    def __init__(self, warned: set[str]) -> None:
        """`warned` holds the topics that the optimizer has warned of, which it does once."""
        self._warned = warned
        self._use_func = True
        self.care, self.deadline = Care(), Deadline()
        self._audited: set[int] = set()
        self._first_order: set[int] = set()
        self.surveys: dict[tuple[int, int], Survey] = {}  # By signature and number of rows.

    @property
    def route(self) -> str:
        return (FuncGraph if self._use_func else AutogradGraph).route

    def cut_singular_entries(self) -> bool:
        """False if that is done already."""
        before, self.care = self.care, replace(self.care, cuts_singular_entries=True)
        self._use_func = False
        return before != self.care

    def evaluate(
        self, closure: Closure, layout: Layout, earlier: SideEffects | None = None
    ) -> Graph:
        """Run a closure that has been linearized before, with no check."""
        graph = self._try_func(closure, layout, earlier) if self._use_func else None
        if graph is None:
            graph = self._plain(closure, layout, earlier)
            self._use_func = False  # Only now: an error that both routes raise is no refusal.
        return graph

    def _plain(
        self, closure: Closure, layout: Layout, earlier: SideEffects | None = None
    ) -> AutogradGraph:
        graph = AutogradGraph(closure, layout, self.care, earlier)
        is_first_order = self._first_order and graph.signature in self._first_order
        return RowsGraph.of(graph, self.deadline) if is_first_order else graph

    def remember(self, key: tuple[int, int], survey: Survey) -> Survey:
        if len(self.surveys) >= _MAX_SURVEYS:
            self.surveys.clear()
        self.surveys[key] = survey
        return survey

    def is_audited(self, graph: Graph) -> bool:
        return graph.signature in self._audited

    def linearize(
        self, closure: Closure, feasible: FeasibleSet, point: Tensor, graph: Graph | None = None
    ) -> Graph:
        """Take a closure's gradient at `point`, which the parameters hold.

        `graph` is that of an accepted trial at this point.
        """
        layout = feasible.layout
        if graph is None and self._audited:
            graph = self.evaluate(closure, layout)
        if graph is None or not (isinstance(graph, AutogradGraph) or self.is_audited(graph)):
            if graph is not None:
                graph.trace.effects.undo()
            graph = self._plain(closure, layout)
        try:
            if not math.isfinite(graph.norm):
                raise not_finite_error(graph.residual)
            if isinstance(graph, AutogradGraph) and not self.is_audited(graph):
                return self._audit(graph, closure, feasible, point)
            _ = graph.gradient
            return graph
        except BaseException:
            graph.trace.effects.undo()
            raise

    @contextlib.contextmanager
    def replay(
        self,
        closure: Closure,
        layout: Layout,
        effects: SideEffects,
        plain: bool = False,
        keep_buffers: bool = False,
    ) -> Iterator[Graph]:
        """Run a closure again with the random draw and the buffers that `effects` recorded.

        `plain` asks for autograd, which is the cheapest route and the one whose graph can be read.
        """
        with contextlib.nullcontext() if effects.is_empty else effects.rewound(keep_buffers):
            graph = (
                self._plain(closure, layout, effects)
                if plain
                else self.evaluate(closure, layout, effects)
            )
            try:
                yield graph
            finally:
                graph.trace.effects.undo()

    def _audit(
        self, graph: AutogradGraph, closure: Closure, feasible: FeasibleSet, point: Tensor
    ) -> Graph:
        layout, effects = graph.layout, graph.trace.effects
        audit.check_unchanged(graph, point)
        try:
            audit.check_adjoint(graph, point)
        except NotTwiceDifferentiable:
            self._first_order.add(graph.signature)
            graph = RowsGraph.of(graph, self.deadline)
            audit.check_adjoint(graph, point)
        graph.shrink()
        with self.replay(closure, layout, effects, plain=True) as again:
            assert isinstance(again, AutogradGraph)
            is_custom, repeats = audit.check_graph(graph, again), audit.repeats(graph, again, point)
        results = again.trace.results
        del again
        # What the user's code keeps of a call under `torch.func` is a dead wrapper afterwards.
        is_kept = any(result() is not None for result in results)
        if not repeats:
            effects.undo()
            return self._with_generators_rewound(closure, feasible, point)
        _ = graph.gradient
        self._audit_uses(graph, closure, feasible, point)
        if (
            is_custom
            or is_kept
            or effects.changes_buffers
            or graph.is_constant
            or self._first_order
        ):
            self._use_func = False
        result = (self._twin(graph, closure, point) if self._use_func else None) or graph
        # A custom backward can look right at one point and be wrong at the next.
        if not is_custom:
            self._trust(result)
        return result

    def _audit_uses(
        self, graph: AutogradGraph, closure: Closure, feasible: FeasibleSet, point: Tensor
    ) -> None:
        """Check how a closure, whose gradient has been taken, uses its tensors."""
        layout, effects = graph.layout, graph.trace.effects

        def residual_at(other: Tensor) -> Tensor:
            with layout.holding(other, point), self.replay(closure, layout, effects, True) as again:
                return again.residual

        audit.warn_of_broadcast(graph)
        if "losses" not in self._warned and audit.warn_of_losses(graph):
            self._warned.add("losses")
        audit.warn_of_kernels(graph, feasible)
        audit.check_unused(graph, point, feasible, residual_at)

    def _trust(self, graph: Graph) -> None:
        if len(self._audited) >= _MAX_REMEMBERED:
            self._audited.clear()
        self._audited.add(graph.signature)

    def _with_generators_rewound(
        self, closure: Closure, feasible: FeasibleSet, point: Tensor
    ) -> Graph:
        """The last resort for draws within TorchScript, a checkpoint or a thread of its own."""
        before, self.care = self.care, replace(self.care, rewinds_generators=True)
        if before == self.care:
            raise audit.not_repeatable_error()
        try:
            return self.linearize(closure, feasible, point)
        except BaseException:
            self.care = before
            raise

    def _twin(self, graph: AutogradGraph, closure: Closure, point: Tensor) -> Graph | None:
        """The same evaluation under `torch.func`, if that gives the same residual and products."""
        with (effects := graph.trace.effects).rewound():
            twin = self._try_func(closure, graph.layout, effects)
        with contextlib.suppress(RuntimeError, NotTwiceDifferentiable):
            if twin is not None and audit.agree(twin.residual, graph, point):
                v, twin.trace.effects = noise(graph.residual, seed=2), effects
                if audit.are_close(twin.vjp(v), graph.vjp(v), graph):
                    audit.check_adjoint(twin, point)
                    return twin
        self._use_func = False
        return None

    def _try_func(
        self, closure: Closure, layout: Layout, earlier: SideEffects | None
    ) -> Graph | None:
        try:
            return FuncGraph(closure, layout, self.care, earlier)
        except Exception as error:
            if not _is_refusal(error):
                raise
        return None


def _is_refusal(error: Exception) -> bool:
    """Whether torch raised an error, and not the user. Autograd then meets any real fault again."""
    if isinstance(error, ClosureError) or is_out_of_memory(error):
        return False
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return (
        isinstance(error, Refused)
        or frame.f_code.co_filename.startswith(LIBRARIES)
        or any(word in str(error) for word in ("functorch", "data pointer", "storage"))
    )
