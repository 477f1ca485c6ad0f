"""The flat piece of a polyhedral set on which a solver can work as if there were no constraint."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model import QuadraticModel


class _Sums(NamedTuple):
    """Within `span`, each slice along `dims` keeps its sum with these signs."""

    span: slice
    dims: list[int]
    signs: Tensor
    weights: Tensor  # The signs over their count.


class Face:
    """The face that holds a step, widened by the entries that the gradient pulls off it."""

    def __init__(self, model: QuadraticModel, step: Tensor, gradient: Tensor) -> None:
        self._model = model
        self._sums: list[_Sums] = []
        self.bounds = model.steps.bounds  # Where the face ends, as bounds on the step.
        self.free: Tensor | None = None  # 1 for entries that may move, 0 for the others.
        if self.bounds is not None:
            held = torch.where(gradient > 0, step <= self.bounds[0], step >= self.bounds[1])
            self.free = (~held).to(step.dtype)
        if model.set.constraints:
            self._add_polytopes(step, gradient)

    def _add_polytopes(self, step: Tensor, gradient: Tensor) -> None:
        model, origin = self._model, self._model.steps.origin
        self.free = torch.ones_like(step) if self.free is None else self.free
        point, sides = model.steps.to_parameters(step - origin), torch.zeros_like(step)
        for constraint in model.set.constraints:
            span = constraint.span
            shaped = (constraint.shaped(vector[span]) for vector in (point, gradient))
            movable, signs, dim = constraint.set._face(*shaped)
            self.free[span], sides[span] = movable.reshape(-1), signs.reshape(-1)
            every = range(-signs.ndim, 0)
            dims = list(every) if dim is None else [every[dim]]
            self._sums.append(_sums(span, dims, signs))
        lower, upper = self.bounds or (-math.inf, math.inf)
        self.bounds = torch.where(sides > 0, origin, lower), torch.where(sides < 0, origin, upper)

    def hold(self, entries: Tensor) -> None:
        """Narrow the face: these entries may no longer move."""
        assert self.free is not None
        self.free = free = self.free.masked_fill(entries, 0)
        self._sums = [
            _sums(span, dims, signs * free[span].view(signs.shape))
            for span, dims, signs, _ in self._sums
        ]

    def clamp(self, step: Tensor) -> Tensor:
        return step if self.bounds is None else step.clamp(*self.bounds)

    def along(self, vector: Tensor) -> Tensor:
        """The part of a vector, or of each row of a matrix, that lies along the face."""
        if self.free is None:
            return vector
        vector = vector * self.free
        for span, dims, signs, weights in self._sums:
            part = vector[..., span].view(vector.shape[:-1] + signs.shape)
            part.addcmul_(signs, (weights * part).sum(dims, keepdim=True), value=-1)
        return vector

    @property
    def is_closed(self) -> bool:
        """Whether `bounds` are all that end the face. They are not, for the inside of a ball."""
        return all(bool(sums.signs.any(sums.dims).all()) for sums in self._sums)

    def rescaled(self, step: Tensor, like: Tensor) -> Tensor:
        """Restore the sums of `like` after a clamp, at far less cost than a projection."""
        origin, step = self._model.steps.origin, step.clone()
        for span, dims, signs, _ in self._sums:
            point, wanted = ((u - origin)[span].view(signs.shape) for u in (step, like))
            ratio = (signs * wanted).sum(dims, keepdim=True) / (signs * point).sum(
                dims, keepdim=True
            )
            step[span] = (point * ratio.nan_to_num_(1, 1, 1)).view(-1) + origin[span]
        return step


def _sums(span: slice, dims: list[int], signs: Tensor) -> _Sums:
    return _Sums(span, dims, signs, signs / signs.abs().sum(dims, keepdim=True).clamp_(min=1))
