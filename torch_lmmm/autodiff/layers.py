"""Calls of linear and convolutional layers, as a closure makes them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..layout import Layout

_PATCH_ENTRIES = 2**22  # How many entries of unfolded patches exist at a time.
LAYER_FUNCTIONS = (torch.nn.functional.linear, torch.conv1d, torch.conv2d, torch.conv3d)
_ARGUMENTS = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")


@dataclass(frozen=True)
class Layer:
    """A weight matrix over all its calls. A bias counts as one more column."""

    weight: int
    bias: int | None
    hidden: bool  # Whether the input of some call depends on something trainable.
    rows: int
    columns: int

    @property
    def members(self) -> list[int]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]


@dataclass
class LayerCall:
    """One use of a weight matrix. Weight and bias are indices into the layout."""

    weight: int
    bias: int | None
    input: Tensor
    hidden: bool  # Whether the input depends on something trainable.
    window: list[tuple[int, int, int]]  # Size, stride and dilation per convolved dimension.
    listening: bool = False
    output_gradient: Tensor | None = None

    def hear(self, gradient: Tensor | None) -> None:
        if self.listening:
            self.output_gradient = gradient

    def input_rows(self) -> Iterator[Tensor]:
        """The vectors that the matrix multiplies, as rows, a few at a time."""
        data = self.input.detach()
        if not self.window:
            yield data.reshape(-1, data.shape[-1])
            return
        rank = len(self.window)
        data = data.reshape(-1, *data.shape[-rank - 1 :])
        # Patches that overlap the padding are left out, unless there is no other kind.
        for dim, (size, stride, dilation) in enumerate(self.window, start=2):
            reach = dilation * (size - 1) + 1
            if (short := reach - data.shape[dim]) > 0:
                padding = [0, 0] * (data.ndim - 1 - dim) + [short // 2, short - short // 2]
                data = torch.nn.functional.pad(data, padding)
            data = data.unfold(dim, reach, stride)[..., ::dilation]
        patches = data.movedim(1, 1 + rank)
        for chunk in patches.split(max(1, _PATCH_ENTRIES // patches[0].numel())):
            yield chunk.flatten(1 + rank).flatten(0, rank)

    def gradient_rows(self) -> Tensor | None:
        """The gradient last heard at the output, a row per position. Reading it clears it."""
        gradient, self.output_gradient = self.output_gradient, None
        if gradient is None:
            return None
        gradient = gradient.detach().movedim(-1 - len(self.window), -1)
        return gradient.reshape(-1, gradient.shape[-1])


def layer_call(
    args: tuple[Any, ...], kwargs: dict[str, Any], output: Tensor, indices: dict[int, int]
) -> LayerCall | None:
    """Describe a call of one of `LAYER_FUNCTIONS`, if its weight is a parameter in `indices`."""
    given = dict(zip(_ARGUMENTS, args, strict=False)) | kwargs
    data, weight = given["input"], given["weight"]
    if (
        id(weight) not in indices
        or weight.ndim < 2
        or weight.is_complex()
        or given.get("groups", 1) != 1
        or data.layout != torch.strided
        or not (output.requires_grad and output.numel())
    ):
        return None
    bias = given.get("bias")
    rank = weight.ndim - 2
    strides, dilations = (_per_dim(given.get(name, 1), rank) for name in ("stride", "dilation"))
    call = LayerCall(
        weight=indices[id(weight)],
        bias=indices.get(id(bias)) if bias is not None and bias.shape == weight.shape[:1] else None,
        input=data.detach(),
        hidden=data.requires_grad,
        window=list(zip(weight.shape[2:], strides, dilations, strict=True)),
    )
    output.register_hook(call.hear)
    return call


def _per_dim(value: int | list[int], rank: int) -> list[int]:
    values = [value] if isinstance(value, int) else list(value)
    return values * rank if len(values) == 1 else values


class LayerTable(list[float]):
    """Calls in a form that ranks can exchange. Per weight: if it is called, its bias, if hidden."""

    def __init__(self, layout: Layout) -> None:
        super().__init__([0.0] * (3 * len(layout.parameters)))

    def add(self, calls: Sequence[LayerCall]) -> None:
        for call in calls:
            row = 3 * call.weight
            self[row] = 1.0
            self[row + 1] = max(self[row + 1], 0 if call.bias is None else call.bias + 1)
            self[row + 2] = max(self[row + 2], call.hidden)


def merge_layers(tables: Sequence[Sequence[float]], layout: Layout) -> list[Layer]:
    """The layers in the ranks' tables. A shared bias goes to the first layer that uses it."""
    layers, taken = [], {-1}
    for index, weight in enumerate(layout.parameters):
        called, biases, hidden = zip(*(t[3 * index : 3 * index + 3] for t in tables), strict=True)
        if any(called):
            candidate = int(max(biases)) - 1
            bias = None if candidate in taken else candidate
            taken.add(candidate)
            columns = weight.numel() // len(weight) + (bias is not None)
            layers.append(Layer(index, bias, any(hidden), len(weight), columns))
    return layers
