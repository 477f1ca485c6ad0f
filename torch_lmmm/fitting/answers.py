"""What a batch keeps of each fit that has ended."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..statuses import Status
from .models import Models
from .stacks import PerFit, which

CONVERGED, STALLED, MAX_STEPS, NOT_FINITE, GOING = range(5)
STATUSES: tuple[Status, ...] = "converged", "stalled", "max_steps", "not_finite"


@dataclass(frozen=True)
class Answers(PerFit):
    x: Tensor
    norm: Tensor
    status: Tensor
    steps: Tensor
    observations: Tensor
    factor: Tensor  # R of J = QR.
    is_free: Tensor
    is_pressed: Tensor  # Whether an entry that equal bounds do not fix is on a bound.

    @staticmethod
    def empty(like: Tensor) -> "Answers":
        size, count = like.shape
        return Answers(
            x=like.new_empty(size, count),
            norm=like.new_empty(count),
            status=like.new_empty(count, dtype=torch.int8),
            steps=like.new_empty(count, dtype=torch.int64),
            observations=like.new_empty(count),
            factor=like.new_empty(size, size, count),
            is_free=like.new_empty(size, count, dtype=torch.bool),
            is_pressed=like.new_empty(count, dtype=torch.bool),
        )

    @property
    def success(self) -> Tensor:
        return self.status == CONVERGED

    def record(self, models: Models, status: Tensor, steps: Tensor) -> None:
        """Keep those of a pool's fits that have ended."""
        if len(ended := which(status != GOING)):
            at = models[ended]
            is_free = (at.lower < at.x) & (at.x < at.upper)
            self[at.fits] = Answers(
                x=at.x,
                norm=at.norm,
                status=status[ended].to(torch.int8),
                steps=steps[ended],
                observations=at.observations,
                factor=at.triangle * at.columns[:, None],
                is_free=is_free,
                is_pressed=(~is_free & (at.lower < at.upper)).any(0),
            )
