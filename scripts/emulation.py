"""What accelerators do differently, acted out on the CPU."""

import collections
import contextlib
import random
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

import torch_lmmm
from torch_lmmm.closure.rewrites import ATTENTION

aten = torch.ops.aten
_PACKAGE = str(Path(torch_lmmm.__file__).parent)
_HOST = torch.device("cpu")
_READS = """item tolist numpy __float__ __int__ __bool__ __index__ equal allclose nonzero unique
linalg_eigh linalg_svd linalg_solve linalg_cholesky""".split()  # noqa: SIM905
_NOT_ON_MPS = {"linalg_eigh", "linalg_qr", "linalg_cholesky_ex", "linalg_solve_ex"}  # In torch 2.6.


class Accelerator(TorchFunctionMode):
    """Counts the waits for a device, by the line of the package that causes them.

    A tensor is on the host if it was put there by the name "cpu", or made from such tensors. A wait
    is a read of a value, a result whose size or error depends on values, or a blocking copy.
    """

    def __init__(self, like_mps: bool = False) -> None:
        """If `like_mps`, the device has no float64 and few decompositions."""
        super().__init__()
        self.waits: collections.Counter[str] = collections.Counter()
        self._like_mps, self._on_host = like_mps, WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        for tensor in tensors if self._like_mps else ():
            if tensor.dtype == torch.float64:  # It is older than this mode.
                self._on_host[tensor] = True
        from_device = any(
            tensor not in self._on_host for tensor in tensors[: 1 if name == "to" else None]
        )
        to_host = self._ends_on_host(name, args, kwargs, tensors, from_device)
        is_copy = name in ("to", "cpu", "tensor", "as_tensor", "new_tensor")
        if name == "new_tensor" or not tensors:
            from_device = False
        is_masking = name == "__getitem__" and any(t.dtype == torch.bool for t in tensors[1:])
        blocks = is_copy and from_device == to_host and (to_host or not kwargs.get("non_blocking"))
        if (from_device and (name in _READS or is_masking)) or blocks:
            self.waits[f"{_caller()} {name}"] += 1
        if name == "__get__" and func.__self__.__name__ == "device" and not from_device:
            return _HOST
        if name == "__get__" and func.__self__.__name__ == "is_cpu":
            return not from_device
        if self._like_mps and from_device and name in _NOT_ON_MPS:
            raise NotImplementedError("The operator is not implemented for the MPS device.")
        result = func(*args, **kwargs)
        if is_copy and tensors and result is tensors[0] and from_device == to_host:
            result = result.clone()
        for tensor in (leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)):
            if to_host:
                self._on_host[tensor] = True
            touches_device = not to_host or (is_copy and from_device)
            if self._like_mps and touches_device and tensor.dtype in (torch.float64, torch.cdouble):
                raise TypeError(f"{_caller()} {name}: MPS has no float64.")
        return result

    def _ends_on_host(
        self, name: str, args: Any, kwargs: Any, tensors: list[Tensor], from_device: bool
    ) -> bool:
        places = [*args[1:], kwargs.get("device")]
        if name == "cpu" or any(isinstance(place, str) and place == "cpu" for place in places):
            return True
        if devices := [place for place in places if isinstance(place, torch.device)]:
            return devices[0] is _HOST
        if name == "to" and tensors[1:]:
            return tensors[1] in self._on_host
        return not from_device if tensors else name in ("tensor", "as_tensor")


def _caller() -> str:
    frame = sys._getframe(2)
    while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return f"{frame.f_code.co_filename[len(_PACKAGE) + 1 :]}:{frame.f_lineno}" if frame else "user"


@contextlib.contextmanager
def mps() -> Iterator[None]:
    with (
        mock.patch.object(torch_lmmm.core.numerics, "_WITHOUT_FLOAT64", {"cpu"}),
        Accelerator(True),
    ):
        yield


@contextlib.contextmanager
def cuda() -> Iterator[Accelerator]:
    with Atomics(), TensorCores(), Accelerator() as accelerator, FusedKernels():
        yield accelerator


_LIBRARY = torch.library.Library("emulation", "FRAGMENT")
_LIBRARY.define(
    "attention(Tensor scores, float p) -> (Tensor, Tensor)", tags=torch.Tag.nondeterministic_seeded
)
_LIBRARY.impl("attention", lambda s, p: ((torch.rand(s.shape) >= p).to(s) / (1 - p), None), "CPU")


class FusedKernels(TorchFunctionMode):
    """Dropout as fused kernels have it.

    That of attention takes no generator, and its last result is undefined. cuDNN's LSTM draws from
    a state that is not torch's.
    """

    def __init__(self) -> None:
        super().__init__()
        self._cudnn_state = random.Random(0)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is functional.multi_head_attention_forward:
            with self:
                return ATTENTION(*args, **(kwargs or {}))
        if func is functional.scaled_dot_product_attention:
            func = _attention if torch.backends.cuda.flash_sdp_enabled() else func
        if func is torch.lstm and torch.backends.cudnn.enabled and args[5] and args[6]:
            func = self._lstm
        return func(*args, **(kwargs or {}))

    def _lstm(self, x: Tensor, states: Any, weights: Any, bias: bool, *settings: Any) -> Any:
        (layers, p, *others), ends = settings, []
        for layer, count in enumerate([len(weights) // layers] * layers):
            if layer:
                kept = [(self._cudnn_state.random() >= p) / (1 - p) for _ in range(x.numel())]
                x = x * x.new_tensor(kept).view(x.shape)
            own = [s.chunk(layers)[layer] for s in states], weights[layer * count :][:count]
            x, *end = torch.lstm(x, *own, bias, 1, 0.0, *others)
            ends.append(end)
        return x, *map(torch.cat, zip(*ends, strict=True))


def _attention(q, k, v, attn_mask=None, dropout_p=0.0, is_causal=False, **options):
    identity = torch.eye(k.shape[-2], dtype=v.dtype).expand(*k.shape[:-1], -1)
    shares = functional.scaled_dot_product_attention(
        q, k, identity, attn_mask, 0.0, is_causal, **options
    )
    if dropout_p:
        shares = shares * torch.ops.emulation.attention(shares.detach(), dropout_p)[0]
    return shares @ v


class Atomics(TorchDispatchMode):
    """Sums that come out in another order on each call, as CUDA's atomic additions do."""

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        self._generator = torch.Generator().manual_seed(seed)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.overloadpacket in (aten.index_add, aten.index_add_):
            target, dim, index, source = args
            order = torch.randperm(len(index), generator=self._generator)
            args = target, dim, index[order], source.index_select(dim, order)
        result = func(*args, **(kwargs or {}))
        if func.overloadpacket is aten.cumsum and result.is_floating_point():
            ulps = torch.randint(-1, 2, result.shape, generator=self._generator).to(result)
            result = result * (1 + ulps * torch.finfo(result.dtype).eps)
        return result


class TensorCores(TorchDispatchMode):
    """Keeps 10 bits of each operand wherever torch's flags allow TF32."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        backends, operation = torch.backends, func.overloadpacket
        if operation in (aten.mm, aten.bmm, aten.addmm):
            is_allowed = backends.cuda.matmul.allow_tf32
        else:
            is_allowed = "convolution" in operation.__name__ and backends.cudnn.allow_tf32
        return func(*(map(_shortened, args) if is_allowed else args), **(kwargs or {}))


def _shortened(value: Any) -> Any:
    if not isinstance(value, Tensor) or value.dtype != torch.float32 or value.ndim < 2:
        return value
    mantissa, exponent = value.frexp()
    return torch.ldexp((mantissa * 2**11).round() / 2**11, exponent)
