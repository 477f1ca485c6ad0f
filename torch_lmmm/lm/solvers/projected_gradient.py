"""Projected gradient: plain (the paper's Algorithm 1) and accelerated with restart (Algorithm 3).

The model is quadratic, so its gradient at the extrapolated point is the same combination of
earlier gradients. An iteration therefore costs one Ju and one Jᵀv.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...core.numerics import norm
from ..model import Step
from ..tuning import TUNED
from .solver import Solver


@dataclass(frozen=True)
class _Iterate:
    step: Tensor
    gradient: Tensor

    def beyond(self, previous: "_Iterate", momentum: float) -> "_Iterate":
        if not momentum:
            return self
        return _Iterate(
            torch.lerp(self.step, previous.step, -momentum),
            torch.lerp(self.gradient, previous.gradient, -momentum),
        )


class Plain(Solver):
    meets_condition_1 = True
    accelerated = False
    lowers_curvature = True

    def solve(self, damping: float) -> Step:
        model, eta = self.model, self._first_curvature(damping)
        current = previous = _Iterate(torch.zeros_like(model.gradient), model.gradient)
        previous_theta, reduction, first_mapping, iterations, idle = 1.0, 0.0, 0.0, 0, 0
        while iterations < self.max_iterations and idle < TUNED.idle_iterations and eta < math.inf:
            theta = math.sqrt(damping / eta) if self.accelerated else 1.0
            momentum = theta * (1 - previous_theta) / (previous_theta * (1 + theta))
            base = current.beyond(previous, momentum)
            step = model.steps.proximal(base.step.add(base.gradient, alpha=-1 / eta), 1 / eta)
            move = step - base.step
            curvature = model.curvature(move)
            # The gradient at the new step need not be known to find the change of the model.
            lead = base.step - current.step
            vectors = torch.stack([move, lead, base.gradient, current.gradient])
            numbers = torch.cat([(vectors[:2] @ vectors.T).view(-1), curvature.value.view(1)])
            length_square, overlap, slope, _, _, _, new_slope, old_slope, image_square = (
                numbers.tolist()
            )
            bend = image_square + damping * length_square
            if not math.isfinite(bend):
                break
            if bend > eta * length_square:
                eta *= TUNED.curvature_increase
                continue
            change = slope + 0.5 * (bend + new_slope + old_slope)
            if model.set.lassos:
                change += float(model.steps.lasso_change(current.step, step - current.step))
            if abs(change) <= self._projection_noise:
                # The projection's optimality gives a bound on the change that nothing cancels in.
                change = 0.5 * (bend - new_slope + old_slope) - eta * (length_square + overlap)
            if change > 0 or not (length_square or momentum):
                if not momentum:
                    break  # A plain gradient step cannot rise, but for rounding.
                previous, previous_theta = current, 1.0
                continue
            iterations += 1
            reduction -= change
            idle = idle + 1 if -change <= model.eps**2 * reduction else 0
            mapping = eta * math.sqrt(length_square)
            first_mapping = first_mapping or mapping
            eta = max(TUNED.curvature_decrease * eta, damping) if self.lowers_curvature else eta
            if iterations >= self.max_iterations or mapping <= self._goal(
                damping, first_mapping, reduction
            ):
                current = _Iterate(step, current.gradient)  # The last gradient is never used.
                break
            gradient = (base.gradient + curvature.product()).add_(move, alpha=damping)
            previous, current, previous_theta = current, _Iterate(step, gradient), theta
        if eta < math.inf:
            self.curvature = eta
        return Step(current.step, reduction, float(current.step.dot(current.step)), iterations)

    @cached_property
    def _projection_noise(self) -> float:
        """The error in g·u from rounding a point onto the boundary of a set that is not a box."""
        model = self.model
        spans = [constraint.span for constraint in model.set.constraints]
        sizes = (norm(model.gradient[span]) * norm(model.steps.origin[span]) for span in spans)
        return 10 * model.set.layout.eps * sum(sizes)

    def _first_curvature(self, damping: float) -> float:
        return 1.1 * max(self.curvature, damping)  # Off the tie that the first step would meet.

    def _goal(self, damping: float, first_mapping: float, reduction: float) -> float:
        """The norm of the model's gradient mapping at which the inner loop ends."""
        # The share of the loss that remains falls like ‖F‖, which gives quadratic convergence.
        return self.tolerance * first_mapping * max(1 - reduction / self.model.loss, self.model.eps)


class Accelerated(Plain):
    accelerated = True


class ThoroughAccelerated(Accelerated):
    """It goes on until the gradient mapping is as small as the settings ask."""

    def _goal(self, damping: float, first_mapping: float, reduction: float) -> float:
        return self.settings.enough


class Algorithm1(Plain):
    """As published."""

    lowers_curvature = False

    def _first_curvature(self, damping: float) -> float:
        return max(self.curvature, damping) if self.accelerated else self.curvature

    def _goal(self, damping: float, first_mapping: float, reduction: float) -> float:
        return self.tolerance * damping * self.model.residual_norm


class Algorithm3(Algorithm1):
    accelerated = lowers_curvature = True
