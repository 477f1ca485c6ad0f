"""How the damping λ = M‖F‖ answers to a trial."""

import math
from dataclasses import dataclass

from .options import Options
from .solvers.model import Step

MARGIN = 1.5  # Kept above the damping that the last trial needed, so that the next one passes.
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


def after_rejection(attempt: Attempt, rejections: int, options: Options) -> float:
    """The damping for the next trial. `rejections` counts this one."""
    if options.published or options.damping_increase:
        return attempt.damping * (options.damping_increase or 2.0)
    # A wild trial says little about a tame one, so no rejection shrinks the step without limit.
    curvature = attempt.damping / max(damping_share(attempt.damping, attempt.step), 1e-300)
    most = 3.0**rejections * max(curvature, attempt.damping)
    return max(min(MARGIN * attempt.needed, most), 2.0 ** ((rejections + 1) // 2) * attempt.damping)


def after_success(attempt: Attempt, decrease: float, options: Options) -> float:
    """The damping to carry on, at the present ‖F‖ (the paper's Remark 1)."""
    if options.published:
        return decrease * attempt.damping
    if damping_share(attempt.damping, attempt.step) < _NEGLIGIBLE:
        return attempt.damping
    return min(max(decrease * attempt.damping, MARGIN * attempt.needed), attempt.damping)
