"""Conjugate gradients on the face of the feasible set, with a projection between rounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Solver
from .model import Step

_OVERSHOOT = 0.3  # A round ends once this share of its path lies outside the set.
_SEARCH_STEPS = 4


@dataclass
class Progress:
    """A feasible step on its way to the subproblem's solution."""

    step: Tensor
    gradient: Tensor
    gain: float = 0.0
    iterations: int = 0


class ConjugateGradient(Solver):
    def solve(self, damping: float) -> Step:
        model = self.model
        progress = Progress(torch.zeros_like(model.gradient), model.gradient)
        if self.state.previous_step is not None:
            self._advance(progress, model.from_parameters(self.state.previous_step), damping)
        return self.refine(progress, damping, lambda gradient: gradient)

    def refine(
        self, progress: Progress, damping: float, precondition: Callable[[Tensor], Tensor]
    ) -> Step:
        done = False
        while not done and progress.iterations < self.max_iterations:
            gain = progress.gain
            done = self._round(progress, damping, precondition) or progress.gain <= gain
        step = progress.step
        length_square = float(step.dot(self.model.metric(step)))
        return Step(step, progress.gain, length_square, progress.iterations)

    def _round(
        self, progress: Progress, damping: float, precondition: Callable[[Tensor], Tensor]
    ) -> bool:
        """Run on the entries that no bound holds, then return to the set. True if that is all."""
        model, start, bounds = self.model, progress.step, self.model.bounds
        free = None
        if bounds is not None:
            held = torch.where(progress.gradient > 0, start <= bounds[0], start >= bounds[1])
            free = (~held).to(start.dtype)
        step, gradient, gain = start, progress.gradient, progress.gain
        direction: Tensor | None = None
        last_size = start.new_ones(())
        done = outside = False
        while not done and progress.iterations < self.max_iterations:
            search = (
                precondition(gradient) if free is None else free * precondition(free * gradient)
            )
            size = search.dot(gradient)
            direction = -search if direction is None else direction * (size / last_size) - search
            curvature, metric = model.curvature(direction), model.metric(direction)
            length = size / curvature.value.add(direction.dot(metric), alpha=damping)
            ahead = torch.addcmul(step, length, direction)
            terms = [length, size]
            if bounds is not None:
                excess, path = ahead - ahead.clamp(*bounds), ahead - start
                terms += [excess.dot(excess), path.dot(path)]
            alpha, slope, *squares = torch.stack(terms).tolist()
            progress.iterations += 1
            if not 0 < alpha * slope < math.inf:
                done = True
                break
            step, last_size, gain = ahead, size, gain + 0.5 * alpha * slope
            outside = bool(squares and squares[0])
            done = self.has_levelled_off(progress.iterations, 0.5 * alpha * slope, gain)
            if outside and (done or squares[0] > _OVERSHOOT**2 * squares[1]):
                break
            if not done:
                gradient = gradient.add(curvature.product().add(metric, alpha=damping), alpha=alpha)
        if not outside:
            progress.step, progress.gradient, progress.gain = step, gradient, gain
            return True
        before = progress.gain
        for halvings in range(_SEARCH_STEPS):
            if self._advance(progress, (step - start) * 0.25**halvings, damping):
                break
        # If the projection undid much of the round, the face was the wrong one.
        return done and gain - progress.gain <= 0.5 * min(progress.gain - before, model.loss - gain)

    def _advance(self, progress: Progress, move: Tensor, damping: float) -> bool:
        """Go toward the projection of step + move, as far as it pays. True if it paid."""
        model = self.model
        target = model.project(progress.step + move)
        move = target - progress.step
        curvature, metric = model.curvature(move), model.metric(move)
        terms = [progress.gradient.dot(move), curvature.value.add(move.dot(metric), alpha=damping)]
        slope, bend = torch.stack(terms).tolist()
        progress.iterations += 1
        if not (slope < 0 < bend < math.inf):
            return False
        length = -slope / bend
        if model.bounds is not None and length > 0.75:
            length = 1.0  # Nearly as good, and it lands on the bounds.
        progress.step = target if length == 1 else progress.step.add(move, alpha=length)
        product = curvature.product().add(metric, alpha=damping)
        progress.gradient = progress.gradient.add(product, alpha=length)
        progress.gain -= length * (slope + 0.5 * length * bend)
        return True
