"""How the damping λ = M‖F‖ answers to a trial."""

import math
from dataclasses import dataclass
from typing import Generic

import torch

from ..core.numerics import Real, larger, ratio, smaller, where
from ..options import Options
from .solvers.solver import Solver
from .tuning import TUNED

# The tuned damping's formulas, for one problem in floats or for many in tensors.


@dataclass(frozen=True)
class Attempt(Generic[Real]):
    """A step u under the damping λ. `model_error` is f − m there, or NaN if f is undefined."""

    damping: Real
    predicted_reduction: Real
    length_square: Real
    model_error: Real

    @property
    def damping_share(self) -> Real:
        """How much of the model's curvature along the step is damping: from 0 to about 1."""
        return ratio(0.5 * self.damping * self.length_square, self.predicted_reduction, 1.0)

    def least_raised(self, rejections: Real) -> Real:
        return TUNED.least_growth ** ((rejections + 1) // 2) * self.damping

    def raised(self, rejections: Real, margin: float) -> Real:
        """The damping after a rejection, which `rejections` includes."""
        # A wild trial says little about a tame one, so no rejection shrinks the step without limit.
        curvature = self.damping / larger(self.damping_share, 1e-300)
        # Far out, the model's error grows like ‖u‖⁴ and the reduction like ‖u‖.
        overshoot = where(
            self.model_error > 0, ratio(self.model_error, self.predicted_reduction, 0.0), 0.0
        )
        growth = larger(
            TUNED.most_growth**rejections, smaller(overshoot, TUNED.most_overshoot) ** (1 / 3)
        )
        most = growth * larger(curvature, self.damping)
        wanted = smaller(self._wanted(self.model_error, margin), most)
        return larger(wanted, self.least_raised(rejections))

    def lowered(self, decrease: Real, margin: float) -> Real:
        """The damping after a success."""
        wanted = self._wanted(smaller(self.model_error, 0.0), margin)  # A positive one is rounding.
        lowered = smaller(larger(decrease * self.damping, wanted), self.damping)
        return where(self.damping_share < TUNED.negligible_damping, self.damping, lowered)

    def _wanted(self, model_error: Real, margin: float) -> Real:
        """The least damping with which this very step would have passed, and a margin."""
        needed = self.damping + ratio(2 * model_error, self.length_square, math.inf)
        return smaller(math.inf, margin * needed)  # NaN becomes infinity.


def damping_limits(dtype: torch.dtype) -> tuple[float, float]:
    """Within these, a solver can multiply by λ² and divide by λ."""
    limits = torch.finfo(dtype)
    return limits.tiny**0.75, limits.max**0.45


class Damping:
    """The tuned rule: toward the damping with which the last trial would just have passed."""

    def __init__(self, options: Options, solver: Solver, norm: float, least: float) -> None:
        self._options, self._solver, self._norm = options, solver, norm
        self._decrease = options.damping_decrease or solver.damping_rule.decrease
        self.max_rejections = (
            TUNED.max_fixed_rejections if options.damping_increase else TUNED.max_rejections
        )
        lightest, self.most = damping_limits(solver.model.gradient.dtype)
        self._least = max((options.min_damping_factor or 0.0) * norm, least, lightest)

    def first(self, factor: float | None) -> float:
        factor = factor or self._options.initial_damping_factor
        guess = self._solver.damping_rule.first * self._solver.curvature
        return self.limited(factor * self._norm if factor else guess)

    def after_rejection(self, attempt: Attempt[float], rejections: int) -> float:
        """The damping for the next trial. `rejections` counts this one."""
        if self._options.damping_increase:
            return self.limited(attempt.damping * self._options.damping_increase)
        if not self._solver.damping_rule.follows_model_error:
            return self.limited(attempt.least_raised(rejections))
        return self.limited(attempt.raised(rejections, self._solver.damping_rule.margin))

    def factor_after_success(self, attempt: Attempt[float]) -> float | None:
        """The M to carry on (the paper's Remark 1)."""
        factor = max(self._lowered(attempt) / self._norm, self._options.min_damping_factor or 0.0)
        return factor if 0 < factor < math.inf else None

    def _lowered(self, attempt: Attempt[float]) -> float:
        return attempt.lowered(self._decrease, self._solver.damping_rule.margin)

    def limited(self, damping: float) -> float:
        return min(max(damping, self._least), self.most)


class PaperDamping(Damping):
    """The fixed factors α and β."""

    def _lowered(self, attempt: Attempt[float]) -> float:
        return self._decrease * attempt.damping
