"""Holds signals back while a step is in no state to be saved or broken off."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

from ..autodiff.tracer import is_in_closure
from ..settings import Held, Undo

T = TypeVar("T")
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
