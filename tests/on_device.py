"""Moves tests that were written for the CPU to another device."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors


class OnDevice(TorchFunctionMode):
    """New tensors are made on the host and then moved, so that each seed gives the same data."""

    def __init__(self, device):
        super().__init__()
        self._device = device

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func in (torch.Tensor.numpy, torch.Tensor.__array__):
            return func(args[0].cpu(), *args[1:], **kwargs)
        if func not in _device_constructors() or kwargs.get("device") is not None:
            return func(*args, **kwargs)
        made = func(*args, **kwargs)
        if kwargs.get("requires_grad"):
            return made.detach().to(self._device).requires_grad_()
        return made.to(self._device)
