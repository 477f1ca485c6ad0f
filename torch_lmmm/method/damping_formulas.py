"""The tuned damping's formulas, for one problem in floats or for many in tensors."""

import math
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from ..tuning import TUNED

Real = TypeVar("Real", float, Tensor)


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
        return _over(0.5 * self.damping * self.length_square, self.predicted_reduction, 1.0)

    def least_raised(self, rejections: Real) -> Real:
        return TUNED.least_growth ** ((rejections + 1) // 2) * self.damping

    def raised(self, rejections: Real, margin: float) -> Real:
        """The damping after a rejection, which `rejections` includes."""
        # A wild trial says little about a tame one, so no rejection shrinks the step without limit.
        curvature = self.damping / _larger(self.damping_share, 1e-300)
        # Far out, the model's error grows like ‖u‖⁴ and the reduction like ‖u‖.
        overshoot = _where(
            self.model_error > 0, _over(self.model_error, self.predicted_reduction, 0.0), 0.0
        )
        growth = _larger(
            TUNED.most_growth**rejections, _smaller(overshoot, TUNED.most_overshoot) ** (1 / 3)
        )
        most = growth * _larger(curvature, self.damping)
        wanted = _smaller(self._wanted(self.model_error, margin), most)
        return _larger(wanted, self.least_raised(rejections))

    def lowered(self, decrease: float, margin: float) -> Real:
        """The damping after a success."""
        wanted = self._wanted(
            _smaller(self.model_error, 0.0), margin
        )  # A positive one is rounding.
        lowered = _smaller(_larger(decrease * self.damping, wanted), self.damping)
        return _where(self.damping_share < TUNED.negligible_damping, self.damping, lowered)

    def _wanted(self, model_error: Real, margin: float) -> Real:
        """The least damping with which this very step would have passed, and a margin."""
        needed = self.damping + _over(2 * model_error, self.length_square, math.inf)
        return _smaller(math.inf, margin * needed)  # NaN becomes infinity.


def damping_limits(dtype: torch.dtype) -> tuple[float, float]:
    """Within these, a solver can multiply by λ² and divide by λ."""
    limits = torch.finfo(dtype)
    return limits.tiny**0.75, limits.max**0.45


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    if isinstance(condition, Tensor):
        return torch.where(condition, chosen, other)
    return chosen if condition else other


def _smaller(first: Any, second: Any) -> Any:
    """As `min`, it gives the first where either is NaN."""
    return _where(second < first, second, first)


def _larger(first: Any, second: Any) -> Any:
    return _where(second > first, second, first)


def _over(numerator: Any, denominator: Any, otherwise: float) -> Any:
    is_positive = denominator > 0
    return _where(is_positive, numerator / _where(is_positive, denominator, 1.0), otherwise)
