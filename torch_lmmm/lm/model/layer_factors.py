"""K-FAC (Martens and Grosse, 2015): JᵀJ ≈ G ⊗ A for each layer, kept as eigendecompositions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...closure.layers import Form, Layer, LayerCall
from ...closure.routes import Graph
from ...core.numerics import decomposed, noise, psd_eigh
from ..tuning import TUNED
from .linearization import Linearization

# Second moments of the layers' inputs and output gradients: the K-FAC factors of JᵀJ.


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


@dataclass(frozen=True)
class Factors:
    """Eigenvalues and eigenvectors of A and G. A's last value holds for all other directions."""

    input_values: Tensor
    input_vectors: Tensor
    output_values: Tensor
    output_vectors: Tensor | None

    @property
    def has_tail(self) -> bool:
        return self.input_vectors.shape[0] > self.input_vectors.shape[1]


def renewed(
    linearization: Linearization, scale: Tensor | None, last: dict[str, Any], age: int, seed: int
) -> dict[str, Any]:
    """The factors as plain data. "rows" is the number of residuals that they were summed over."""
    layers, rows = linearization.separable_layers, linearization.rows
    is_whole = all(_fits(last, layer) for layer in layers) and "diagonal" in last
    # A short batch would give poor factors to the full ones after it.
    is_short = is_whole and 2 * rows < last["rows"] and age % TUNED.data_refresh_period
    if is_whole and age >= TUNED.young_steps and (age % TUNED.refresh_period or is_short):
        return last
    requests = [_request(layer, last, age, linearization.point) for layer in layers]
    shared = (
        1.0 if scale is None else float(scale[linearization.layout.spans[layers[0].weight].start])
    )
    probe, moments = take_moments(linearization, requests, seed, 1 / shared)
    square = (probe if scale is None else probe * (shared / scale)).square()
    diagonal = torch.lerp(square, last.get("diagonal", square), TUNED.diagonal_memory)
    factors = last | {"rows": rows, "diagonal": diagonal}
    for request, moment in zip(requests, moments, strict=True):
        key = request.layer.weight
        if request.inputs:
            values, vectors = decompose_inputs(moment, request.sketch)
            factors[f"{key}.input_values"], factors[f"{key}.input_vectors"] = values, vectors
        if request.diagonal:
            factors[f"{key}.output_values"] = moment.outputs.nan_to_num(0, 0, 0)
            factors.pop(f"{key}.output_vectors", None)
        else:
            values, vectors = psd_eigh(moment.outputs)
            factors[f"{key}.output_values"], factors[f"{key}.output_vectors"] = values, vectors
    return factors


def factors_of(layer: Layer, factors: dict[str, Any], rows: int) -> Factors:
    key = layer.weight
    return Factors(
        factors[f"{key}.input_values"],
        factors[f"{key}.input_vectors"],
        factors[f"{key}.output_values"] * (rows / factors["rows"]),
        factors.get(f"{key}.output_vectors"),
    )


def _fits(factors: dict[str, Tensor], layer: Layer) -> bool:
    vectors = factors.get(f"{layer.weight}.input_vectors")
    return vectors is not None and len(vectors) == layer.columns


def _request(layer: Layer, factors: dict[str, Tensor], age: int, like: Tensor) -> Request:
    has_factors = _fits(factors, layer)
    is_probed = layer.form is Form.PROBED
    due = (
        not has_factors
        or layer.follows_parameters
        or is_probed
        or age < TUNED.data_young_steps
        or age % TUNED.data_refresh_period == 0
    )
    sketch = None
    if due and layer.columns > TUNED.sketch_from:
        # Sketching with the last eigenvectors makes each refresh a step of subspace iteration.
        sketch = factors.get(f"{layer.weight}.input_vectors") if has_factors else None
        if sketch is None:
            draw = noise(like.new_empty(layer.columns, TUNED.input_rank), seed=6)
            sketch = decomposed(torch.linalg.qr, draw)[0]
    return Request(
        layer,
        due,
        sketch,
        layer.rows > TUNED.full_outputs or is_probed or layer.form is Form.GROUPED,
    )


def decompose_inputs(moments: Moments, sketch: Tensor | None) -> tuple[Tensor, Tensor]:
    if sketch is None:
        values, vectors = psd_eigh(moments.inputs)
        return torch.cat([values, values.new_zeros(1)]), vectors
    # Nyström: A ≈ Y (ΩᵀY)⁺ Yᵀ with Y = AΩ.
    image = moments.inputs.nan_to_num(0, 0, 0)
    core_values, core_vectors = psd_eigh(sketch.T @ image)
    shift = 10 * torch.finfo(image.dtype).eps * core_values[-1] + torch.finfo(image.dtype).tiny
    basis, triangle = decomposed(torch.linalg.qr, image)
    root = triangle @ core_vectors * (core_values + shift).rsqrt()
    values, rotation = psd_eigh(root @ root.T)
    rest = (moments.input_trace - values.sum()).nan_to_num(0, 0, 0).clamp(min=0)
    tail = rest / (len(image) - len(values))
    return torch.cat([values.clamp(min=tail), tail.view(1)]), basis @ rotation
