"""The best combination of a few directions: a tiny quadratic problem, solved on the host."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model import Polytope, Program


def best_weights(slopes: Tensor, matrix: Tensor, convex: bool, eps: float) -> Tensor:
    """Minimise b·w + ½wᵀBw; if `convex`, over w ≥ 0 with Σw ≤ 1. B's entries are good to `eps`."""
    sizes = matrix.diagonal().clamp(min=torch.finfo(matrix.dtype).tiny).sqrt()
    values, vectors = torch.linalg.eigh(matrix / sizes / sizes[:, None])
    # Directions that differ by rounding alone must not be played off against each other.
    values = values.clamp(min=10 * eps)
    weights = -(vectors @ ((slopes / sizes) @ vectors / values)) / sizes
    if not convex or (weights.min() >= 0 and weights.sum() <= 1):
        return weights
    # With the origin as one more vertex, and w = v / Σv, this is the problem: minimise
    # ½vᵀQv + ½(Σv − 1)² over v ≥ 0, where Q holds products of the vertices' offsets from the
    # free minimiser.
    depth = float(-slopes.dot(weights))
    offsets = torch.cat([torch.ones_like(sizes).diag(), torch.zeros_like(sizes)[None]]) - weights
    roots = (offsets * sizes) @ vectors * values.sqrt()
    zeros = roots.new_zeros(len(roots))
    problem = _Homogeneous(roots @ roots.T / depth + 1)
    shares, _ = Program(problem, Polytope.of_bounds(zeros, zeros + math.inf)).minimize()
    return shares[:-1] / shares.sum()


@dataclass(frozen=True)
class _Homogeneous:
    """½vᵀQv − Σv."""

    matrix: Tensor

    def gradient(self, u: Tensor) -> Tensor:
        return self.matrix @ u - 1

    def newton_step(self, u: Tensor, free: Tensor, normals: Tensor | None = None) -> Tensor:
        matrix = self.matrix * (free & free[:, None])
        matrix.diagonal().mul_(1 + 1e-13).add_(~free)
        return torch.linalg.solve(matrix, -self.gradient(u) * free)
