"""Process-wide settings that hold while any thread is in a step, and are put back by the last."""

import re
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch

T = TypeVar("T")
Undo = Callable[[], object]
Change = Callable[[list[Undo]], None]  # It leaves, in the list, what puts everything back.


class Held:
    """Changes that are made when the first user comes, and undone when the last one leaves."""

    def __init__(self, *changes: Change) -> None:
        self._changes = changes
        self._lock = threading.RLock()
        self._users: set[object] = set()
        self._undos: list[Undo] = []

    def run(self, work: Callable[[], T]) -> T:
        # An interrupt can cut a context manager's exit short. Of two exits, one is completed.
        user = object()
        try:
            try:
                self._enter(user)
                return work()
            finally:
                self._leave(user)
        finally:
            self._leave(user)

    def _enter(self, user: object) -> None:
        with self._lock:
            self._users.add(user)
            for change in self._changes if len(self._users) == 1 else ():
                change(self._undos)

    def _leave(self, user: object) -> None:
        with self._lock:
            self._users.discard(user)
            while self._undos and not self._users:
                self._undos[0]()
                del self._undos[0]


class Together:
    """Several `Held`, each of which also serves alone."""

    def __init__(self, *parts: Held) -> None:
        self._parts = parts

    def run(self, work: Callable[[], T]) -> T:
        for part in self._parts:
            work = partial(part.run, work)
        return work()


@dataclass(frozen=True)
class _Flag:
    read: Callable[[], Any]
    write: Callable[[Any], object]
    wanted: tuple[Any, ...]  # The first is written if the flag has none of them.

    @staticmethod
    def of(owner: object, name: str, *wanted: Any) -> "_Flag":
        return _Flag(partial(getattr, owner, name), partial(setattr, owner, name), wanted)

    def value(self) -> Any:
        """None if this torch lacks the flag, or if its newer counterpart has superseded it."""
        try:
            return self.read()
        except (AttributeError, RuntimeError):
            return None

    def restore(self, value: Any) -> None:
        if "none" in self.wanted and self.value() != value:
            self.write("none")  # The value may have been inherited.
        if self.value() != value:
            self.write(value)


def _set(flags: Sequence[_Flag], undos: list[Undo]) -> None:
    # Older flags overwrite newer ones, so all are read first, and put back in the same order.
    found = [(flag, value) for flag in flags if (value := flag.value()) is not None]
    undos += [partial(flag.restore, value) for flag, value in found]
    for flag, _ in found:
        if flag.value() not in flag.wanted:
            flag.write(flag.wanted[0])


def _run_eagerly(undos: list[Undo]) -> None:
    undos.append(partial(torch.compiler.set_stance("force_eager").__exit__, None, None, None))


def _hush_batching(undos: list[Undo]) -> None:
    """`warnings.catch_warnings` would put back a stale list if another thread used it too."""
    filters: Any = warnings.filters
    entry = ("ignore", re.compile("There is a performance drop"), UserWarning, None, 0)
    undos.append(lambda: entry in filters and filters.remove(entry))
    filters.insert(0, entry)


_cuda, _cudnn, _mkldnn = torch.backends.cuda, torch.backends.cudnn, torch.backends.mkldnn
# TF32 rounds operands to 10 bits, so that products would be neither linear nor adjoint.
_FULL_FLOAT32 = [
    _Flag(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, ("highest",)),
    _Flag.of(_cudnn, "allow_tf32", False),
    *(
        _Flag.of(getattr(backend, operation, None), "fp32_precision", "ieee", "none")
        for backend, operation in [
            (_cuda, "matmul"),
            (_cudnn, "conv"),
            (_mkldnn, "matmul"),
            (_mkldnn, "conv"),
        ]
    ),
]
# Fused attention, compiled code and cuDNN's recurrent kernels have no second derivative.
_PLAIN_ATTENTION = [
    _Flag(getattr(_cuda, f"{name}_sdp_enabled"), getattr(_cuda, f"enable_{name}_sdp"), (wanted,))
    for name, wanted in {
        "math": True,
        "flash": False,
        "mem_efficient": False,
        "cudnn": False,
    }.items()
]
EAGER = Held(_run_eagerly)
FULL_FLOAT32 = Held(partial(_set, _FULL_FLOAT32))
FOR_A_STEP = Together(EAGER, FULL_FLOAT32, Held(partial(_set, _PLAIN_ATTENTION), _hush_batching))
WITHOUT_CUDNN = Held(partial(_set, [_Flag.of(_cudnn, "enabled", False)]))


def for_exact_products() -> Held | Together:
    """Setting the flags and putting them back would take a tenth of a small model's step."""
    return Together() if _FULL_FLOAT32[0].value() == "highest" else FULL_FLOAT32
