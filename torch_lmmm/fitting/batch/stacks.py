"""Linear algebra on many small problems. Fits run along the last dimension.

A matrix is columns × rows × fits. Each operation then runs over long stretches of memory, which is
several times faster than LAPACK's loop over tiny matrices. With many columns LAPACK wins, so then
each fit's matrix lies in one piece of memory, under the same order of dimensions.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from ...core.numerics import decomposed, noise, norms, widest_dtype
from ...lm.tuning import TUNED

_MANY_FITS = 1000  # From here on, a loop over rows costs a CPU less than one large temporary.


@dataclass(frozen=True)
class PerFit:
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


def new_matrix(like: Tensor, columns: int, rows: int) -> Tensor:
    """For as many fits as `like` has, and not initialised."""
    if columns <= TUNED.narrow_fit + 1:
        return like.new_empty(columns, rows, like.shape[-1])
    return like.new_empty(like.shape[-1], columns, rows).permute(1, 2, 0)


def _is_fit_by_fit(tensor: Tensor) -> bool:
    return tensor.ndim == 3 and tensor.stride(2) > tensor.stride(0)


def picked(tensor: Tensor, fits: Tensor) -> Tensor:
    """`tensor[..., fits]`, but faster."""
    if _is_fit_by_fit(tensor):
        return tensor.permute(2, 0, 1).index_select(0, fits).permute(1, 2, 0)
    return tensor.gather(-1, fits.expand(*tensor.shape[:-1], -1))


def listed(mask: Tensor) -> str:
    places = which(mask)
    return str(places[:10].tolist()) + f" and {len(places) - 10:,} more" * (len(places) > 10)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    if _is_fit_by_fit(matrix):
        return (vector.T.contiguous()[:, None] @ matrix.permute(2, 0, 1))[:, 0].T
    return (matrix * vector[:, None]).sum(0)


def transposed_times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Each column's dot product with a vector, or with its own column of a second matrix."""
    if _is_fit_by_fit(matrix) and vector.ndim == 2:
        return (vector.T.contiguous()[:, None] @ matrix.permute(2, 1, 0))[:, 0].T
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
    if _is_fit_by_fit(matrix):
        lengths = torch.linalg.vector_norm(matrix.permute(2, 0, 1), dim=2).T
    else:
        lengths = transposed_times(matrix, matrix).sqrt_()
    limits = torch.finfo(matrix.dtype)
    is_safe = (lengths.amin(0) > limits.tiny**0.5 / limits.eps) & (lengths.amax(0) < math.inf)
    if len(fits := which(~is_safe)):
        lengths[:, fits] = torch.threshold(norms(picked(matrix, fits), 1)[:, 0], limits.tiny, 0)
    return lengths


def factorise(matrix: Tensor, least: float) -> Tensor:
    """R of the QR factorisation of [A, b], less its last row. It may overwrite A.

    A column that has no more than `least` of its own adds no direction.
    """
    size = len(matrix) - 1
    if size <= TUNED.narrow_fit:
        return _orthogonalise(matrix, least)
    columns = matrix.permute(2, 0, 1).to(widest_dtype(matrix.device))
    gram = columns @ columns.mT
    lower, failures = decomposed(torch.linalg.cholesky_ex, gram[:, :size, :size])
    probe = gram.diagonal(0, 1, 2)[:, :size].sqrt() * noise(gram[0, 0, :size], seed=13)
    sides = torch.stack([gram[:, size, :size], probe], 2)
    pulled, response = torch.linalg.solve_triangular(lower, sides, upper=False).unbind(2)
    triangle = torch.cat([lower, pulled[:, None]], 1).to(matrix.dtype).permute(1, 2, 0)
    # The probe's response is about the condition number, whose square the Gram matrix loses.
    keeps_half = response.square().sum(1) < torch.finfo(gram.dtype).eps ** -0.5
    if len(fits := which((failures != 0) | ~keeps_half)):
        triangle[..., fits] = _orthogonalise(picked(matrix, fits).contiguous(), least)
    return triangle


def coordinates(left: Tensor, triangle: Tensor, vector: Tensor) -> Tensor:
    """Qᵀv, from what `factorise` has left of A."""
    result, inverses = transposed_times(left, vector), reciprocals(triangle.diagonal().T)
    for index in range(1, len(left) if len(left) > TUNED.narrow_fit else 0):
        result[index] -= (triangle[index, :index] * result[:index] * inverses[:index]).sum(0)
    return result * inverses


def back_substituted(triangle: Tensor) -> Tensor:
    """R⁻¹Qᵀb, from the result of `factorise`."""
    if _is_fit_by_fit(triangle):
        upper = triangle.permute(2, 1, 0)
        return torch.linalg.solve_triangular(upper[..., :-1], upper[..., -1:], upper=True)[..., 0].T
    result = triangle[-1].clone()
    for index in reversed(range(len(result))):
        result[index] /= triangle[index, index]
        result[:index].addcmul_(triangle[index, :index], result[index], value=-1)
    return result


def _orthogonalise(matrix: Tensor, least: float) -> Tensor:
    """Modified Gram-Schmidt, which is backward stable for least squares. A becomes Q·diag(R)."""
    size = len(matrix) - 1
    triangle = matrix.new_zeros(size + 1, size, matrix.shape[-1])
    for index in range(size):
        column = matrix[index]
        products = transposed_times(matrix[index:], column)
        inverse = reciprocals(torch.threshold(products[0].sqrt(), least, 0))
        triangle[index:, index] = products.mul_(inverse)
        matrix[index + 1 :].addcmul_((products[1:] * inverse)[:, None], column, value=-1)
    return triangle


# Fixed sums of entries, as a simplex has them.
#
# A `rows` tensor is sums × d × fits. No two rows share an entry, and a box has no rows.

ULPS = 4  # A sum that is off by no more is left alone, so that a zero step moves nothing.


def rescaled(x: Tensor, rows: Tensor) -> Tensor:
    """So that rows·x = 1. Entries that are 0 stay so."""
    if not len(rows):
        return x
    sums = transposed_times(rows, x)
    return x / times(rows.sign(), sums.where((sums - 1).abs() > ULPS * torch.finfo(x.dtype).eps, 1))


def unit_rows(rows: Tensor) -> Tensor:
    return rows * reciprocals(norms(rows, 1))


def less_multipliers(gradient: Tensor, rows: Tensor, free: Tensor) -> Tensor:
    """The gradient, less the multiples of the rows that best explain it on the free entries."""
    if not len(rows):
        return gradient
    rows = rows * reciprocals(norms(rows * free, 1))
    return gradient - times(rows, transposed_times(rows * free, gradient))


def face(rows: Tensor, free: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """In the variables sizes·x, with fits first: unit normals, and the projector along them."""
    normals = unit_rows((rows / sizes.T * free.T).to(sizes)).permute(2, 0, 1)
    return normals, torch.diag_embed(free).to(sizes) - normals.mT @ normals
