"""Anderson's acceleration of a fixed-point iteration."""

import torch
from torch import Tensor

from ..tuning import TUNED


class Mixer:
    def __init__(self) -> None:
        self._history: list[tuple[Tensor, Tensor, Tensor]] = []

    def mixed(self, result: Tensor, change: Tensor, weighted: Tensor) -> Tensor:
        """The affine combination of the latest results whose changes cancel best.

        `change` is what the iteration added to its input, and `weighted` that times the metric.
        """
        self._history = [*self._history, (result, change, weighted)][-TUNED.anderson_depth :]
        if len(self._history) == 1:
            return result
        results, changes, products = map(torch.stack, zip(*self._history, strict=True))
        overlaps = changes @ products.T
        overlaps.diagonal().mul_(1 + TUNED.anderson_ridge)
        weights = torch.linalg.solve_ex(overlaps, torch.ones_like(overlaps[0])).result
        return weights @ results / weights.sum()
