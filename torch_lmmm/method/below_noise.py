"""Steps whose gain the loss cannot resolve. They yield the last digits of the parameters."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..model.linearization import Linearization
from ..model.quadratic import Step
from ..numerics import norm
from ..solvers.base import Solver
from ..tuning import TUNED


@dataclass(frozen=True)
class StallCounter:
    """How the predicted gain has fallen since rounding began to hide it."""

    least_reduction: float = math.inf
    idle_steps: int = 0
    least_norm: float = math.inf  # Of F. Gains that are hidden one by one can show in their sum.

    @property
    def is_over(self) -> bool:
        return self.idle_steps >= TUNED.idle_steps

    def after(
        self, reduction: float, norm: float, is_below_noise: bool, rejections: int
    ) -> "StallCounter":
        if not is_below_noise:
            return StallCounter(least_norm=norm)
        if reduction < TUNED.falling_reduction * self.least_reduction and not rejections:
            return StallCounter(reduction, 0, min(norm, self.least_norm))
        if norm < (1 - TUNED.visible_progress) * self.least_norm < math.inf:
            return StallCounter(self.least_reduction, 0, norm)
        return StallCounter(self.least_reduction, self.idle_steps + 1, self.least_norm)


class Rounding:
    def __init__(
        self, linearization: Linearization, solver: Solver, stall_counter: StallCounter
    ) -> None:
        self._linearization, self._solver, self._stall_counter = (
            linearization,
            solver,
            stall_counter,
        )

    def hides(self, amount: float, rejections: int = 0) -> bool:
        """Whether a change of the loss is within its rounding. Measured only if it might be."""
        is_suspect = amount <= self._upper_estimate or rejections >= TUNED.suspicious_rejections
        return is_suspect and amount <= self._linearization.rounding.noise

    def is_settled(self, step: Step, point: Tensor) -> bool:
        """Whether a hidden step is mere rounding, or changes only digits that no fit needs."""
        last, move = self._solver.history.previous.move, point - self._linearization.point
        # Off a singular derivative the first steps are tiny too, but they grow.
        if last is None or step.length_square**0.5 > norm(
            self._solver.model.steps.from_parameters(last)
        ):
            return False
        is_noise = step.predicted_reduction <= 0.5 * self._linearization.rounding.wobble**2
        return is_noise or bool((move.abs() <= TUNED.negligible_change * point.abs()).all())

    @cached_property
    def _upper_estimate(self) -> float:
        model = self._solver.model
        residual = math.sqrt(2 * model.loss)
        reach = math.sqrt(self._solver.curvature) * model.norms[1]
        return TUNED.norm_ulps * model.eps * residual * (residual + reach)
