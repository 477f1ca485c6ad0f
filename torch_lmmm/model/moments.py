"""Second moments of the layers' inputs and output gradients: the K-FAC factors of JᵀJ."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..autodiff.layers import Form, Layer, LayerCall
from ..autodiff.routes import Graph
from ..numerics import noise
from .linearization import Linearization


@dataclass(frozen=True)
class Request:
    """Which moments of a layer to take. With a `sketch` Ω, AΩ stands in for A."""

    layer: Layer
    inputs: bool
    sketch: Tensor | None
    diagonal: bool  # Whether the diagonal of G is enough.

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        rows, columns = self.layer.rows, self.layer.columns
        width = 0 if not self.inputs else columns if self.sketch is None else self.sketch.shape[1]
        return [(columns, width), (2,), (rows,) if self.diagonal else (rows, rows)]


@dataclass(frozen=True)
class Moments:
    """A is the mean of aaᵀ over a layer's inputs; G the sum of δδᵀ over its output gradients."""

    inputs: Tensor
    input_trace: Tensor
    outputs: Tensor


def take_moments(
    linearization: Linearization, requests: Sequence[Request], seed: int, factor: float
) -> tuple[Tensor, list[Moments]]:
    """Send one noise vector v, times `factor`, backward. Return Jᵀv and each layer's moments."""
    sizes = [math.prod(shape) for request in requests for shape in request.shapes]

    def views(vector: Tensor) -> Iterator[list[Tensor]]:
        parts = iter(vector.split(sizes))
        return ([next(parts).view(shape) for shape in request.shapes] for request in requests)

    def sums(graph: Graph, offset: int) -> Tensor:
        probe = graph.vjp_with_layers(noise(graph.residual, seed, offset).mul_(factor))
        result = probe.new_zeros(sum(sizes))
        for request, targets in zip(requests, views(result), strict=True):
            for call in graph.trace.layers:
                if call.weight == request.layer.weight and request.layer.form is not Form.PROBED:
                    _add_call(call, request, *targets)
        return torch.cat([probe, result])

    linearization.counts.vjps += 1
    joined = linearization.total(sums, linearization.layout.size + sum(sizes))
    moments = [
        Moments(inputs / tally[1].clamp(min=1), tally[0] / tally[1].clamp(min=1), outputs)
        for inputs, tally, outputs in views(joined[linearization.layout.size :])
    ]
    for index, request in enumerate(requests):
        if request.layer.form is Form.PROBED:
            entries = joined[linearization.layout.spans[request.layer.weight]]
            moments[index] = _of_probe(entries.view(request.layer.rows, -1), request.sketch)
    return joined[: linearization.layout.size], moments


def _of_probe(matrix: Tensor, sketch: Tensor | None) -> Moments:
    """A weight's stretch of Jᵀv has the covariance G ⊗ A, so its rows are samples of A.

    A's mean eigenvalue is 1.
    """
    outputs = matrix.square().mean(1)
    rows = matrix / outputs.sum().sqrt().clamp(min=torch.finfo(matrix.dtype).tiny)
    inputs = rows.T @ (rows if sketch is None else rows @ sketch)
    return Moments(inputs, rows.square().sum(), outputs)


def _add_call(
    call: LayerCall, request: Request, inputs: Tensor, tally: Tensor, outputs: Tensor
) -> None:
    if (gradients := call.gradient_rows()) is not None:
        gradients = gradients.to(outputs.dtype)
        outputs += gradients.square().sum(0) if request.diagonal else gradients.T @ gradients
    for rows in call.input_rows() if request.inputs else ():
        rows = rows.to(inputs.dtype)
        if request.layer.bias is not None:
            rows = torch.nn.functional.pad(rows, (0, 1), value=1.0)
        inputs.addmm_(rows.T, rows if request.sketch is None else rows @ request.sketch)
        entries = rows.reshape(-1)
        tally[0] += entries.dot(entries)
        tally[1] += len(rows)
