"""Linear algebra on many small problems. Fits run along the last dimension.

A matrix is columns × rows × fits. Each operation then runs over long stretches of memory, which is
several times faster than LAPACK's loop over tiny matrices.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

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
    if vector.shape[-1] < _MANY_FITS or not vector.is_cpu:
        return (matrix * vector).sum(1)
    result = torch.zeros_like(matrix[:, 0])
    for row, entry in zip(matrix.unbind(1), vector, strict=True):
        result.addcmul_(row, entry)
    return result


def orthogonalise(matrix: Tensor, least: float) -> Tensor:
    """R of the QR factorisation of [A, b], less its last row. It turns A into Q.

    Modified Gram-Schmidt is backward stable for least squares. A column that has no more than
    `least` of its own adds no direction.
    """
    size = len(matrix) - 1
    triangle = matrix.new_zeros(size + 1, size, matrix.shape[-1])
    for index in range(size):
        column, later = matrix[index], matrix[index + 1 :]
        length = torch.linalg.vecdot(column, column, dim=0).sqrt_()
        triangle[index, index] = length = torch.threshold_(length, least, 0)
        column.mul_(length.reciprocal_().nan_to_num_(posinf=0))
        triangle[index + 1 :, index] = shares = transposed_times(later, column)
        later.addcmul_(shares[:, None], column, value=-1)
    return triangle
