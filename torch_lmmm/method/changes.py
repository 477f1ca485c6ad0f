"""Tells other data, or parameters that the user has moved, from sums that are not repeatable."""

from ..model.linearization import Linearization
from .below_noise import NORM_ULPS
from .memory import Memory

SAME_ULPS = 64  # For steps that have no Ju: a loss so close to the last is of the same samples.
_SAMPLE_MARGIN = 10  # Over the one difference between two calls that is measured.
_DOUBTFUL = 30  # A change within so many times the known jitter is measured again.
_PERIOD = 64  # In steps. A measurement costs a forward pass and two products.


def has_changed(linearization: Linearization, memory: Memory) -> tuple[bool, float | None]:
    """Whether F is another than the last step left, and the jitter to remember."""
    norm_noise, norm = memory.norm_noise, linearization.norm
    change = 0.0 if memory.norm is None else abs(norm - memory.norm)
    if change <= max(NORM_ULPS * linearization.layout.eps * norm, norm_noise or 0.0):
        return False, norm_noise
    if norm_noise is None or change <= _DOUBTFUL * norm_noise or memory.steps % _PERIOD == 0:
        # At a good fit, F is far smaller than the terms whose rounding it holds.
        terms = linearization.rounding.wobble * linearization.unit / linearization.eps
        sample = abs(linearization.try_point(linearization.point).norm - norm)
        norm_noise = max(
            linearization.layout.eps * terms + _SAMPLE_MARGIN * sample, 0.5 * (norm_noise or 0.0)
        )
    return change > norm_noise, norm_noise
