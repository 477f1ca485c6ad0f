"""The running means that stochastic steps keep, in place of solving any one batch well."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..model.running_factors import RunningFactors
from ..numerics import dots, on_device
from ..tuning import TUNED


@dataclass(frozen=True)
class Averages:
    """They are those of F / unit. Short vectors have an entry for each tensor."""

    unit: float
    norm: float  # ‖F‖.
    factors: dict[int, RunningFactors]
    momentum: Tensor
    gradient_squares: Tensor
    sensitivities: Tensor  # The mean diagonal entry of JᵀJ.
    stretches: Tensor  # ADMM's rate, over that of a plain gradient step.
    # The reduction that K-FAC predicts for an unbounded step, over the batch's loss. The further it
    # is above 1, the more freely the network could fit that batch's noise.
    overreach: float = TUNED.usual_overreach
    admm: dict[int, dict[str, Tensor]] = field(default_factory=dict)  # By a set's first tensor.

    @staticmethod
    def first(
        unit: float, norm: float, factors: Sequence[RunningFactors], like: Tensor
    ) -> "Averages":
        zeros, by_index = like.new_zeros(len(factors)), dict(enumerate(factors))
        return Averages(unit, norm, by_index, torch.zeros_like(like), zeros, zeros, zeros + 1)

    @staticmethod
    def from_plain(data: dict[str, Any]) -> "Averages":
        factors = {key: RunningFactors.from_plain(entry) for key, entry in data["factors"].items()}
        return replace(Averages(**data), factors=factors)

    def with_gradient(self, gradient: Tensor, squares: Tensor, age: int) -> "Averages":
        """It clips `gradient` in place. What is not finite counts as 0, until the host knows."""
        squares, most = squares.nan_to_num(0, 0, 0), TUNED.max_jump**2 * self.gradient_squares.sum()
        share = (most / squares.sum()).clamp(max=1).where(most > 0, 1)
        gradient.nan_to_num_(0, 0, 0).mul_(share.sqrt())
        weight = max(TUNED.new_weight, 1 / (2 + age / TUNED.momentum_ramp))
        return replace(
            self,
            momentum=self.momentum.lerp(gradient, weight if age else 1),
            gradient_squares=self.gradient_squares.lerp(
                share * squares, TUNED.new_weight if age else 1
            ),
        )

    def with_loss(self, norm: float, reduction: float, age: int) -> "Averages":
        """With a batch's ‖F‖, and its gᵀK⁻¹g."""
        norm = min(norm, TUNED.max_jump * self.norm) if self.norm else norm
        norm = self.norm + TUNED.new_weight * (norm - self.norm)
        (low, high), weight = TUNED.overreach_range, max(TUNED.new_weight, 1 / (age + 1))
        seen = min(max(reduction / norm**2, low), high) if norm**2 else high
        return replace(self, norm=norm, overreach=self.overreach ** (1 - weight) * seen**weight)

    def with_probe(self, probe: Tensor, sizes: list[int], age: int, decomposes: bool) -> "Averages":
        """With Jᵀv for a noise vector v."""
        limits, known = torch.finfo(probe.dtype), self.sensitivities
        weight = max(TUNED.new_weight, TUNED.probe_ramp / (age + TUNED.probe_ramp))
        parts = probe.nan_to_num(0, 0, 0).clamp_(-(limits.max**0.3), limits.max**0.3).split(sizes)
        squares = dots(parts, parts) / on_device(sizes, probe)
        scales = squares.clamp(min=limits.tiny).rsqrt()
        factors = {
            index: running.observe(parts[index].mul_(scales[index]), weight, decomposes)
            for index, running in self.factors.items()
        }
        squares = squares.where(known == 0, squares.minimum(TUNED.max_jump * known))
        # The momentum of a dead unit would sink into the denormal numbers, which are slow.
        momentum = torch.nn.functional.hardshrink(self.momentum, limits.tiny / limits.eps)
        return replace(
            self, factors=factors, sensitivities=known.lerp(squares, weight), momentum=momentum
        )
