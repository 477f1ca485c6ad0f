"""Tells other data, or parameters that the user has moved, from sums that are not repeatable."""

from ..model.linearization import Linearization
from ..tuning import TUNED
from .state import State


def has_changed(
    linearization: Linearization, state: State, steps: int
) -> tuple[bool, float | None]:
    """Whether F is another than the last step left, and the noise level of ‖F‖."""
    norm_noise, norm = state.norm_noise, linearization.norm
    change = 0.0 if state.norm is None else abs(norm - state.norm)
    if change <= max(TUNED.norm_ulps * linearization.layout.eps * norm, norm_noise or 0.0):
        return False, norm_noise
    if (
        norm_noise is None
        or change <= TUNED.doubtful_change * norm_noise
        or steps % TUNED.noise_period == 0
    ):
        # At a good fit, F is far smaller than the terms whose rounding it holds.
        terms = linearization.noise_level.residual * linearization.unit / linearization.eps
        sample = abs(linearization.try_point(linearization.point).norm - norm)
        norm_noise = max(
            linearization.layout.eps * terms + TUNED.repeat_margin * sample,
            0.5 * (norm_noise or 0.0),
        )
    return change > norm_noise, norm_noise
