"""How the damping λ = M‖F‖ answers to a trial."""

import math
from dataclasses import dataclass

from .solvers.base import Solver
from .solvers.model import Step

_NEGLIGIBLE = 1e-8  # Damping with less than this share in a step is not worth lowering.


@dataclass(frozen=True)
class Attempt:
    """A trial's outcome. `excess` is f(x) − m(x), which the acceptance test wants ≤ 0."""

    damping: float
    step: Step
    excess: float

    @property
    def needed(self) -> float:
        """The least damping with which this very step would have passed."""
        if math.isnan(self.excess) or not self.step.length_square:
            return math.inf
        return self.damping + 2 * self.excess / self.step.length_square


def damping_share(damping: float, step: Step) -> float:
    """How much of the model's curvature along a step is damping: from 0 to about 1."""
    return 0.5 * damping * step.length_square / step.gain if step.gain > 0 else 1.0


def after_rejection(attempt: Attempt, rejections: int, solver: Solver) -> float:
    """The damping for the next trial. `rejections` counts this one."""
    options = solver.options
    if options.published or options.damping_increase:
        return attempt.damping * (options.damping_increase or 2.0)
    # A wild trial says little about a tame one, so no rejection shrinks the step without limit.
    curvature = attempt.damping / max(damping_share(attempt.damping, attempt.step), 1e-300)
    # Far out, the model's error grows like ‖u‖⁴ and its gain like ‖u‖.
    overshoot = min(attempt.excess / attempt.step.gain, 1e9) ** (1 / 3) if attempt.excess > 0 else 0
    most = max(3.0**rejections, overshoot) * max(curvature, attempt.damping)
    return max(
        min(solver.damping_margin * attempt.needed, most),
        2.0 ** ((rejections + 1) // 2) * attempt.damping,
    )


def after_success(attempt: Attempt, solver: Solver) -> float:
    """The damping to carry on, at the present ‖F‖ (the paper's Remark 1)."""
    decrease = solver.damping_decrease
    if solver.options.published:
        return decrease * attempt.damping
    if damping_share(attempt.damping, attempt.step) < _NEGLIGIBLE:
        return attempt.damping
    return min(
        max(decrease * attempt.damping, solver.damping_margin * attempt.needed), attempt.damping
    )
