"""Conjugate gradients on a face of the feasible set, with a projection between rounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..model import QuadraticModel, Step
from ..tuning import TUNED
from .solver import Solver

# The flat piece of a polyhedral set on which a solver can work as if there were no constraint.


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


Precondition = Callable[[Tensor], Tensor]


@dataclass
class Progress:
    """A feasible step on its way to the subproblem's solution."""

    step: Tensor
    gradient: Tensor
    predicted_reduction: float = 0.0
    iterations: int = 0


class ConjugateGradient(Solver):
    tolerance = TUNED.cg_tolerance
    ends_on_small_gradient = False  # Otherwise one step later, as its product is paid for.

    def solve(self, damping: float) -> Step:
        model, previous = self.model, self.history.previous
        progress = Progress(torch.zeros_like(model.gradient), model.gradient)
        if previous.move is not None and previous.relative_reduction < TUNED.warm_start_below:
            self._advance(progress, model.steps.from_parameters(previous.move), damping)
        return self.refine(progress, damping)

    def refine(
        self, progress: Progress, damping: float, precondition: Precondition | None = None
    ) -> Step:
        done, may_be_inside = False, self.model.set.is_box
        while not done and progress.iterations < self.max_iterations:
            start, before = progress.step, progress.predicted_reduction
            face = WorkingSet(self.model, start, progress.gradient)
            step, reduction, done = self._run_on(face, progress, damping, precondition)
            # Looking saves a product but costs a synchronisation, so it is tried only once.
            if done and may_be_inside and (may_be_inside := torch.equal(face.clamp(step), step)):
                progress.step, progress.predicted_reduction = step, reduction
                break
            for length in TUNED.search_lengths:
                target = face.clamp(torch.lerp(start, step, length))
                if self._advance(progress, target - start, damping):
                    break
            kept = reduction - progress.predicted_reduction <= TUNED.undone_share * min(
                progress.predicted_reduction, self.remainder(reduction)
            )
            done = (done and kept) or progress.predicted_reduction <= before
        step = progress.step
        return Step(
            step,
            progress.predicted_reduction,
            float(step.dot(self.metric(step))),
            progress.iterations,
        )

    def _run_on(
        self,
        face: WorkingSet,
        progress: Progress,
        damping: float,
        precondition: Precondition | None,
    ) -> tuple[Tensor, float, bool]:
        """The step and reduction that conjugate gradients reach, and whether they levelled off."""
        start, reduction, first = progress.step, progress.predicted_reduction, progress.iterations
        step, gradient = start, face.along(progress.gradient)
        direction, last_size = None, 1.0
        enough = self.settings.enough**2 if precondition is None else 0.0
        while True:
            search = gradient if precondition is None else face.along(precondition(gradient))
            size = search.dot(gradient)
            if direction is not None:
                search = torch.addcmul(search, direction, size, value=1 / last_size)
            direction = search
            curvature, metric = self.model.curvature(direction), self.metric(direction)
            terms = [size, curvature.value, direction.dot(metric)]
            if (
                face.bounds is not None
                and (progress.iterations - first) % TUNED.face_check_period == 1
            ):
                excess, path = step - face.clamp(step), step - start
                terms += [excess.dot(excess), path.dot(path)]
            last_size, image_square, length_square, *squares = torch.stack(terms).tolist()
            progress.iterations += 1
            bend = image_square + damping * length_square
            if not (self._least < last_size < math.inf and self._least < bend < math.inf):
                return step, reduction, True
            if last_size <= enough and self.ends_on_small_gradient:
                return step, reduction, True
            length = last_size / bend
            step = step.add(direction, alpha=-length)
            reduction = reduction + 0.5 * length * last_size
            if (
                progress.iterations >= self.max_iterations
                or last_size <= enough
                or self.has_levelled_off(progress.iterations, 0.5 * length * last_size, reduction)
            ):
                return step, reduction, True
            if squares and squares[0] > TUNED.face_overshoot**2 * squares[1]:
                return step, reduction, False
            product = curvature.product().add_(metric, alpha=damping)
            gradient = gradient.add(face.along(product), alpha=-length)

    def _advance(self, progress: Progress, move: Tensor, damping: float) -> bool:
        """Go toward the projection of step + move, as far as it pays. True if it paid."""
        target = self.model.steps.project(progress.step + move)
        move = target - progress.step
        curvature, metric = self.model.curvature(move), self.metric(move)
        terms = [progress.gradient.dot(move), curvature.value.add(move.dot(metric), alpha=damping)]
        slope, bend = torch.stack(terms).tolist()
        progress.iterations += 1
        if not (slope < 0 and self._least < bend < math.inf):
            return False
        length = -slope / bend
        if length > TUNED.nearly_whole_length and not self.model.set.is_free:
            length = 1.0
        progress.step = target if length == 1 else progress.step.add(move, alpha=length)
        product = curvature.product().add_(metric, alpha=damping)
        progress.gradient = progress.gradient.add(product, alpha=length)
        progress.predicted_reduction -= length * (slope + 0.5 * length * bend)
        return True

    @cached_property
    def _least(self) -> float:
        """The smallest square whose reciprocal is safe to multiply by."""
        limits = torch.finfo(self.model.gradient.dtype)
        return limits.tiny / limits.eps


class ThoroughConjugateGradient(ConjugateGradient):
    ends_on_small_gradient = True
