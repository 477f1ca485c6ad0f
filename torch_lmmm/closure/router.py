"""Chooses how closures are differentiated, and audits each new kind of closure once."""

import contextlib
import math
import traceback
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from typing import Any

from torch import Tensor

from ..core.deadline import Deadline
from ..core.layout import Layout
from ..core.numerics import noise
from ..core.settings import FOR_A_STEP, Together
from ..projections.feasible import FeasibleSet
from . import audit, nodes
from .residual import (
    Closure,
    ClosureError,
    NotTwiceDifferentiable,
    is_out_of_memory,
    not_finite_error,
)
from .routes import AutogradGraph, FirstOrderGraph, FuncGraph, Graph, MovableGraph, RowsGraph
from .side_effects import SideEffects
from .tracer import LIBRARIES, Care, Refused

_MAX_REMEMBERED = 1024


class Route(Enum):
    PREFERRED = auto()  # `torch.func`, unless that has refused a closure.
    MOVABLE = auto()  # The same, with a small graph that can follow the parameters.
    AUTOGRAD = auto()  # It is the cheaper one, and its graph can be read.
    FIRST_ORDER = auto()  # Autograd on torch's own kernels, for one backward pass.


class Router:
    """Prefers `torch.func`, and falls back to autograd for good once that refuses a closure.

    A closure is known by its code and the torch functions that it calls. An unknown one is first
    run under autograd and audited; `torch.func` is trusted with it once the two agree.
    """

    def __init__(self, warned: set[str]) -> None:
        """`warned` holds the topics that the optimizer has warned of, which it does once."""
        self._warned = warned
        self._use_func = self._may_fuse = self._can_move = True
        self._last_was_small = False
        self._has_audited_twice = False  # Whether some closure has passed with second derivatives.
        self.care, self.deadline = Care(), Deadline()
        self._audited: set[int] = set()
        self._by_rows: set[int] = set()

    @property
    def route(self) -> str:
        return (FuncGraph if self._use_func else AutogradGraph).route

    def cuts_singular_entries(self, from_now_on: bool) -> bool:
        """Whether it did so far."""
        before, self.care = self.care, replace(self.care, cuts_singular_entries=from_now_on)
        self._use_func &= not from_now_on
        return before.cuts_singular_entries

    @contextlib.contextmanager
    def taking(self, **care: Any) -> Iterator[None]:
        usual = {name: getattr(self.care, name) for name in care}
        self.care = replace(self.care, **care)
        try:
            yield
        finally:
            self.care = replace(self.care, **usual)

    def evaluate(
        self, closure: Closure, layout: Layout, route: Route, earlier: SideEffects | None = None
    ) -> Graph:
        """Run a closure with no check."""
        if route is Route.FIRST_ORDER:
            care = replace(self.care, is_first_order=self._may_fuse, finds_layers=False)
            settings = Together() if self._may_fuse else FOR_A_STEP
            return settings.run(lambda: FirstOrderGraph(closure, layout, care, earlier))
        tries_func = self._use_func and route is not Route.AUTOGRAD
        if tries_func and (found := self._try_func(closure, layout, route, earlier)):
            return found
        graph = AutogradGraph(closure, layout, self.care, earlier)
        self._use_func &= not tries_func  # Only now: an error that both routes raise is no refusal.
        by_rows = self._by_rows and graph.signature in self._by_rows
        return RowsGraph.of(graph, self.deadline) if by_rows else graph

    def resume(self, trial: Graph, origin: Graph) -> Graph | None:
        """A graph for an accepted trial, which saves the next step its forward pass."""
        if not (isinstance(origin, MovableGraph) and origin.can_move):
            return trial
        self._can_move = origin.follow(trial)
        return origin if self._can_move else None

    def linearize(
        self,
        closure: Closure,
        feasible: FeasibleSet,
        point: Tensor,
        route: Route,
        graph: Graph | None = None,
    ) -> Graph:
        """Take a closure's gradient at `point`, which the parameters hold.

        `graph` comes from `resume`.
        """
        layout, is_first_order = feasible.layout, route is Route.FIRST_ORDER
        if graph is None and (is_first_order or self._has_audited_twice):
            graph = self.evaluate(closure, layout, route)
        if isinstance(graph, FuncGraph) and graph.signature not in self._audited:
            graph.trace.effects.undo()
            graph = None
        graph = graph or self.evaluate(closure, layout, Route.AUTOGRAD)
        self._last_was_small = graph.is_small
        try:
            is_new = graph.signature not in self._audited
            if (is_new or not is_first_order) and not math.isfinite(graph.norm):  # That waits.
                raise not_finite_error(graph.residual)
            if is_new and isinstance(graph, AutogradGraph):
                return self._audit(graph, closure, feasible, point, route)
            _ = graph.gradient
            return graph
        except BaseException as error:
            graph.trace.effects.undo()
            may_unfuse = is_first_order and self._may_fuse and graph.trace.differentiates
            if not (may_unfuse and isinstance(error, NotTwiceDifferentiable)):
                raise
        self._may_fuse = False  # With the closure's own derivative, the gradient is a second one.
        return self.linearize(closure, feasible, point, route)

    @contextlib.contextmanager
    def replay(
        self,
        closure: Closure,
        layout: Layout,
        effects: SideEffects,
        route: Route,
        keep_buffers: bool = False,
    ) -> Iterator[Graph]:
        """Run a closure again with the random draw and the buffers that `effects` recorded."""
        with contextlib.nullcontext() if effects.is_empty else effects.rewound(keep_buffers):
            graph = self.evaluate(closure, layout, route, effects)
            try:
                yield graph
            finally:
                graph.trace.effects.undo()

    def _audit(
        self,
        graph: AutogradGraph,
        closure: Closure,
        feasible: FeasibleSet,
        point: Tensor,
        route: Route,
    ) -> Graph:
        layout, effects = graph.layout, graph.trace.effects
        audit.check_unchanged(graph, point)
        if is_first_order := route is Route.FIRST_ORDER:
            _, graph.residual = graph.gradient, graph.residual.clone()  # That frees the graph.
        else:
            graph = self._with_second_derivative(graph, point)
        self.deadline.check_time()
        plain = route if is_first_order else Route.AUTOGRAD
        with self.taking(finds_kept=True), self.replay(closure, layout, effects, plain) as again:
            assert isinstance(again, AutogradGraph)
            is_custom, repeats = audit.check_graph(graph, again), audit.repeats(graph, again, point)
        results = again.trace.results
        del again
        # What the user's code keeps of a call under `torch.func` is a dead wrapper afterwards.
        is_kept = any(result() is not None for result in results)
        if not repeats:
            effects.undo()
            return self._with_generators_rewound(closure, feasible, point, route)

        def residual_at(other: Tensor) -> Tensor:
            with layout.holding(other, point), self.replay(closure, layout, effects, plain) as at:
                return at.residual

        _ = graph.gradient
        audit.warn_of_broadcast(graph)
        if "losses" not in self._warned and audit.warn_of_losses(graph):
            self._warned.add("losses")
        audit.warn_of_kernels(graph, feasible)
        audit.check_unused(graph, point, feasible, residual_at)
        if is_first_order:
            return self._trusted(graph)
        is_refused = is_custom or is_kept or effects.changes_buffers or graph.is_constant
        self._use_func &= not (is_refused or self._by_rows)
        result = (self._twin(graph, closure, point, route) if self._use_func else None) or graph
        self._has_audited_twice |= not is_custom
        # A custom backward can look right at one point and be wrong at the next.
        return result if is_custom else self._trusted(result)

    def _with_second_derivative(self, graph: AutogradGraph, point: Tensor) -> AutogradGraph:
        # An `autograd.Function` mostly takes its rows one by one.
        by_rows = graph.favours_rows and not any(
            map(nodes.is_custom, nodes.walk([graph.output.grad_fn]))
        )
        try:
            if not by_rows:
                audit.check_adjoint(graph, point)
        except NotTwiceDifferentiable:
            by_rows = True
        if by_rows:
            self._by_rows.add(graph.signature)
            graph = RowsGraph.of(graph, self.deadline)
            audit.check_adjoint(graph, point)
        graph.shrink()
        return graph

    def _trusted(self, graph: Graph) -> Graph:
        if len(self._audited) >= _MAX_REMEMBERED:
            self._audited.clear()
        self._audited.add(graph.signature)
        return graph

    def _with_generators_rewound(
        self, closure: Closure, feasible: FeasibleSet, point: Tensor, route: Route
    ) -> Graph:
        """The last resort for draws within TorchScript, a checkpoint or a thread of its own."""
        before, self.care = self.care, replace(self.care, rewinds_generators=True)
        if before == self.care:
            raise audit.not_repeatable_error()
        try:
            return self.linearize(closure, feasible, point, route)
        except BaseException:
            self.care = before
            raise

    def _twin(
        self, graph: AutogradGraph, closure: Closure, point: Tensor, route: Route
    ) -> Graph | None:
        """The same evaluation under `torch.func`, if that gives the same residual and products."""
        self.deadline.check_time()
        with (effects := graph.trace.effects).rewound():
            twin = self._try_func(closure, graph.layout, route, effects)
        self.deadline.check_time()
        with contextlib.suppress(RuntimeError, NotTwiceDifferentiable):
            if twin is not None and audit.agree(twin.residual, graph, point):
                v, twin.trace.effects = noise(graph.residual, seed=2), effects
                if audit.are_close(twin.vjp(v), graph.vjp(v), graph):
                    audit.check_adjoint(twin, point)
                    return twin
        self._use_func = False
        return None

    def _try_func(
        self, closure: Closure, layout: Layout, route: Route, earlier: SideEffects | None
    ) -> Graph | None:
        may_move = route is Route.MOVABLE and self._can_move and self._last_was_small
        try:
            return (MovableGraph if may_move else FuncGraph)(closure, layout, self.care, earlier)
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
