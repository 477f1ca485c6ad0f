"""All or nothing: work that fails leaves the parameters and the buffers as it found them."""

import contextlib
import signal
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from types import FrameType
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..closure.calls import Calls
from ..closure.residual import Closure
from ..closure.router import Router
from ..closure.side_effects import SideEffects
from ..closure.tracer import is_in_closure
from ..core.deadline import Deadline
from ..core.layout import Layout
from ..core.numerics import REPEATABLE
from ..core.ranks import Ranks
from ..core.settings import EAGER, FOR_A_STEP, FULL_FLOAT32, Held, Together, Undo
from ..lm.model.blocks import Trial
from ..projections.feasible import FeasiblePoint
from .problem import Problem

T = TypeVar("T")


class Transaction:
    """`start` is a trial that the parameters hold, if that is known."""

    def __init__(
        self, problem: Problem, ranks: Ranks, router: Router, start: Trial | None, end: Deadline
    ) -> None:
        self._end = end
        self.problem, self.ranks, self._router, self.start = problem, ranks, router, start
        self._layout, self._point = problem.feasible.layout, start.point if start else None
        self.original = start.point if start else self._layout.read()
        self._signals, self._had_gradients = Signals(), torch.is_grad_enabled()
        self._calls: list[Calls] = []

    def run(self, work: Callable[[], T]) -> T:
        def attempt(closures: Sequence[Closure]) -> T:
            self._closures = closures
            try:
                self.pausing(self._end)
                return work()
            except BaseException:
                self._undo(0, self.original)
                raise
            finally:
                self._calls.clear()  # They hold `_pause`, and a cycle would keep their graphs.
                self.problem.feasible.obey(Deadline())
                self._router.deadline = Deadline()
                torch.clear_autocast_cache()  # It may hold the weights of a rejected trial.

        # A bound alone needs no product, and so bears TF32.
        settings = EAGER if self.problem.feasible.is_box else Together(EAGER, FULL_FLOAT32)
        arguments = self.problem.closures, self._layout.device, self.ranks.count > 1, settings
        with self.ranks.reporting_errors():
            return self._signals.hold_during(lambda: isolated(attempt, *arguments))

    def point(self, is_checked: bool = True) -> FeasiblePoint:
        """Where the step starts: at rank 0's values, projected. The checks wait for the device."""
        feasible, original = self.problem.feasible, self.original

        def projected() -> FeasiblePoint:
            if not is_checked:
                return feasible.retract(original)
            if self.ranks.count > 1 or not feasible.is_box:
                check_finite(self._layout, original)
            return feasible.project_start(original)

        if self._point is None:
            self._point = self.ranks.from_first(projected, original)
            if self._point is not original:
                self._layout.write(self._point)
        return self._point

    def start_from(self, point: FeasiblePoint) -> None:
        self._point = point
        self._layout.write(point)

    def calls(self) -> Calls:
        """New ones, whose side effects are undone if the work fails."""
        self._calls.append(Calls(self._closures, self.problem.feasible, self._router, self.point()))
        return self._calls[-1]

    def aside(
        self, work: Callable[[], T], is_first_order: bool = False, back_to: Tensor | None = None
    ) -> T:
        """Work that leaves no trace, and the parameters at the step's start or at another point."""
        earlier = len(self._calls)
        result = work() if is_first_order else FOR_A_STEP.run(work)
        self.ranks.confirm()
        self._undo(earlier, self.point() if back_to is None else back_to)
        return result

    def rewind(self) -> None:
        """To the step's start."""
        self._undo(0, self.point())

    def pausing(self, deadline: Deadline) -> Deadline:
        """Each check of the result also lets signal handlers see the last completed step.

        The projections and the closures' passes obey it from here on.
        """
        self.problem.feasible.obey(deadline := replace(deadline, pause=self._pause))
        self._router.deadline = deadline
        return deadline

    def _effects(self, first: int) -> list[SideEffects]:
        return [block.effects for calls in self._calls[first:] for block in calls.blocks][::-1]

    def _undo(self, first: int, point: Tensor) -> None:
        self._layout.write(point)
        for effects in self._effects(first):
            effects.undo()
        del self._calls[first:]

    def _pause(self) -> None:
        if self._signals.pending:
            with ExitStack() as stack:
                stack.enter_context(self._layout.holding(self.original, self._layout.read()))
                for effects in self._effects(0):
                    stack.enter_context(effects.rewound())
                stack.enter_context(torch.set_grad_enabled(self._had_gradients))
                self._signals.deliver()


def check_finite(layout: Layout, point: Tensor) -> None:
    if not point.isfinite().all():
        raise ValueError(
            f"{layout.name(~point.isfinite())} holds NaN or infinity. "
            "Initialise it with finite values."
        ) from None


# Takes a step out of the caller's modes, and puts the closure back under the caller's autocast.


def isolated(
    work: Callable[[Sequence[Closure]], T],
    closures: Sequence[Closure],
    device: torch.device,
    is_shared: bool,
    settings: Held | Together = FOR_A_STEP,
) -> T:
    """`is_shared` says that other ranks take the same step."""
    kind, had_gradients = device.type, torch.is_grad_enabled()
    try:
        with contextlib.ExitStack() as stack:
            if torch.is_inference_mode_enabled():
                stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
            stack.callback(REPEATABLE.reset, REPEATABLE.set(is_shared))
            if torch.is_autocast_enabled(kind):
                dtype = torch.get_autocast_dtype(kind)
                closures = [torch.autocast(kind, dtype)(closure) for closure in closures]
                stack.enter_context(torch.autocast(kind, enabled=False))
            return settings.run(lambda: work(closures))
    finally:
        torch.set_grad_enabled(had_gradients)  # An interrupt can cut the stack's exit short.


# Holds signals back while a step is in no state to be saved or broken off.

_NAMES = ("INT", "TERM", "HUP", "QUIT", "USR1", "USR2", "ALRM", "XCPU", "BREAK")
_SIGNALS = [getattr(signal, f"SIG{name}") for name in _NAMES if hasattr(signal, f"SIG{name}")]


class Signals:
    """In mid-step, a handler would meet trial parameters, and torch's modes would meet its code."""

    def __init__(self) -> None:
        self.pending: dict[int, FrameType | None] = {}
        self._handlers: dict[int, Any] = {}

    def hold_during(self, work: Callable[[], T]) -> T:
        if threading.current_thread() is not threading.main_thread():
            return work()
        try:
            return Held(self._divert).run(work)
        finally:
            self.deliver()

    def deliver(self) -> None:
        if self.pending:
            number = next(iter(self.pending))
            try:
                self._handlers[number](number, self.pending.pop(number))
            finally:
                self.deliver()

    def _divert(self, undos: list[Undo]) -> None:
        undos.append(self._restore)
        for number in _SIGNALS:
            if callable(handler := signal.getsignal(number)):
                self._handlers[number] = handler
                signal.signal(number, self._receive)

    def _restore(self) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._receive:  # A handler may have set another.
                signal.signal(number, handler)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        """Ctrl-C does not wait in a closure's own lines, which may hang, or if pressed twice."""
        handler = self._handlers[number]
        is_ctrl_c = handler is signal.default_int_handler
        is_urgent = number in self.pending or (is_ctrl_c and is_in_closure(frame))
        if number == signal.SIGINT and is_urgent:
            self.pending.pop(number, None)
            handler(number, frame)
        else:
            self.pending[number] = frame
