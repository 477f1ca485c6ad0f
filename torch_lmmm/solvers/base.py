"""What the outer loop needs from a solver."""

from abc import ABC, abstractmethod

from ..options import Options
from ..state import State
from .model import QuadraticModel, Step


class Solver(ABC):
    """Made once per point, and asked once per trial."""

    meets_condition_1 = False  # Whether each step surely gains as much as a gradient step.
    first_damping = 1.0  # λ of the very first trial, over the curvature along the gradient.
    damping_decrease = 0.3  # The most that M shrinks after a success.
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

    def has_levelled_off(self, iterations: int, last_gain: float, gain: float) -> bool:
        """Nash and Sofer's rule: the last iteration gained little beside the average one.

        Where the model can all but remove the residual, the yardstick is what remains of it, which
        keeps convergence superlinear. Neither depends on units.
        """
        remaining = max(self.model.loss - gain, self.model.here.eps * self.model.loss)
        return iterations * last_gain <= self.tolerance * min(gain, remaining)
