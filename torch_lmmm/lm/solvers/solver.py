"""What a solver gets, and what the method needs from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..model import QuadraticModel, Step, Trial
from ..tuning import TUNED


@dataclass(frozen=True)
class Settings:
    """What a step asks of a solver. None leaves a choice to the solver."""

    max_iterations: float | None = None
    tolerance: float | None = None
    user_solver: Any = None
    enough: float = 0.0  # A norm of the model's gradient below which no solver need go.
    is_minibatch: bool = False  # If so, a long or exact solve would fit the batch and not the data.
    is_careful: bool = False  # Whether the last digits matter more than speed.
    drops_noise: bool = True  # Whether directions weaker than the rounding of J are left out.


@dataclass(frozen=True)
class PreviousStep:
    move: Tensor | None = None  # In the parameters' units.
    damping_share: float = 0.0  # Of the model's curvature along the move.
    relative_reduction: float = 1.0  # Of the loss, that it removed.


@dataclass(frozen=True)
class History:
    """What earlier steps have left. `memory` is the solver's own."""

    curvature: float
    previous: PreviousStep
    steps: int
    age: int
    memory: dict[str, Any]


class Solver(ABC):
    """Prepares once per point, and solves once per trial."""

    meets_condition_1 = False  # Whether each step surely gains as much as a gradient step.
    is_outgrown = False  # Whether the last step needed a wider subspace than it can afford.
    damping_rule = TUNED.gradient_damping
    max_corrections = 0
    gain_ratio_threshold = 1.0  # The paper's is 1.
    max_iterations: float = TUNED.max_inner_iterations
    tolerance = TUNED.gradient_tolerance

    def __init__(self, model: QuadraticModel, settings: Settings, history: History) -> None:
        self.model, self.settings, self.history = model, settings, history
        self.curvature = history.curvature  # η. It and `memory` go on to the next step.
        self.memory = dict(history.memory)
        self.max_iterations = settings.max_iterations or self.max_iterations
        self.tolerance = settings.tolerance or self.tolerance
        self.prepare()

    def prepare(self) -> None:  # noqa: B027
        """Do the work that all trials at this point share."""

    @abstractmethod
    def solve(self, damping: float) -> Step:
        """A feasible step that lowers the model with this damping."""

    def corrected(self, trial: Trial) -> Tensor | None:
        """The last step again, for the residual that a trial has shown, if it is trusted."""
        raise NotImplementedError

    def metric(self, u: Tensor) -> Tensor:
        """Du, where the damping term is ½λ uᵀDu."""
        return u

    def evaluate(self, u: Tensor, damping: float, iterations: int = 0) -> Step:
        return self.model.evaluate(u, self.metric(u), damping, iterations)

    def has_levelled_off(self, iterations: int, last_reduction: float, reduction: float) -> bool:
        """Nash and Sofer's rule: the last iteration gained little beside the average one.

        Where the model can all but remove the residual, the yardstick is what remains of it, which
        keeps convergence superlinear. Neither depends on units.
        """
        yardstick = min(reduction, TUNED.remainder_weight * self.remainder(reduction))
        return iterations * last_reduction <= self.tolerance * yardstick

    def remainder(self, reduction: float) -> float:
        """The model's value, as far as rounding lets a difference tell."""
        return max(self.model.loss - reduction, self.model.eps * self.model.loss)


# The user's own solver.


class Custom(Solver):
    def solve(self, damping: float) -> Step:
        model, start = self.model, self.model.point
        point = self.settings.user_solver.solve(model.for_user(damping))
        if not isinstance(point, Tensor) or point.shape != start.shape:
            got = f"shape {tuple(point.shape)}" if isinstance(point, Tensor) else repr(point)
            raise ValueError(
                f"The solver returned {got}. It must return the new point, a tensor of shape "
                f"{tuple(start.shape)} like subproblem.point."
            )
        point = point.detach().to(start)
        if not point.isfinite().all():
            raise ValueError("The solver returned NaN or infinity. It must return a finite point.")
        return self.evaluate(
            model.steps.project(model.steps.from_parameters(point - start)), damping, 1
        )
