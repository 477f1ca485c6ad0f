"""A random subspace that holds the directions in which a network's residual changes most.

For a noise vector v, a layer's part of Jᵀv is a matrix M for which MMᵀ and MᵀM are, in expectation,
the layer's two K-FAC factors. So M and Mᵀ turn plain noise into directions with those covariances.
"""

import bisect
import math

import torch
from torch import Tensor

from ..autodiff.basis import Basis, matrix_shapes
from ..numerics import decomposed, noise, widest_dtype
from .linearization import Linearization

_FIRST_SEED = 100  # The other probes have lower ones.
_FILLER = 1e-8  # Of plain noise, for the directions that a probe of low rank leaves open.


def draw_basis(linearization: Linearization, columns: int, step: int) -> Basis:
    """With up to so many columns, if each tensor can have one. The step's number is the seed."""
    layout, shapes = linearization.layout, matrix_shapes(linearization.layout)
    own = layout.size - sum(map(math.prod, shapes.values()))

    def count(rank: int) -> int:
        return own + sum(math.prod(_ranks(shape, rank)) for shape in shapes.values())

    rank = max(1, bisect.bisect_right(range(columns + 1), columns, key=count) - 1)
    seed = _FIRST_SEED + step * (2 * len(layout.sizes) + 1)
    probe, factors = linearization.probe(seed).to(widest_dtype(layout.device)), {}
    for index, shape in shapes.items():
        if (ranks := _ranks(shape, rank)) != shape:
            part = probe[layout.spans[index]].view(shape)
            part = part / part.abs().max().clamp(min=torch.finfo(part.dtype).tiny)
            draw = _axes if index in linearization.feasible.bounded else _mixtures
            left = draw(part, ranks[0], seed + 2 * index + 1)
            factors[index] = left, draw(part.T, ranks[1], seed + 2 * index + 2)
    return Basis(layout, factors)


def _ranks(shape: tuple[int, int], rank: int) -> tuple[int, int]:
    """Each tensor gets about rank² columns, so a thin one gets more along its long side."""
    rows, columns = shape
    return min(rows, max(rank, rank**2 // columns)), min(columns, max(rank, rank**2 // rows))


def _mixtures(part: Tensor, count: int, seed: int) -> Tensor:
    sketch = part @ noise(part.new_empty(part.shape[1], count), seed)
    return decomposed(torch.linalg.qr, sketch + _FILLER * noise(sketch, -seed))[0]


def _axes(part: Tensor, count: int, seed: int) -> Tensor:
    """Bounds stay bounds only along axes. These are drawn in proportion to the rows' lengths."""
    lengths = part.norm(dim=1) + _FILLER
    uniform = (noise(lengths, seed).argsort(stable=True).to(part) + 0.5) / len(part)
    chosen = (lengths / -uniform.log()).topk(count).indices
    return part.new_zeros(len(part), count).scatter_(0, chosen[None], 1)
