"""The calls in which a closure multiplies by a weight matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.layout import Layout
from ..core.tuning import SHARED

_PATCH_ENTRIES = 2**22  # How many entries of unfolded patches exist at a time.
_CONVOLUTION = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")
_MATRIX_PRODUCTS = {"matmul", "mm", "addmm"}
_WITH_SIGNATURE = {"linear", "conv1d", "conv2d", "conv3d"}
# These have no input rows of the usual kind, so their factors are estimated from Jᵀv alone.
_PROBED = {"embedding", "conv_transpose1d", "conv_transpose2d", "conv_transpose3d"}
_VIEWS = {"t", "T", "mT", "split", "chunk"}
LAYER_FUNCTIONS = _MATRIX_PRODUCTS | _WITH_SIGNATURE | _PROBED | _VIEWS


class Form(IntEnum):
    """How a weight acts. If its calls differ, the highest applies."""

    PLAIN = 1  # Its first dimension is that of the outputs.
    GROUPED = 2  # The same, but outputs of different groups read different inputs.
    TRANSPOSED = 3
    PROBED = 4


@dataclass(frozen=True)
class Layer:
    """A weight matrix over all its calls. A bias counts as one more column."""

    weight: int
    bias: int | None
    hidden: bool  # Whether the input of some call is a result of something trainable.
    rows: int
    columns: int
    form: Form
    follows_parameters: bool
    is_output_layer: bool  # Whether it is the last layer of all, and is used only there.

    @property
    def members(self) -> list[int]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]


@dataclass
class LayerCall:
    """One use of a weight matrix. Weight and bias are indices into the layout."""

    weight: int
    bias: int | None
    input: Tensor
    hidden: bool  # Whether the input is a result of something trainable.
    form: Form = Form.PLAIN
    # Size, stride and dilation per convolved dimension.
    window: Sequence[tuple[int, int, int]] = ()
    groups: int = 1
    output_dim: int = -1
    padding: tuple[int, int] = (0, 0)  # The rows of the matrix before and after those in use.
    follows_parameters: bool = False  # Whether the input changes with them, as a factor does.
    is_output_layer: bool = False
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
        data = data.reshape(-1, data.shape[-rank - 1] // self.groups, *data.shape[-rank:])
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
        gradient = gradient.detach().movedim(self.output_dim, -1)
        rows = gradient.reshape(-1, gradient.shape[-1])
        return torch.nn.functional.pad(rows, self.padding) if any(self.padding) else rows


class _View(NamedTuple):
    """Some rows of a parameter, perhaps transposed."""

    parameter: int
    padding: tuple[int, int] = (0, 0)
    is_transposed: bool = False


class LayerFinder:
    """Follows one call of a closure, and describes the calls of `LAYER_FUNCTIONS` in it."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.calls: list[LayerCall] = []
        self._views = {
            id(p): _View(index) for index, p in enumerate(parameters) if not p.is_complex()
        }
        self._kept: list[Tensor] = []  # So that no other tensor gets a view's id.

    def close(self) -> None:
        if self.calls:
            last = self.calls[-1]
            last.is_output_layer = (
                last.hidden and [c.weight for c in self.calls].count(last.weight) == 1
            )

    def see(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> None:
        if name in _VIEWS:
            return self._see_view(name, args, kwargs, output)
        if not (output.requires_grad and output.numel() and output.layout == torch.strided):
            return None
        if name in _MATRIX_PRODUCTS and len(args) >= 2:
            return self._see_product(args[-2], args[-1], args[0] if args[2:] else None, output)
        given = dict(zip(_CONVOLUTION, args, strict=False)) | kwargs
        weight: Any = given.get("weight")
        if (view := self._views.get(id(weight))) is None or weight.ndim < 2:
            return None
        if name in _PROBED:
            return self.calls.append(
                LayerCall(view.parameter, None, output[:0].detach(), False, Form.PROBED)
            )
        rank, groups = weight.ndim - 2, given.get("groups", 1)
        strides, dilations = (_per_dim(given.get(key, 1), rank) for key in ("stride", "dilation"))
        window = list(zip(weight.shape[2:], strides, dilations, strict=True))
        data, bias = given["input"], given.get("bias")
        return self._add(
            view, data, bias, output, window=window, groups=groups, output_dim=-1 - rank
        )

    def _see_view(
        self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any
    ) -> None:
        if (view := self._views.get(id(args[0]))) is None or any(view.padding):
            return
        if isinstance(output, Tensor):
            flipped = view._replace(is_transposed=not view.is_transposed)
            views = [(output, flipped)] if output.ndim == 2 else []
        elif view.is_transposed or (args[2:] or [kwargs.get("dim", 0)])[0] != 0:
            return
        else:
            ends = accumulate(map(len, output))
            views = [
                (part, view._replace(padding=(end - len(part), len(args[0]) - end)))
                for part, end in zip(output, ends, strict=True)
            ]
        self._views |= {id(tensor): found for tensor, found in views}
        self._kept += [tensor for tensor, _ in views]

    def _see_product(
        self, left: Tensor, right: Tensor, bias: Tensor | None, output: Tensor
    ) -> None:
        first, second = (self._views.get(id(operand)) for operand in (left, right))
        if min(left.ndim, right.ndim) < 2 or (
            first and second and output.numel() < SHARED.least_product
        ):
            return
        if second and right.ndim == 2:
            self._add(second._replace(is_transposed=not second.is_transposed), left, bias, output)
        if first and left.ndim == 2:
            self._add(first, right.mT, None, output, output_dim=-2, data_id=id(right))

    def _add(
        self,
        view: _View,
        data: Tensor,
        bias: Tensor | None,
        output: Tensor,
        data_id: int = 0,
        **details: Any,
    ) -> None:
        if data.layout != torch.strided or (view.is_transposed and any(view.padding)):
            return
        form = Form.GROUPED if details.get("groups", 1) > 1 else Form.PLAIN
        bias_view = self._views.get(id(bias))
        has_bias = bias is not None and bias.shape == (output.shape[details.get("output_dim", -1)],)
        call = LayerCall(
            view.parameter,
            bias_view.parameter
            if bias_view and has_bias and bias_view.padding == view.padding
            else None,
            data.detach(),
            data.requires_grad and (data_id or id(data)) not in self._views,
            Form.TRANSPOSED if view.is_transposed else form,
            padding=view.padding,
            follows_parameters=data.requires_grad,
            **details,
        )
        output.register_hook(call.hear)
        self.calls.append(call)


def _per_dim(value: int | list[int], rank: int) -> list[int]:
    values = [value] if isinstance(value, int) else list(value)
    return values * rank if len(values) == 1 else values


class LayerTable(list[float]):
    """Calls in a form that ranks can exchange: per weight, its form, its bias and its input."""

    def __init__(self, layout: Layout) -> None:
        super().__init__([0.0] * (3 * len(layout.parameters)))

    def add(self, calls: Sequence[LayerCall]) -> None:
        for call in calls:
            row = 3 * call.weight
            is_transposed = call.form == Form.TRANSPOSED
            is_mixed = self[row] and (self[row] == Form.TRANSPOSED) != is_transposed
            self[row] = Form.PROBED if is_mixed else max(self[row], call.form)
            self[row + 1] = max(self[row + 1], 0 if call.bias is None else call.bias + 1)
            self[row + 2] = max(
                self[row + 2], call.follows_parameters + call.hidden + call.is_output_layer
            )


def merge_layers(tables: Sequence[Sequence[float]], layout: Layout) -> list[Layer]:
    """The layers in the ranks' tables. A shared bias goes to the first layer that uses it."""
    layers, taken = [], {-1}
    for index, weight in enumerate(layout.parameters):
        forms, biases, inputs = zip(*(t[3 * index : 3 * index + 3] for t in tables), strict=True)
        if any(forms):
            form = Form(int(max(forms)))
            candidate = -1 if form is Form.PROBED else int(max(biases)) - 1
            bias = None if candidate in taken else candidate
            taken.add(candidate)
            rows = weight.shape[form is Form.TRANSPOSED]
            columns = weight.numel() // rows + (bias is not None)
            follows, hidden, is_output_layer = (max(inputs) > level for level in range(3))
            layers.append(Layer(index, bias, hidden, rows, columns, form, follows, is_output_layer))
    return layers


# Finds where a closure normalises its activations, however that is written.

_LAYERS = {"batch_norm", "instance_norm", "layer_norm", "group_norm", "rms_norm", "normalize"}
FUNCTIONS = _LAYERS | {"mul", "div", "truediv"}


class Normalisations:
    """torch's own layers, and any scaling of rows that is found to even out their lengths."""

    def __init__(self) -> None:
        # How many layer calls came before; and for a scaling, its rows, its factor and its result.
        self._seen: list[tuple[int, list[Tensor]]] = []

    def see(self, name: str, args: tuple[Any, ...], output: Any, layer_calls: int) -> None:
        if name in _LAYERS:
            self._seen.append((layer_calls, []))
        elif len(args) == 2 and all(getattr(a, "requires_grad", False) for a in args):
            factor, rows = sorted(args, key=Tensor.numel)
            is_by_row = factor.ndim == rows.ndim and 1 < factor.numel() < rows.numel()
            if is_by_row and rows.shape == output.shape:
                self._seen.append((layer_calls, [t.detach() for t in (rows, factor, output)]))

    def precede_last_layer(self, layer_calls: int) -> bool:
        """Whether there is one, and the last of so many layer calls follows them all."""
        found = (calls for calls, scaling in self._seen[::-1] if not scaling or _evens(*scaling))
        return next(found, layer_calls) < layer_calls


def _evens(rows: Tensor, factor: Tensor, result: Tensor) -> bool:
    dims = [dim for dim, size in enumerate(factor.shape) if size == 1]

    def spread(tensor: Tensor) -> Tensor:
        logs = tensor.abs().square().sum(dims).log()
        logs = logs.where(logs.isfinite(), float("nan"))  # Padding has rows of zeros.
        return (logs - logs.nanmean()).abs().nanmean()

    return bool(spread(result) < SHARED.normalised_spread * spread(rows))
