"""Anderson's acceleration of a fixed-point iteration."""

import torch
from torch import Tensor

_DEPTH = 5  # Older iterates lie too far off for a linear combination to hold.
_RIDGE = 1e-10  # Keeps the weights finite when the changes are all but parallel.


class Mixer:
    def __init__(self) -> None:
        self._history: list[tuple[Tensor, Tensor, Tensor]] = []

    def mixed(self, result: Tensor, change: Tensor, weighted: Tensor) -> Tensor:
        """The affine combination of the latest results whose changes cancel best.

        `change` is what the iteration added to its input, and `weighted` that times the metric.
        """
        self._history = [*self._history[1 - _DEPTH :], (result, change, weighted)]
        if len(self._history) == 1:
            return result
        results, changes, products = map(torch.stack, zip(*self._history, strict=True))
        overlaps = changes @ products.T
        overlaps.diagonal().mul_(1 + _RIDGE)
        weights = torch.linalg.solve_ex(overlaps, torch.ones_like(overlaps[0])).result
        return weights @ results / weights.sum()
