"""Linear algebra on many small problems. Fits run along the last dimension.

A matrix is columns × rows × fits. Each operation then runs over long stretches of memory, which is
several times faster than LAPACK's loop over tiny matrices.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from ..solvers.active_set import pressing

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


@dataclass(frozen=True)
class Boxed(Stack):
    """Minimise ½‖Ru + c‖² + ½λ‖u‖² over lower ≤ u ≤ upper, a box that holds 0."""

    triangle: Tensor
    residual: Tensor
    damping: Tensor
    lower: Tensor
    upper: Tensor

    def gain(self, u: Tensor) -> Tensor:
        image = times(self.triangle, u)
        return -(image * (self.residual + 0.5 * image) + 0.5 * self.damping * u * u).sum(0)

    def pressing(self, u: Tensor) -> Tensor:
        misfit = times(self.triangle, u) + self.residual
        gradient = transposed_times(self.triangle, misfit) + self.damping * u
        return pressing(gradient, u, self.lower, self.upper)

    def minimizer(self) -> Tensor:
        """By a primal active-set method. Fits drop out as they find their active bounds."""
        held = self.pressing(zeros := torch.zeros_like(self.lower))
        result = self._newton_step(zeros, ~held)
        if not len(fits := which((held | (result < self.lower) | (result > self.upper)).any(0))):
            return result
        problem, move, held = self[fits], result[:, fits], held[:, fits]
        u, best = torch.zeros_like(move), torch.full_like(problem.damping, -1)
        for _ in range(10 * len(u) + 10):
            wall = torch.where(move < 0, problem.lower, problem.upper)
            reach = torch.where(move == 0, math.inf, (wall - u) / move)
            length = reach.amin(0).clamp(max=1)
            hit, is_short = reach <= length, length < 1
            u = torch.where(hit, wall, u.addcmul(length, move)).clamp(problem.lower, problem.upper)
            result[:, fits], gain = u, problem.gain(u)
            # A release that led to no gain last time came from rounding, and would recur.
            released = held & ~problem.pressing(u) & ~is_short & (gain > best)
            held, best = (held | hit) & ~released, best.where(is_short, gain)
            if not len(left := which(is_short | released.any(0))):
                break
            problem, fits, best = problem[left], fits[left], best[left]
            u, held = u[:, left], held[:, left]
            move = problem._newton_step(u, ~held)
        return result

    def _newton_step(self, u: Tensor, free: Tensor) -> Tensor:
        size, root = len(u), self.damping.sqrt()
        system = u.new_zeros(size + 1, 2 * size, u.shape[1])
        system[:size, :size] = self.triangle * free[:, None]
        system[:size, size:].diagonal().copy_(root[:, None])
        system[size, :size] = times(self.triangle, u) + self.residual
        system[size, size:] = root * u * free
        triangle = orthogonalise(system, 0.0)
        move = -triangle[size]
        for index in reversed(range(size)):
            move[index] /= triangle[index, index]
            move[:index].addcmul_(triangle[index, :index], move[index], value=-1)
        return move
