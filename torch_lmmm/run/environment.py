"""Takes a step out of the caller's modes, and puts the closure back under the caller's autocast."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from ..autodiff.residual import Closure
from ..numerics import REPEATABLE
from ..settings import FOR_A_STEP, Held, Together

T = TypeVar("T")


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
