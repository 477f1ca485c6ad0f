"""Linear algebra on many small problems. Fits run along the last dimension.

A matrix is columns × rows × fits. Each operation then runs over long stretches of memory, which is
several times faster than LAPACK's loop over tiny matrices.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from ..numerics import norms

_MANY_FITS = 1000  # From here on, a loop over rows costs a CPU less than one large temporary.


@dataclass(frozen=True)
class Stack:
    """Tensors that have an entry for each fit."""

    def _tensors(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getitem__(self, fits: Tensor) -> Self:
        return replace(self, **{name: picked(v, fits) for name, v in self._tensors().items()})

    def __setitem__(self, fits: Tensor, part: Self) -> None:
        for name, value in self._tensors().items():
            value[..., fits] = getattr(part, name)

    def joined(self, other: Self) -> Self:
        pairs = self._tensors().items()
        return replace(self, **{k: torch.cat([v, getattr(other, k)], -1) for k, v in pairs})


def which(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


def picked(tensor: Tensor, fits: Tensor) -> Tensor:
    """`tensor[..., fits]`, but faster."""
    return tensor.gather(-1, fits.expand(*tensor.shape[:-1], -1))


def listed(mask: Tensor) -> str:
    places = which(mask)
    return str(places[:10].tolist()) + f" and {len(places) - 10:,} more" * (len(places) > 10)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[:, None]).sum(0)


def transposed_times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Each column's dot product with a vector, or with its own column of a second matrix."""
    if vector.shape[-1] < _MANY_FITS or not vector.is_cpu:
        return (matrix * vector).sum(1)
    result = torch.zeros_like(matrix[:, 0])
    for row, entry in zip(matrix.unbind(1), vector.unbind(-2), strict=True):
        result.addcmul_(row, entry)
    return result


def reciprocals(values: Tensor) -> Tensor:
    """With 0 for 0."""
    return values.reciprocal().nan_to_num_(math.nan, posinf=0)


def column_lengths(matrix: Tensor) -> Tensor:
    """0 where they are too small to divide by."""
    lengths, limits = transposed_times(matrix, matrix).sqrt_(), torch.finfo(matrix.dtype)
    is_safe = (lengths.amin(0) > limits.tiny**0.5 / limits.eps) & (lengths.amax(0) < math.inf)
    if len(fits := which(~is_safe)):
        lengths[:, fits] = torch.threshold(norms(picked(matrix, fits), 1)[:, 0], limits.tiny, 0)
    return lengths


def orthogonalise(matrix: Tensor, least: float) -> Tensor:
    """R of the QR factorisation of [A, b], less its last row. It turns A into Q·diag(R).

    Modified Gram-Schmidt is backward stable for least squares. A column that has no more than
    `least` of its own adds no direction.
    """
    size = len(matrix) - 1
    triangle = matrix.new_zeros(size + 1, size, matrix.shape[-1])
    for index in range(size):
        column = matrix[index]
        products = transposed_times(matrix[index:], column)
        inverse = reciprocals(torch.threshold(products[0].sqrt(), least, 0))
        triangle[index:, index] = products.mul_(inverse)
        matrix[index + 1 :].addcmul_((products[1:] * inverse)[:, None], column, value=-1)
    return triangle
