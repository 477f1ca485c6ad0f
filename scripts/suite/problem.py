"""A model to train, in the one form that LMMM and every peer take."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor, nn

from suite.example import scheduled
from torch_lmmm import LMMM

Rows = Tensor | None  # The indices of a batch of samples, or None for all of them.
Projection = Callable[[Tensor], Tensor]
Residual = Tensor | tuple[Tensor, ...]


def take(samples: Tensor, rows: Rows) -> Tensor:
    return samples if rows is None else samples[rows]


def terms(residual: Residual) -> tuple[Tensor, ...]:
    return residual if isinstance(residual, tuple) else (residual,)


def half_square(residual: Residual) -> Tensor:
    return 0.5 * sum(term.square().sum() for term in terms(residual))


@dataclass(frozen=True)
class Problem:
    model: nn.Module
    residual: Callable[[Rows], Residual]  # The losses of an epoch's batches add up to the whole.
    samples: int
    figures: dict[str, Callable[[], float]]  # Lower is better. The first one ranks the runs.
    projection: Projection | dict[str, Projection] | None = None  # For all, or by name.
    constrained: tuple[str, ...] = ()  # The names of the parameters that the projection holds.
    penalty: float = 0.0  # Adds ½ · penalty · ‖w‖² over the weights, for every optimizer alike.
    direct_loss: Callable[[Rows], Tensor] | None = None  # ½‖F‖² by a route that is faster.
    data: tuple[Tensor, ...] = field(default=(), repr=False)  # For peers that take no closure.
    schedule: Callable[[float], float] = partial(scheduled, 1.0)  # The rate's share, by progress.

    def closure(self, rows: Rows = None) -> Residual:
        return self.residual(rows)

    def loss(self, rows: Rows = None) -> Tensor:
        """LMMM's objective as a number, for the peers."""
        loss = self.direct_loss(rows) if self.direct_loss else half_square(self.residual(rows))
        if not self.penalty:
            return loss
        weights = tuple(self._weights().values())
        share = 1 if rows is None else len(rows) / self.samples
        return loss + share * self.penalty * half_square(weights)

    def _weights(self) -> dict[str, Tensor]:
        return {name: p for name, p in self.model.named_parameters() if p.ndim > 1}

    @torch.no_grad()
    def measure(self) -> dict[str, float]:
        return {name: figure() for name, figure in self.figures.items()}

    def error(self) -> float:
        return next(iter(self.measure().values()))

    def held(self) -> list[Tensor]:
        return [self.model.get_parameter(name) for name in self.constrained]

    def sets(self) -> dict[str, Projection]:
        if isinstance(self.projection, dict):
            return {name: self.projection[name] for name in self.constrained}
        return dict.fromkeys(self.constrained, self.projection)

    def optimizer(self, **options) -> LMMM:
        return LMMM(
            self.model.named_parameters(),
            projection=self.sets(),
            l2_penalty=dict.fromkeys(self._weights(), self.penalty) if self.penalty else None,
            **options,
        )
