"""A torch function mode that sees everything a closure does with tensors."""

import functools
import os
import threading
import traceback
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import maybe_current_level
from torch.nn import functional
from torch.nn.modules.module import register_module_buffer_registration_hook
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

from ..core.settings import WITHOUT_CUDNN, Held, Undo
from . import layers
from .layers import LAYER_FUNCTIONS, LayerCall, LayerFinder, Normalisations
from .nodes import is_loss_function
from .residual import NOT_A_LOSS, ClosureError, tensors_in
from .rewrites import (
    ATTENTION,
    TWICE_DIFFERENTIABLE,
    WITH_OPAQUE_LINEAR,
    is_large_selection,
    linear_as_product,
    may_recompute,
    selected,
    with_singular_entries_cut,
)
from .side_effects import SideEffects, Stream, drops_nothing, may_draw

LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (torch.__file__, os.path.dirname(__file__))
)
BACKWARD = (Tensor.backward, torch.autograd.backward)
_PLAIN_AUTOGRAD = (torch.autograd.grad, Tensor.detach, torch.detach, Tensor.register_hook)
_RECURRENT = {"lstm", "gru", "rnn_tanh", "rnn_relu"}
_DERIVATIVES = {"grad", "_make_dual"}
_WITH_STATISTICS = {"batch_norm", "instance_norm", "native_batch_norm"}
_ASSIGNMENTS = {"__setitem__", "__iand__", "__ior__", "__ixor__", "__ifloordiv__", "__imod__"}
_WRITING_KEYWORDS = {"out", "inplace", "generator"}
_LEAVE_VALUES = {"requires_grad_", "detach_", "share_memory_", "unsqueeze_", "squeeze_", "t_"}
_EPS = {
    dtype: torch.finfo(dtype).eps
    for dtype in (torch.bfloat16, torch.float16, torch.float32, torch.complex64)
}
FLOAT16_EPS = _EPS[torch.float16]


class Refused(RuntimeError):
    """The closure does something that `torch.func` would get wrong without a word."""


@dataclass(frozen=True)
class Care:
    """Measures that cost time or have a drawback, and are taken once a closure has needed them."""

    cuts_singular_entries: bool = False
    rewinds_generators: bool = False  # For draws that the tracer does not see.
    is_first_order: bool = False  # Whether to leave torch's kernels as they are, for their speed.
    finds_layers: bool = True
    finds_kept: bool = False  # Whether to note each result, to see which ones the user keeps.
    cotangent_norm: float = 1.0  # Of what a first-order backward pass through float16 starts from.


@dataclass
class Trace:
    """What one call of a closure did."""

    effects: SideEffects
    care: Care
    eps: float  # Of the coarsest dtype that a differentiable value passed through.
    operations: list[str] = field(default_factory=list)
    layers: list[LayerCall] = field(default_factory=list)
    normalisations: Normalisations = field(default_factory=Normalisations)
    loss_nodes: dict[Any, str] = field(default_factory=dict)  # From torch's loss functions.
    kernels: set[int] = field(default_factory=set)  # The parameters that convolutions use.
    cuts: Tensor | int = 0  # How many singular entries were cut.
    broadcast_side: int = 0  # n, if the closure returned an (n, 1) tensor less an (n,) one.
    results: list[weakref.ref[Tensor]] = field(default_factory=list)  # Of the plain route.
    terms: int = 0  # How many tensors it returned.
    entries: int = 0  # In all differentiable intermediate results: a measure of the graph's size.

    @property
    def normalises(self) -> bool:
        return self.normalisations.precede_last_layer(len(self.layers))

    @property
    def differentiates(self) -> bool:
        """Whether the closure takes derivatives of its own, in reverse or in forward mode."""
        return not _DERIVATIVES.isdisjoint(self.operations)

    @property
    def may_mix_noises(self) -> bool:
        """Whether its rows may be of unlike kinds, such as data, a penalty and an equation."""
        return self.terms > 1 or self.differentiates

    @property
    def is_recurrent(self) -> bool:
        return not _RECURRENT.isdisjoint(self.operations)


class Tracer(TorchFunctionMode):
    """Fills a trace. Given stand-ins, it also puts them wherever the closure uses a parameter."""

    def __init__(
        self, trace: Trace, parameters: Sequence[Tensor], stand_ins: Sequence[Tensor] = ()
    ) -> None:
        super().__init__()
        self._trace, self._device = trace, parameters[0].device
        for device in {torch.device("cpu"), self._device} if trace.care.rewinds_generators else ():
            trace.effects.track_stream(Stream(device))
        self._stand_ins = dict(zip(map(id, parameters), stand_ins, strict=False))
        self._indices = {id(tensor): i for i, tensor in enumerate(stand_ins or parameters)}
        self._finder = LayerFinder(stand_ins or parameters)
        trace.layers = self._finder.calls
        self._temporaries: set[int] = set()
        self._outer_differences: list[tuple[Tensor, bool]] = []
        self._level = maybe_current_level()
        self._enclosing_ddp = DistributedDataParallel._active_ddp_module  # A fit may be its layer.

    def call(self, closure: Callable[[], Any]) -> Any:
        return Held(self._watch_buffers).run(lambda: self._enclose(closure))

    def run(self, closure: Callable[[], Any]) -> Any:
        """Call a closure that must return a residual."""
        output = self.call(closure)
        self._finder.close()
        for part in tensors_in(output):
            self._trace.terms += 1
            for difference, has_data in self._outer_differences:
                # Differences within one tensor, as for distances, are meant to be taken in pairs.
                if part is difference or (has_data and part.shape == difference.shape):
                    self._trace.broadcast_side = len(part)
        return output

    def _enclose(self, closure: Callable[[], Any]) -> Any:
        with self:
            return _call_closure(closure)

    def __torch_function__(
        self,
        func: Any,
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        trace, care = self._trace, self._trace.care
        trace.operations.append(name)
        self._forbid(func)
        if func is functional.multi_head_attention_forward and not care.is_first_order:
            with self:
                return ATTENTION(*args, **kwargs)
        if self._stand_ins:
            args = self._swap(args)
            kwargs = kwargs and {key: self._swap(value) for key, value in kwargs.items()}
        # A model that is integrated in time makes thousands of calls, so each must cost little.
        is_plain = _only_computes(name) or (name == "__getitem__" and type(args[1]) is int)
        if is_plain and not care.cuts_singular_entries and _WRITING_KEYWORDS.isdisjoint(kwargs):
            output = func(*args, **kwargs)
        else:
            self._record_writes(name, args, kwargs)
            form = func if care.is_first_order else TWICE_DIFFERENTIABLE.get(func, func)
            output = self._call(form, name, args, kwargs)
        for result in (output if type(output) is tuple else [output]) if care.finds_kept else ():
            if isinstance(result, Tensor) and not any(result is argument for argument in args):
                trace.results.append(weakref.ref(result))
        if isinstance(output, Tensor):
            self._note(output, args)
        if name in LAYER_FUNCTIONS or (
            isinstance(output, Tensor) and (output.ndim > 1 or not is_plain)
        ):
            self._recognise(func, name, args, kwargs, output)
        return output

    def _recognise(
        self, func: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any], output: Tensor
    ) -> None:
        """Losses, broadcasts and layers."""
        trace = self._trace
        if is_loss_function(name) and output.grad_fn and not self._stand_ins:
            trace.loss_nodes[output.grad_fn] = name
        if name == "sub" and not self._stand_ins and _is_column_less_row(args):
            has_data = args[0].requires_grad != args[1].requires_grad
            self._outer_differences.append((output, has_data))
        if (
            name.startswith("conv")
            and (weight := [*args[1:2], kwargs.get("weight")][0]) is not None
        ):
            trace.kernels.add(self._indices.get(id(weight), -1))
        # Tensors within the closure's own torch.func calls do not outlive those calls.
        if not trace.care.finds_layers or maybe_current_level() != self._level:
            return
        name = (
            getattr(func.__self__, "__name__", "") if name == "__get__" else name.replace("__", "")
        )
        if name in LAYER_FUNCTIONS:
            self._finder.see(name, args, kwargs, output)
        if name in layers.FUNCTIONS:
            trace.normalisations.see(name, args, output, len(trace.layers))

    def _call(self, func: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        trace = self._trace
        if name == "__getitem__" and is_large_selection(*args) and self._may_select():
            return selected(*args)
        if name == "linear" and self._device.type in WITH_OPAQUE_LINEAR:
            func = func if trace.care.is_first_order or may_recompute() else linear_as_product
        # cuDNN's dropout draws from a state of its own, which cannot be had a second time.
        if name in _RECURRENT and not (
            trace.care.is_first_order and drops_nothing(name, args, kwargs)
        ):
            func = partial(_without_cudnn, func)
        is_watched = trace.effects.draws.is_needed and not trace.care.rewinds_generators
        if is_watched and may_draw(name) and not drops_nothing(name, args, kwargs):
            with trace.effects.draws:
                return func(*args, **kwargs)
        if trace.care.cuts_singular_entries and (
            found := with_singular_entries_cut(func, name, args, kwargs)
        ):
            if maybe_current_level() == self._level:
                trace.cuts = trace.cuts + found[1].sum().to(self._device)
            return found[0]
        return func(*args, **kwargs)

    def _may_select(self) -> bool:
        """A checkpoint would recompute the call in its usual form, which saves other tensors."""
        return bool(self._stand_ins) or (self._trace.care.is_first_order and not may_recompute())

    def _forbid(self, func: Any) -> None:
        if func in BACKWARD:
            raise ClosureError(f"The closure calls backward(), and must not. {NOT_A_LOSS}")
        if DistributedDataParallel._active_ddp_module not in (None, self._enclosing_ddp):
            raise ClosureError(
                "The closure calls a model wrapped in DistributedDataParallel, whose gradient "
                "averaging a residual never triggers. Call loss.backward() and then step(). Or "
                "call the plain model (wrapper.module), and pass "
                "process_group=torch.distributed.group.WORLD to LMMM."
            )
        # A detached result is often kept, and would be a dead wrapper that cannot be saved.
        if self._stand_ins and (func in _PLAIN_AUTOGRAD or not torch.is_grad_enabled()):
            raise Refused("the closure detaches a tensor, hooks one, or takes a gradient")

    def _swap(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)([self._swap(entry) for entry in value])
        return self._stand_ins.get(id(value), value)

    def _record_writes(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        effects = self._trace.effects
        generator = kwargs.get("generator")
        if generator is not None and self._trace.care.rewinds_generators:
            effects.track_stream(Stream(generator.device, generator))
        if name in _WITH_STATISTICS:
            if kwargs.get("training", kwargs.get("use_input_stats", True)):
                operands = [*args[1:5], kwargs.get("running_mean"), kwargs.get("running_var")]
                self._record_tensors(operands, is_statistic=True)
        elif name == "__set__" and isinstance(args[1], Tensor):
            effects.track_data(args[0])
        elif "out" in kwargs:
            self._record_tensors(kwargs["out"])
        elif args and (_writes_in_place(name) or kwargs.get("inplace")):
            self._record_tensors(args[0])

    def _record_tensors(self, targets: Any, is_statistic: bool = False) -> None:
        for target in targets if isinstance(targets, list | tuple) else [targets]:
            # Tensors of the closure's own torch.func calls, as in jacrev, do not outlive them.
            is_inner = maybe_current_level() != self._level
            if not isinstance(target, Tensor) or (is_inner and not storage_address(target)):
                continue
            if self._stand_ins:
                # torch.func itself refuses writes to captured tensors, bar those of normalisation.
                if is_statistic and not target.requires_grad:
                    raise Refused("the closure updates running statistics")
            elif not target.requires_grad and storage_address(target) not in self._temporaries:
                self._trace.effects.track_tensor(target, is_statistic)

    def _note(self, output: Tensor, args: tuple[Any, ...]) -> None:
        trace = self._trace
        if output.requires_grad:
            trace.eps = max(trace.eps, _EPS.get(output.dtype, 0.0))
            trace.entries += output.numel()
        elif not self._stand_ins:
            address = storage_address(output)
            if not (args and isinstance(args[0], Tensor) and storage_address(args[0]) == address):
                self._temporaries.add(address)

    def _watch_buffers(self, undos: list[Undo]) -> None:
        thread = threading.get_ident()

        def before_assignment(module: torch.nn.Module, name: str, value: Tensor) -> None:
            if threading.get_ident() != thread:
                return
            if self._stand_ins:
                raise Refused(f"the closure assigns the buffer {name!r}")
            self._trace.effects.track_buffer(module, name)

        undos.append(register_module_buffer_registration_hook(before_assignment).remove)


def _without_cudnn(func: Any, *args: Any, **kwargs: Any) -> Any:
    return WITHOUT_CUDNN.run(lambda: func(*args, **kwargs))


def _call_closure(closure: Callable[[], Any]) -> Any:
    return closure()


def is_in_closure(frame: FrameType | None) -> bool:
    """Whether a frame runs the user's code, called from a closure and not from within a mode."""
    if frame is None or frame.f_code.co_filename.startswith(LIBRARIES):
        return False
    codes = (caller.f_code for caller, _ in traceback.walk_stack(frame))
    nearest = next((code for code in codes if code.co_filename.startswith(LIBRARIES[1])), None)
    return nearest is _call_closure.__code__


@functools.cache
def _only_computes(name: str) -> bool:
    """Whether a function has no side effects, and can be called as it is."""
    is_audited = is_loss_function(name) or name.startswith("conv")
    is_rewritten = name in (*_RECURRENT, "__getitem__", "linear", "hardsigmoid")
    has_effects = name in _WITH_STATISTICS or name == "__set__" or _writes_in_place(name)
    return not (is_audited or is_rewritten or has_effects or may_draw(name))


def _writes_in_place(name: str) -> bool:
    if name.endswith("__"):
        return name in _ASSIGNMENTS
    return name.endswith("_") and name not in _LEAVE_VALUES


def _is_column_less_row(args: tuple[Any, ...]) -> bool:
    shapes = sorted(tuple(value.shape) for value in args if isinstance(value, Tensor))
    return len(shapes) == 2 and len(shapes[0]) == 1 and shapes[1] == (*shapes[0], 1) != (1, 1)


def storage_address(tensor: Tensor) -> int:
    """Where a tensor's storage begins, or 0 if it has none."""
    try:
        return tensor.untyped_storage().data_ptr()
    except RuntimeError:  # Sparse tensors, and those within the closure's own torch.func calls.
        return 0
