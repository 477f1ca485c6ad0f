"""The one estimate of how far rounding moves the residual and the loss.

Moving each parameter by its last digit shows the size of the terms behind each entry of F. Below,
`moved` is how far that moves each entry, and `size` is |F|. Rows run along the first dimension, and
any further one is that of separate problems.
"""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class NoiseLevel:
    """In multiples of the linearization's unit, or of its square."""

    loss: float  # How far rounding can move the measured loss.
    residual: float = 0.0  # How far the parameters' last digits move F.
    explained_by_few: float = 0.0  # The parts of the loss that `TUNED.exact_ulps` account for.
    explained_by_many: float = 0.0

    @property
    def explained(self) -> float:
        """The part that one last digit accounts for. In a single row, a probe is low by chance."""
        return min(self.explained_by_few, 0.5 * self.residual**2)


def loss_variance(size: Tensor, moved: Tensor, eps: float) -> Tensor:
    """Of the rounding error of ½‖F‖². A constant entry has none, as it cancels in a change."""
    return moved.sign().mul_(eps).mul_(size).add_(moved).mul_(size).square_().sum(0)


def explained_loss(size: Tensor, moved: Tensor) -> Tensor:
    """The part of the loss that such a move accounts for, row by row."""
    return 0.5 * moved.minimum(size).square_().sum(0)
