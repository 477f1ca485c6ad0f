"""Kronecker factors of the layers: JᵀJ ≈ G ⊗ A for each, kept as eigendecompositions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linearization.layers import Layer
from ..linearization.moments import Moments, Request, take_moments
from ..numerics import noise
from ..state import State
from .model import QuadraticModel

# These two cap the memory of a layer at (columns × 128 + 256²) numbers, however wide it is.
_MAX_INPUT_RANK = 128  # Beyond it, A is this many eigenvectors plus a multiple of the identity.
_MAX_FULL_OUTPUTS = 256  # Beyond it, G is diagonal.
_REFRESH_PERIOD = 4
_DATA_REFRESH_PERIOD = 32  # For the inputs of a first layer, which the parameters do not change.
_YOUNG = 8  # Up to this age, the factors change too fast to be reused.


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


def refresh_factors(model: QuadraticModel, layers: list[Layer], state: State) -> None:
    """Bring `state.factors` up to date where that is due."""
    factors = dict(state.factors)
    known = all(_fits(factors, layer) for layer in layers) and "diagonal" in factors
    # A short batch would give poor factors to the full ones after it.
    is_short = 2 * model.here.rows < state.factor_rows and state.age % _DATA_REFRESH_PERIOD
    if known and state.age >= _YOUNG and (state.age % _REFRESH_PERIOD or is_short):
        return
    state.factor_rows = model.here.rows
    requests = [_request(layer, factors, state, model.gradient) for layer in layers]
    first = model.here.layout.spans[layers[0].weight].start
    scale = 1.0 if model.scale is None else float(model.scale[first])
    probe, moments = take_moments(model.here, requests, state.steps, 1 / scale)
    square = (probe if model.scale is None else probe * (scale / model.scale)).square()
    factors["diagonal"] = torch.lerp(square, factors.get("diagonal", square), 0.7)
    for request, moment in zip(requests, moments, strict=True):
        key = request.layer.weight
        if request.inputs:
            values, vectors = _decompose_inputs(moment, request.sketch)
            factors[f"{key}.input_values"], factors[f"{key}.input_vectors"] = values, vectors
        if request.diagonal:
            factors[f"{key}.output_values"] = moment.outputs.nan_to_num(0, 0, 0)
        else:
            values, vectors = _eigh(moment.outputs)
            factors[f"{key}.output_values"], factors[f"{key}.output_vectors"] = values, vectors
    state.factors = factors


def factors_of(layer: Layer, state: State, rows: int) -> Factors:
    key, factors = layer.weight, state.factors
    return Factors(
        factors[f"{key}.input_values"],
        factors[f"{key}.input_vectors"],
        factors[f"{key}.output_values"] * (rows / state.factor_rows),
        factors.get(f"{key}.output_vectors"),
    )


def _fits(factors: dict[str, Tensor], layer: Layer) -> bool:
    vectors = factors.get(f"{layer.weight}.input_vectors")
    return vectors is not None and len(vectors) == layer.columns


def _request(layer: Layer, factors: dict[str, Tensor], state: State, like: Tensor) -> Request:
    known = _fits(factors, layer)
    due = not known or layer.hidden or state.age < 3 or state.age % _DATA_REFRESH_PERIOD == 0
    sketch = None
    if due and layer.columns > 1.5 * _MAX_INPUT_RANK:
        # Sketching with the last eigenvectors makes each refresh a step of subspace iteration.
        sketch = (
            factors[f"{layer.weight}.input_vectors"]
            if known
            else torch.linalg.qr(noise(like.new_empty(layer.columns, _MAX_INPUT_RANK), seed=6)).Q
        )
    return Request(layer, due, sketch, diagonal=layer.rows > _MAX_FULL_OUTPUTS)


def _decompose_inputs(moments: Moments, sketch: Tensor | None) -> tuple[Tensor, Tensor]:
    if sketch is None:
        values, vectors = _eigh(moments.inputs)
        return torch.cat([values, values.new_zeros(1)]), vectors
    # Nyström: A ≈ Y (ΩᵀY)⁺ Yᵀ with Y = AΩ.
    image = moments.inputs.nan_to_num(0, 0, 0)
    core_values, core_vectors = _eigh(sketch.T @ image)
    floor = 10 * torch.finfo(image.dtype).eps * core_values[-1] + torch.finfo(image.dtype).tiny
    basis, triangle = torch.linalg.qr(image)
    root = triangle @ core_vectors * (core_values + floor).rsqrt()
    values, rotation = _eigh(root @ root.T)
    rest = (moments.input_trace - values.sum()).nan_to_num(0, 0, 0).clamp(min=0)
    tail = rest / (len(image) - len(values))
    return torch.cat([values.clamp(min=tail), tail.view(1)]), basis @ rotation


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of a positive semidefinite matrix. Dead units give exact zeros, on which LAPACK can fail."""
    matrix = matrix.nan_to_num(0, 0, 0)
    limits = torch.finfo(matrix.dtype)
    size = matrix.diagonal().max().clamp(min=limits.tiny)
    matrix = matrix / size
    matrix = matrix * (matrix.abs() > limits.eps**2)
    matrix.diagonal().add_(limits.eps)
    values, vectors = torch.linalg.eigh(matrix)
    return (values - limits.eps).clamp(min=0) * size, vectors
