"""How the damping λ = M‖F‖ answers to a trial."""

import math

from ..options import Options
from ..solvers.base import Solver
from .damping_formulas import MAX_REJECTIONS, Attempt, damping_limits

_MAX_FIXED_REJECTIONS = 200  # For a fixed `damping_increase`, such as the paper's 2.


class Damping:
    """The tuned rule: toward the damping with which the last trial would just have passed."""

    def __init__(self, options: Options, solver: Solver, norm: float, least: float) -> None:
        self._options, self._solver, self._norm = options, solver, norm
        self._decrease = options.damping_decrease or solver.damping_decrease
        self.max_rejections = _MAX_FIXED_REJECTIONS if options.damping_increase else MAX_REJECTIONS
        lightest, self.most = damping_limits(solver.model.gradient.dtype)
        self._least = max((options.min_damping_factor or 0.0) * norm, least, lightest)

    def first(self, factor: float | None) -> float:
        factor = factor or self._options.initial_damping_factor
        guess = self._solver.first_damping * self._solver.curvature
        return self._limited(factor * self._norm if factor else guess)

    def after_rejection(self, attempt: Attempt[float], rejections: int) -> float:
        """The damping for the next trial. `rejections` counts this one."""
        if self._options.damping_increase:
            return self._limited(attempt.damping * self._options.damping_increase)
        if not self._solver.model_error_guides:
            return self._limited(attempt.least_raised(rejections))
        return self._limited(attempt.raised(rejections, self._solver.damping_margin))

    def factor_after_success(self, attempt: Attempt[float]) -> float | None:
        """The M to carry on (the paper's Remark 1)."""
        factor = max(self._lowered(attempt) / self._norm, self._options.min_damping_factor or 0.0)
        return factor if 0 < factor < math.inf else None

    def _lowered(self, attempt: Attempt[float]) -> float:
        return attempt.lowered(self._decrease, self._solver.damping_margin)

    def _limited(self, damping: float) -> float:
        return min(max(damping, self._least), self.most)


class PaperDamping(Damping):
    """The fixed factors α and β."""

    def _lowered(self, attempt: Attempt[float]) -> float:
        return self._decrease * attempt.damping
