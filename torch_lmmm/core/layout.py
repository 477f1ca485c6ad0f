"""The trainable parameters, seen as one real vector."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor

_SUPPORTED = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def as_real(tensor: Tensor) -> Tensor:
    """Flatten a tensor. A complex entry becomes its real part, then its imaginary part."""
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    return tensor.reshape(-1)


class Layout:
    """Maps parameters to a flat vector in the widest of their dtypes, and back."""

    def __init__(self, parameters: Sequence[Tensor], labels: Sequence[str]) -> None:
        _check(parameters, labels)
        self.parameters = list(parameters)
        self.labels = list(labels)
        self.device = parameters[0].device
        dtypes = {parameter.dtype.to_real() for parameter in parameters}
        self.dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.sizes = [p.numel() * (2 if p.is_complex() else 1) for p in parameters]
        ends = list(accumulate(self.sizes))
        self.spans = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        self.size = ends[-1]
        self.uniform = all(parameter.dtype == self.dtype for parameter in parameters)

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        """Join tensors shaped like the parameters into a new vector."""
        return torch.cat([as_real(tensor) for tensor in tensors])

    def unflatten(self, vector: Tensor) -> tuple[Tensor, ...]:
        """Split a vector into tensors shaped like the parameters, as views where possible."""
        return tuple(map(self.shaped, vector.split_with_sizes(self.sizes), self.parameters))

    def shaped(self, entries: Tensor, parameter: Tensor) -> Tensor:
        """One parameter's stretch of the vector, in that parameter's shape and dtype."""
        if not self.uniform:
            if parameter.is_complex():
                entries = torch.complex(entries[0::2], entries[1::2])
            entries = entries.to(parameter.dtype)
        return entries.view(parameter.shape)

    def representable(self, vector: Tensor) -> Tensor:
        """Round a vector to what the parameters can hold."""
        return vector if self.uniform else self.flatten(self.unflatten(vector))

    def filled(self, values: Sequence[float]) -> Tensor:
        """A vector that holds each parameter's value in all of its entries."""
        pairs = zip(self.sizes, values, strict=True)
        return torch.cat(
            [torch.full((n,), v, dtype=self.dtype, device=self.device) for n, v in pairs]
        )

    def read(self) -> Tensor:
        return self.flatten([parameter.detach() for parameter in self.parameters])

    def write(self, vector: Tensor) -> None:
        """Write in place, unseen by autograd: a graph holds again once its point is back."""
        torch._foreach_copy_([p.data for p in self.parameters], self.unflatten(vector))

    @contextlib.contextmanager
    def holding(self, point: Tensor, home: Tensor) -> Iterator[None]:
        """Within this context the parameters hold `point`; afterwards, `home`."""
        try:
            self.write(point)
            yield
        finally:
            self.write(home)

    def name(self, mask: Tensor) -> str:
        """The parameters in which a mask over the vector has a true entry."""
        labelled = zip(self.labels, self.spans, strict=True)
        return ", ".join(label for label, span in labelled if mask[span].any())


def check_parameter(parameter: Tensor, label: str, also: Sequence[torch.dtype] = ()) -> None:
    # By their attributes, as importing torch's distributed tensors takes long.
    if any(hasattr(parameter, name) for name in ("device_mesh", "_fsdp_flattened")):
        raise TypeError(
            f"{label} is sharded, by FSDP or as a DTensor, which LMMM does not support. Keep the "
            "whole model on each rank: use DistributedDataParallel with backward(), or pass "
            "process_group= with a residual."
        )
    if parameter.dtype not in (*_SUPPORTED, *also) or parameter.layout != torch.strided:
        raise TypeError(
            f"{label} is {parameter.dtype} with layout {parameter.layout}. LMMM supports dense "
            "float32, float64, complex64 and complex128 parameters, and after backward() also "
            "bfloat16 and float16. With a residual, keep them in float32, and use torch.autocast "
            "in the closure for lower precision."
        )
    if parameter.is_inference():
        raise ValueError(
            f"{label} was made in inference mode, so autograd cannot differentiate by it. Make "
            "it, and the closure's data, under torch.inference_mode(False). In Lightning, pass "
            "inference_mode=False to the Trainer."
        )


def _check(parameters: Sequence[Tensor], labels: Sequence[str]) -> None:
    if not parameters:
        raise ValueError(
            "No parameter is trainable: all are empty or have requires_grad=False. "
            "Call requires_grad_() on those to fit."
        )
    owners: dict[int, str] = {}
    for parameter, label in zip(parameters, labels, strict=True):
        check_parameter(parameter, label)
        if parameter.device != parameters[0].device:
            raise ValueError(
                f"{label} is on {parameter.device} but {labels[0]} is on {parameters[0].device}. "
                "LMMM supports one device per process: move the parameters to one."
            )
        owner = owners.setdefault(parameter.data_ptr(), label)
        if owner != label:
            raise ValueError(
                f"{label} and {owner} are different tensors in the same memory. To tie weights, "
                "use one Parameter in both places."
            )
