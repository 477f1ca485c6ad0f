"""How the damping λ = M‖F‖ answers to a trial."""

import math

from ..options import Options
from ..solvers.base import Solver
from ..tuning import TUNED
from .damping_formulas import Attempt, damping_limits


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
