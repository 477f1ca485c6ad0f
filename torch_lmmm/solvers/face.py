"""The flat piece of a polyhedral set on which a solver can work as if there were no constraint."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model import QuadraticModel


class _Sums(NamedTuple):
    """Within `span`, each slice along `dims` keeps its sum with these signs."""

    span: slice
    dims: tuple[int, ...]
    signs: Tensor
    weights: Tensor  # The signs over their count.


class WorkingSet:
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
            movable, signs, dims = constraint.set._face(*shaped)
            self.free[span], sides[span] = movable.reshape(-1), signs.reshape(-1)
            counts = signs.abs().sum(dims, keepdim=True).clamp_(min=1)
            self._sums.append(_Sums(span, dims, signs, signs / counts))
        lower, upper = self.bounds or (-math.inf, math.inf)
        self.bounds = torch.where(sides > 0, origin, lower), torch.where(sides < 0, origin, upper)

    def clamp(self, step: Tensor) -> Tensor:
        return step if self.bounds is None else step.clamp(*self.bounds)

    def along(self, vector: Tensor) -> Tensor:
        """The part of a vector that lies along the face."""
        if self.free is None:
            return vector
        vector = vector * self.free
        for span, dims, signs, weights in self._sums:
            part = vector[span].view(signs.shape)
            part.addcmul_(signs, (weights * part).sum(dims, keepdim=True), value=-1)
        return vector
