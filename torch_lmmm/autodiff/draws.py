"""Repeats a closure's random numbers, from private generators wherever torch takes one."""

import functools
import threading
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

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
