"""Gives each layer its own share of the damping, by how much of the model's error it causes.

With one damping for all, the most nonlinear layer holds every other one back. A small embedding
before a normalisation is such a layer.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..model import QuadraticModel

_RATE = 0.5  # The exponent with which a weight follows one step's evidence.
_MOST_CHANGE = 4.0  # In one step.
_RANGE = 1e4  # Of the weights. It keeps the metric within fixed bounds of the Euclidean one.
# A step that removes this share of the loss was held back by no layer. The weights then go back to
# 1, or the weakly damped layers would spoil the fast convergence that follows.
_FREE_GAIN = 0.5


class Stiffness:
    """A weight for each group of spans. `memory` keeps them, and what the last step predicted."""

    def __init__(
        self, model: QuadraticModel, groups: Sequence[Sequence[slice]], memory: dict[str, Any]
    ) -> None:
        self._model, self._groups, self._memory = model, groups, memory
        self._prediction = memory.pop("predicted_slopes", None)
        self.weights: Tensor = memory.get("stiffness", model.gradient[:0])
        if len(self.weights) != len(groups):
            self.weights, self._prediction = model.gradient.new_ones(len(groups)), None
        memory["stiffness"] = self.weights

    def learn(self, move: Tensor, gain_share: float) -> None:
        """Compare each layer's slope along the last move with the one that the model predicted."""
        if self._prediction is None:
            return
        (predicted, lengths), steps = self._prediction, self._model.steps
        units = (steps.unit / self._memory["predicted_unit"]) ** 2
        errors = (
            self._dots(steps.from_parameters(move), self._model.gradient) * units - predicted
        ).abs()
        ratios = ((errors / errors.sum()) / (lengths / lengths.sum())).nan_to_num(1, 1, 1)
        changes = ratios.pow(_RATE).clamp(1 / _MOST_CHANGE, _MOST_CHANGE)
        weights = (self.weights * changes).pow(1 - min(gain_share / _FREE_GAIN, 1) ** 2)
        # The last step keeps its length, so that the damping keeps its meaning.
        weights = weights * (lengths.sum() / (lengths * weights / self.weights).sum()).nan_to_num(
            1, 1, 1
        )
        most = weights.max().clamp(1 / _RANGE, _RANGE**2)
        self.weights = self._memory["stiffness"] = weights.clamp(most / _RANGE, most)

    def predict(
        self, u: Tensor, metric: Tensor, gradient: Callable[[], Tensor], gain: float
    ) -> None:
        """Note the undamped model's gradient at an accepted step u. `metric` is Du."""
        is_free = gain > _FREE_GAIN * self._model.loss  # Then the product can be spared.
        slopes = self._dots(u, self._model.gradient if is_free else gradient())
        self._memory["predicted_slopes"] = torch.stack([slopes, self._dots(u, metric)])
        self._memory["predicted_unit"] = self._model.steps.unit

    def _dots(self, first: Tensor, second: Tensor) -> Tensor:
        dots = ([first[span].dot(second[span]) for span in spans] for spans in self._groups)
        return torch.stack([sum(rest, start=head) for head, *rest in dots])
