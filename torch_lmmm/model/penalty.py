"""The term ½ Σ c·x², as the rows √c·x that it would add to F. They are never formed."""

import torch
from torch import Tensor

from ..numerics import norm


class Penalty:
    def __init__(self, weights: Tensor, point: Tensor) -> None:
        self.weights, self.roots, self._point = weights, weights.sqrt(), point
        self.residual = self.roots * point
        self.norm = norm(self.residual)

    def gradient(self, point: Tensor, unit: float) -> Tensor:
        return self.weights * (point / unit)

    def compare(self, point: Tensor, unit: float) -> tuple[float, float]:
        """The rows' norm at another point, and the change of the term over unit²."""
        residual, difference = self.roots * point, self.roots * ((point - self._point) / unit)
        change = difference.dot(self.residual / unit + 0.5 * difference)
        change, square = torch.stack([change, residual.dot(residual)]).tolist()
        return norm(residual, square), change
