"""What the outer loop needs from a solver."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..linearization.objective import Need
from ..linearization.residual import NAN_PRODUCT, ClosureError
from ..options import Options
from ..state import State
from .model import QuadraticModel, Step


class Solver(ABC):
    """Made once per point, and asked once per trial."""

    meets_condition_1 = False  # Whether each step surely gains as much as a gradient step.
    first_damping = 1.0  # λ of the very first trial, over the curvature along the gradient.
    damping_decrease = 0.3  # The most that M shrinks after a success.
    damping_margin = 1.5  # Kept above what the last trial needed, so that the next one passes.
    max_iterations = 100.0
    tolerance = 0.5

    def __init__(self, model: QuadraticModel, options: Options, state: State) -> None:
        self.model = model
        self.options = options
        self.state = state
        self.damping_decrease = options.damping_decrease or self.damping_decrease
        self.max_iterations = options.max_inner_iterations or self.max_iterations
        self.tolerance = options.inner_tolerance or self.tolerance

    @abstractmethod
    def solve(self, damping: float) -> Step:
        """A feasible step that lowers the model with this damping."""

    def metric(self, u: Tensor) -> Tensor:
        """Du, where the damping term is ½λ uᵀDu."""
        return u

    def evaluate(self, u: Tensor, damping: float, iterations: int = 0) -> Step:
        """The model's value for a feasible step, at the cost of one product."""
        image_square = self.model.curvature(u, Need.NO).value
        terms = [self.model.gradient.dot(u), image_square, u.dot(self.metric(u))]
        slope, curvature, length_square = torch.stack(terms).tolist()
        if math.isnan(curvature) and math.isfinite(length_square):
            raise ClosureError(NAN_PRODUCT)
        gain = -slope - 0.5 * (curvature + damping * length_square)
        return Step(u, gain, length_square, iterations)

    def has_levelled_off(self, iterations: int, last_gain: float, gain: float) -> bool:
        """Nash and Sofer's rule: the last iteration gained little beside the average one.

        Where the model can all but remove the residual, the yardstick is what remains of it, which
        keeps convergence superlinear. Neither depends on units.
        """
        return iterations * last_gain <= self.tolerance * min(gain, 3 * self.remainder(gain))

    def remainder(self, gain: float) -> float:
        """The model's value, as far as rounding lets a difference tell."""
        return max(self.model.loss - gain, self.model.here.eps * self.model.loss)
