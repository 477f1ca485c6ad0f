"""The side effects of one call of a closure, kept so that they can be undone and replayed."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# Repeats a closure's random numbers, from private generators wherever torch takes one.

# Parts of the names of the torch functions that may draw. The audit notices any other.
_WORDS = """rand drop normal bernoulli uniform exponential multinomial poisson binomial gumbel rrelu
cauchy geometric gamma dirichlet fractional attention lstm gru rnn""".split()  # noqa: SIM905
_WITH_DROPOUT = {"lstm", "gru", "rnn_tanh", "rnn_relu", "scaled_dot_product_attention"}
_WITH_DROPOUT |= {"multi_head_attention_forward"}


@functools.cache
def may_draw(name: str) -> bool:
    return any(word in name for word in _WORDS)


def drops_nothing(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Whether a layer has no dropout. Watching its many operations would slow it down."""
    if name not in _WITH_DROPOUT:
        return False
    return not any(isinstance(value, float) and value for value in (*args, *kwargs.values()))


@dataclass(frozen=True)
class Stream:
    """A generator: the user's own, or a device's default one."""

    device: torch.device
    generator: torch.Generator | None = None

    def read(self) -> Tensor:
        if self.generator is not None:
            return self.generator.get_state()
        if self.device.type == "cpu":
            return torch.get_rng_state()
        return torch.get_device_module(self.device).get_rng_state(self.device)

    def write(self, state: Tensor) -> None:
        if self.generator is not None:
            self.generator.set_state(state)
        elif self.device.type == "cpu":
            torch.set_rng_state(state)
        else:
            torch.get_device_module(self.device).set_rng_state(state, self.device)

    def copy(self, state: Tensor) -> torch.Generator:
        return torch.Generator(self.device).set_state(state)


@dataclass(frozen=True)
class _Draw:
    """The state that an operation drew from, or its result if it takes no generator."""

    operation: Any
    stream: Stream
    state: Tensor | None = None
    result: Any = None


class Draws(TorchDispatchMode):
    """One call's draws. They repeat those of `earlier`, for as long as the operations match."""

    def __init__(self, earlier: "Draws | None") -> None:
        super().__init__()
        self._to_repeat = iter(earlier._made if earlier else ())
        self._made: list[_Draw] = []
        self._spans: dict[Stream, tuple[Tensor, Tensor]] = {}  # The first and the last state.
        self._shared: set[Stream] = set()  # Those that another thread has drawn from too.
        self.is_needed = earlier is None or not earlier.is_empty

    @property
    def is_empty(self) -> bool:
        return not self._made

    def give_back(self) -> None:
        """Put back the numbers that were taken, unless anyone else has drawn since the first."""
        for stream, (first, last) in self._spans.items():
            if stream not in self._shared and torch.equal(stream.read(), last):
                stream.write(first)
        self._spans = {}

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = dict(kwargs or {})
        if torch.Tag.nondeterministic_seeded not in func.tags and not _takes_generator(func):
            return func(*args, **kwargs)
        names = [argument.name for argument in func._schema.arguments]
        given = dict(zip(names, args, strict=False)) | kwargs
        tensors = [value for value in args if isinstance(value, Tensor)]
        device = torch.device(given.get("device") or (tensors[0].device if tensors else "cpu"))
        stream, known = Stream(device, given.get("generator")), next(self._to_repeat, None)
        result = None
        # `torch.func` draws the same numbers with other operations than autograd does.
        if (
            known
            and known.state is not None
            and known.stream.device == device
            and _takes_generator(func)
        ):
            result = _call(func, given, stream.copy(known.state))
        elif known and known.state is not None and known.operation is func:
            result = _from_state(func, given, stream, known.state)
        elif known and known.result is not None and known.operation is func:
            result = _again(func, known.result, given)
        if known and result is not None:
            self._made.append(known)
            return result
        return self._draw(func, given, stream)

    def _draw(self, func: Any, given: dict[str, Any], stream: Stream) -> Any:
        state = first = stream.read()
        result = _call(func, given, stream.generator)
        last = stream.read()
        # Another thread may have drawn in between, and then `first` is not what was drawn from.
        is_doubtful = threading.active_count() > 1 and "rrelu" not in func.__name__
        if _takes_generator(func) and is_doubtful:
            result = _call(func, given, private := stream.copy(first))
            if not torch.equal(private.get_state(), last):
                self._shared.add(stream)
                seed = torch.randint(2**62, (), generator=stream.generator, device=stream.device)
                state = private.manual_seed(int(seed)).get_state()
                result = _call(func, given, private)
        start, end = self._spans.get(stream, (first, first))
        if not torch.equal(end, first):
            self._shared.add(stream)
        self._spans[stream] = start, last
        if _takes_generator(func) or _is_fused(func):
            self._made.append(_Draw(func, stream, state=state))
        else:  # Of dropout's two results, the mask is the one that does not follow the input.
            kept = result[-1] if isinstance(result, tuple) else result
            self._made.append(_Draw(func, stream, result=kept.clone()))
        return result


@functools.cache
def _takes_generator(func: Any) -> bool:
    return any(argument.name == "generator" for argument in func._schema.arguments)


def _is_fused(func: Any) -> bool:
    """Whether its draws show in none of its results alone, as with dropout in fused attention."""
    return len(func._schema.returns) > 1 and func is not torch.ops.aten.native_dropout.default


def _from_state(func: Any, given: dict[str, Any], stream: Stream, state: Tensor) -> Any:
    """Such an operation takes no generator, so the shared one is lent a state for its duration."""
    present = stream.read()
    try:
        stream.write(state)
        return func(**given)
    finally:
        stream.write(present)


def _call(func: Any, given: dict[str, Any], generator: torch.Generator | None) -> Any:
    return func(**(given | {"generator": generator} if _takes_generator(func) else given))


def _again(func: Any, kept: Tensor, given: dict[str, Any]) -> Any:
    """The result of an operation without a generator, or None if the kept one does not fit."""
    like = given.get("self", given.get("input"))
    shape = given.get("size", kept.shape if like is None else like.shape)
    if tuple(shape) != kept.shape or func._schema.is_mutable:
        return None
    if func is torch.ops.aten.native_dropout.default:
        share = 1 if given["train"] is False else 1 - given["p"]
        return given["input"] * kept * (share and 1 / share), kept.clone()
    return kept.clone()


@dataclass
class _Cell:
    """Something that the closure may change, with its values before and after the call."""

    read: Callable[[], Any]
    write: Callable[[Any], object]
    before: Any
    after: Any = None


class UndoLog:
    """Takes buffers back to before some calls. It holds each one's earliest value alone."""

    def __init__(self, *calls: "SideEffects") -> None:
        self._cells: dict[Hashable, _Cell] = {}
        for call in calls:
            self._add(call._cells)

    def extend(self, later: "UndoLog") -> None:
        self._add(later._cells)

    def _add(self, cells: dict[Hashable, _Cell]) -> None:
        for key, cell in cells.items():
            if not isinstance(key, Stream):
                self._cells.setdefault(key, cell)

    def undo(self) -> None:
        for cell in reversed(self._cells.values()):
            cell.write(cell.before)


class SideEffects:
    """Random draws, tensors written in place, and buffers that were assigned anew."""

    def __init__(self, earlier: "SideEffects | None" = None) -> None:
        """The call repeats the draws of `earlier`."""
        self.draws: Draws = Draws(earlier.draws if earlier else None)
        self._cells: dict[Hashable, _Cell] = {}
        self._tensors: list[Tensor] = []
        self.changes_buffers = False
        self.may_read_back = False  # Whether it changes a buffer that is no running statistic.

    def _track(
        self, key: Hashable, read: Callable[[], Any], write: Callable[[Any], object]
    ) -> None:
        if key not in self._cells:
            self._cells[key] = _Cell(read, write, read())

    def track_stream(self, stream: Stream) -> None:
        """Rewind a generator itself for later calls, which is not safe beside other threads."""
        self._track(stream, stream.read, stream.write)

    def track_tensor(self, tensor: Tensor, is_statistic: bool) -> None:
        """Call before a tensor that outlives the closure is written in place."""
        self.changes_buffers = True
        self.may_read_back |= not is_statistic and tensor.is_floating_point()
        self._tensors.append(tensor)
        data = tensor.data
        self._track(id(tensor), data.clone, data.copy_)

    def track_data(self, tensor: Tensor) -> None:
        """Call before `tensor.data = ...`."""
        self.changes_buffers = self.may_read_back = True
        self._track(
            (id(tensor), "data"), lambda: tensor.data, lambda data: setattr(tensor, "data", data)
        )

    def track_buffer(self, module: torch.nn.Module, name: str) -> None:
        """Call before a module's buffer is assigned."""
        buffers = module._buffers
        if buffers.get(name) is not None:  # Filling an empty cache is no change of state.
            self.changes_buffers = self.may_read_back = True
            self._track(
                (id(module), name), lambda: buffers[name], lambda new: buffers.update({name: new})
            )

    def close(self) -> None:
        """Note the state that the call left, and forget generators that it did not use."""
        for cell in self._cells.values():
            cell.after = cell.read()
        self._cells = {
            key: cell
            for key, cell in self._cells.items()
            if not (isinstance(key, Stream) and torch.equal(cell.before, cell.after))
        }

    @property
    def is_empty(self) -> bool:
        return not self._cells and self.draws.is_empty

    @property
    def draws_any(self) -> bool:
        return not self.draws.is_empty or any(isinstance(key, Stream) for key in self._cells)

    def undo(self) -> None:
        self.draws.give_back()
        for cell in reversed(self._cells.values()):
            cell.write(cell.before)

    def redo(self) -> None:
        for cell in self._cells.values():
            cell.write(cell.after)

    @contextlib.contextmanager
    def rewound(self, keep_buffers: bool = False) -> Iterator[None]:
        """Within this context the closure meets the state that it met in the recorded call."""
        present = [(cell, cell.read()) for cell in self._cells.values()]
        with contextlib.ExitStack() as stack:
            for tensor in self._tensors:  # The values come back, so a graph that saved it holds.
                stack.enter_context(torch.autograd._unsafe_preserve_version_counter(tensor))
            for key, cell in reversed(self._cells.items()):
                if isinstance(key, Stream) or not keep_buffers:
                    cell.write(cell.before)
            try:
                yield
            finally:
                for cell, value in present:
                    cell.write(value)
