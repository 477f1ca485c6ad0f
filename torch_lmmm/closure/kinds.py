"""Tells torch's usual closure, which calls `backward`, from one that returns a residual.

The first must be called exactly once, and the second must be able to start afresh. So the one call
that tells them apart records its side effects, and they are undone if it gave a residual.
"""

import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Number
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..core.settings import EAGER
from .side_effects import SideEffects
from .tracer import BACKWARD, Care, Trace, Tracer


def code_of(closure: Callable[[], Any]) -> object:
    """What all the closures that one line of a loop makes have in common."""
    if isinstance(closure, partial):
        return code_of(closure.func), *map(code_of, filter(inspect.isroutine, closure.args))
    return getattr(inspect.unwrap(closure), "__code__", type(closure))


def watch(closure: Callable[[], Any], parameters: Sequence[Tensor]) -> tuple[bool, Any]:
    """Whether it is of the usual kind, and if so what it returned."""
    effects, before = SideEffects(), [parameter.grad for parameter in parameters]
    care = Care(is_first_order=True, finds_layers=False)
    watcher, is_usual = _Watcher(trace := Trace(effects, care, 0.0), parameters), False
    try:
        with torch.enable_grad():
            output = EAGER.run(lambda: watcher.call(closure))
        watcher.uses_parameters |= trace.entries > 0  # As through `.T`.
        pairs = zip(parameters, before, strict=True)
        watcher.has_backward |= any(p.grad is not None and p.grad is not old for p, old in pairs)
        is_usual = watcher.has_backward or _skips_backward(output, watcher.uses_parameters)
    finally:
        if not (is_usual or watcher.has_backward):
            effects.undo()
    if is_usual and watcher.uses_parameters and all(p.grad is None for p in parameters):
        warnings.warn(
            "The closure left no gradient and returned no residual, so this step does nothing. "
            "Call backward() in it, or return the residual, such as model(x) - y.",
            UserWarning,
            stacklevel=2,
        )
    return is_usual, output if is_usual else None


def looks_like_a_residual(output: object) -> bool:
    return any(isinstance(t, Tensor) and t.ndim and t.requires_grad for t in tree_leaves(output))


def _skips_backward(output: object, uses_parameters: bool) -> bool:
    """A trainer's closure may skip a batch, or hand back a loss whose `backward` has run."""
    if output is None or uses_parameters:
        return output is None
    if isinstance(output, Tensor):
        return output.ndim == 0 or (output.numel() == 1 and not output.requires_grad)
    return isinstance(output, Number)


class _Watcher(Tracer):
    """It forbids nothing."""

    has_backward = uses_parameters = False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        self.has_backward |= func in BACKWARD
        if self.has_backward:  # Nothing will be undone.
            return func(*args, **(kwargs or {}))
        if not self.uses_parameters and getattr(func, "__name__", "") not in ("__get__", "__set__"):
            self.uses_parameters = any(id(leaf) in self._indices for leaf in tree_leaves(args))
        return super().__torch_function__(func, types, args, kwargs)

    def _forbid(self, func: Any) -> None:
        pass
