"""Torch settings that hold while LMMM works, and that are put back afterwards."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from .residual import Closure


@contextlib.contextmanager
def twice_differentiable(device: torch.device) -> Iterator[Callable[[Closure], Closure]]:
    """Select kernels with a second derivative, and take the solvers out of the caller's modes.

    Yields a function that puts a closure back under the caller's autocast.
    """
    kind = device.type
    autocast_dtype = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None

    def as_called(closure: Closure) -> Closure:
        return closure if autocast_dtype is None else torch.autocast(kind, autocast_dtype)(closure)

    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        if autocast_dtype is not None:
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield as_called


@contextlib.contextmanager
def without_cudnn() -> Iterator[None]:
    """cuDNN's recurrent kernels have no second derivative; torch's own do."""
    enabled = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = enabled
