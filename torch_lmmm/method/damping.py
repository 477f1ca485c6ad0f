"""How the damping λ = M‖F‖ answers to a trial."""

import math

import torch

from ..model.quadratic import Step
from ..options import Options
from ..solvers.base import Solver
from .acceptance import Attempt

_MAX_REJECTIONS = 30  # The tuned rule has raised the damping by more than 1e70 by then.
_MAX_FIXED_REJECTIONS = 200  # For a fixed `damping_increase`, such as the paper's 2.
# The k-th rejection raises λ at least 2^⌈k/2⌉-fold, and shrinks the step about 3^k-fold at most.
# Larger bases need fewer trials after a bad guess, and overshoot more after a near miss.
_LEAST_GROWTH = 2.0
_MOST_GROWTH = 3.0
_MOST_OVERSHOOT = 1e9  # A larger excess over the gain is no guide, and would stifle the step.
_NEGLIGIBLE_SHARE = 1e-8  # Damping with less than this share in a step is not worth lowering.
# Damping that has this share in a step too small to measure is divided by _RELIEF, for one solve.
_DOMINANT_SHARE = 0.5
_RELIEF = 100


def damping_share(damping: float, step: Step) -> float:
    """How much of the model's curvature along a step is damping: from 0 to about 1."""
    return 0.5 * damping * step.length_square / step.gain if step.gain > 0 else 1.0


class Damping:
    """The tuned rule: toward the damping with which the last trial would just have passed."""

    max_reliefs = 8

    def __init__(self, options: Options, solver: Solver, norm: float, least: float) -> None:
        self._options, self._solver, self._norm = options, solver, norm
        self._decrease = options.damping_decrease or solver.damping_decrease
        self.max_rejections = _MAX_FIXED_REJECTIONS if options.damping_increase else _MAX_REJECTIONS
        # Within these limits, a solver can multiply by λ² and divide by λ.
        limits = torch.finfo(solver.model.gradient.dtype)
        self._least = max((options.min_damping_factor or 0.0) * norm, least, limits.tiny**0.75)
        self.most = limits.max**0.45

    def first(self, factor: float | None) -> float:
        factor = factor or self._options.initial_damping_factor
        guess = self._solver.first_damping * self._solver.curvature
        return self._limited(factor * self._norm if factor else guess)

    def may_relieve(self, damping: float, step: Step, reliefs: int) -> bool:
        can_fall = reliefs < self.max_reliefs and self.relieved(damping) != damping
        return can_fall and not damping_share(damping, step) < _DOMINANT_SHARE

    def relieved(self, damping: float) -> float:
        return self._limited(damping / _RELIEF)

    def after_rejection(self, attempt: Attempt, rejections: int) -> float:
        """The damping for the next trial. `rejections` counts this one."""
        damping, step = attempt.damping, attempt.step
        if self._options.damping_increase:
            return self._limited(damping * self._options.damping_increase)
        least = _LEAST_GROWTH ** ((rejections + 1) // 2) * damping
        if not self._solver.excess_guides:
            return self._limited(least)
        # A wild trial says little about a tame one, so no rejection shrinks the step without limit.
        curvature = damping / max(damping_share(damping, step), 1e-300)
        # Far out, the model's error grows like ‖u‖⁴ and its gain like ‖u‖.
        overshoot = min(attempt.excess / step.gain, _MOST_OVERSHOOT) if attempt.excess > 0 else 0
        most = max(_MOST_GROWTH**rejections, overshoot ** (1 / 3)) * max(curvature, damping)
        return self._limited(max(min(self._wanted(attempt, attempt.excess), most), least))

    def factor_after_success(self, attempt: Attempt) -> float | None:
        """The M to carry on (the paper's Remark 1)."""
        factor = max(self._lowered(attempt) / self._norm, self._options.min_damping_factor or 0.0)
        return factor if 0 < factor < math.inf else None

    def _lowered(self, attempt: Attempt) -> float:
        if damping_share(attempt.damping, attempt.step) < _NEGLIGIBLE_SHARE:
            return attempt.damping
        wanted = self._wanted(attempt, min(attempt.excess, 0.0))  # A positive one is rounding.
        return min(max(self._decrease * attempt.damping, wanted), attempt.damping)

    def _wanted(self, attempt: Attempt, excess: float) -> float:
        """The least damping with which this very step would have passed, and a margin."""
        if math.isnan(excess) or not attempt.step.length_square:
            return math.inf
        needed = attempt.damping + 2 * excess / attempt.step.length_square
        return self._solver.damping_margin * needed

    def _limited(self, damping: float) -> float:
        return min(max(damping, self._least), self.most)


class PaperDamping(Damping):
    """The fixed factors α and β."""

    max_reliefs = 0

    def _lowered(self, attempt: Attempt) -> float:
        return self._decrease * attempt.damping
