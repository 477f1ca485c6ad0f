"""Replays tensor operations without the autograd engine, whose overhead dominates small problems.

The tensors of the recorded call become the buffers of every later one, so views of them need no
replaying, and autograd's saved tensors stay in step.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .tracer import storage_address

Product = Callable[[Tensor], Tensor]

# Frequent operations whose `out=` form is known to write just what the plain form returns.
_WITH_OUT: dict[str, Callable[..., Tensor]] = {
    "add.Tensor": torch.add,
    "addmm.default": torch.addmm,
    "bmm.default": torch.bmm,
    "cat.default": torch.cat,
    "div.Tensor": torch.div,
    "mm.default": torch.mm,
    "mul.Tensor": torch.mul,
    "mv.default": torch.mv,
    "neg.default": torch.neg,
    "pow.Tensor_Scalar": torch.pow,
    "sub.Tensor": torch.sub,
}


class Operation(NamedTuple):
    run: Callable[[], object]
    reads: list[int]  # Addresses of storages.
    writes: list[int]


class Tape(TorchDispatchMode):
    """Records what runs within it."""

    def __init__(self) -> None:
        super().__init__()
        self.usable = True
        self.operations: list[Operation] = []
        self._buffers: set[int] = set()

    def replay(self) -> None:
        _run_all(self.operations)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Nothing compiles while LMMM works, and the guard would double the cost.

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        output = func._op(*args, **kwargs)
        if not func.is_view:
            try:
                self._record(func, args, kwargs, output)
            except Exception:  # Whatever the tape does not understand still runs without it.
                self.usable = False
        return output

    def _record(self, func: Any, args: Any, kwargs: Any, output: Any) -> None:
        inputs = _tensors((*args, *kwargs.values()))
        reads = [storage_address(tensor) for tensor in inputs]
        is_plain = all(reads)  # Sparse kernels lack most `out=` forms.
        outputs = output if isinstance(output, list | tuple) else [output]
        writes = [storage_address(tensor) for tensor in _tensors(outputs)]
        if not (reads or writes) or func.__name__.startswith("is_same_size"):
            return  # A question about dtypes or shapes.
        if func._schema.is_mutable:
            # A write to anything older than the tape would pile up from one replay to the next.
            self.usable &= bool(writes) and self._buffers.issuperset(writes)
            self.usable &= torch.Tag.inplace_view not in func.tags
            run = functools.partial(func._op, *args, **kwargs)
        elif not all(writes) or any(isinstance(value, int | float | complex) for value in outputs):
            self.usable = False  # A sparse result, or a number that may steer what follows.
            return
        elif "rnn" in func.__name__:
            self.usable = False  # What fused recurrent kernels return depends on the grad mode.
            return
        elif writes and writes == reads:  # A view in all but name.
            return
        elif is_plain and (function := _WITH_OUT.get(func.__name__)):
            run = functools.partial(function, *args, **kwargs, out=output)
        else:
            run = functools.partial(_refill, outputs, func._op, args, kwargs)
        self._buffers.update(writes)
        self.operations.append(Operation(run, reads, writes))


class TapedProduct:
    """A linear function, recorded on its first call. Later calls skip its constant part."""

    def __init__(self) -> None:
        self.is_stale = False  # Set when the graph's saved tensors have changed.
        self._tape: Tape | None = None

    def call(self, product: Product, vector: Tensor) -> Tensor:
        if self._tape is None:
            self._input = vector.clone()
            with Tape() as tape:
                self._result = product(self._input)
            self._tape, self._varying = tape, _reached_from(self._input, tape.operations)
        elif not self._tape.usable:
            return product(vector)
        else:
            self._input.copy_(vector)
            try:
                _run_all(self._tape.operations if self.is_stale else self._varying)
            except Exception:  # A real fault shows again in the product itself.
                self._tape.usable = False
                return product(vector)
        self.is_stale = False
        return self._result.clone()


def _run_all(operations: list[Operation]) -> None:
    # Below autograd, a write costs less and does not count against the tensors that it saved.
    with torch._C._AutoDispatchBelowADInplaceOrView():
        for operation in operations:
            operation.run()


def _reached_from(source: Tensor, operations: list[Operation]) -> list[Operation]:
    """All that writes a buffer which the source reaches, at that time or later."""
    reached = {storage_address(source)}
    for operation in operations:
        if not reached.isdisjoint(operation.reads):
            reached.update(operation.writes)
    return [
        operation
        for operation in operations
        if not reached.isdisjoint([*operation.reads, *operation.writes])
    ]


def _refill(buffers: Sequence[Tensor | None], kernel: Any, args: Any, kwargs: Any) -> None:
    results = kernel(*args, **kwargs)
    results = results if isinstance(results, list | tuple) else [results]
    for buffer, result in zip(buffers, results, strict=True):
        if buffer is not None:
            buffer.copy_(result)


def _tensors(values: Any) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors(value)
    return found
