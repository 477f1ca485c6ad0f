"""Nearest matrices under an `Intersection`, beside the same fit with a special projection."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from suite.outcome import Entry, Outcome
from suite.plan import Plan
from torch_lmmm import LMMM, PSD, Box, Intersection, Simplex


def onto_correlations(matrix: Tensor) -> Tensor:
    """Higham's method. Only the diagonal of Dykstra's correction is ever other than 0."""
    shifted = (0.5 * (matrix + matrix.T)).numpy()
    for _ in range(5000):
        values, vectors = np.linalg.eigh(shifted)
        factor = vectors[:, values > 0] * np.sqrt(values[values > 0])
        shortfall = 1 - np.einsum("ij,ij->i", factor, factor)
        if np.abs(shortfall).max() < 1e-14:
            break
        shifted[np.diag_indices(len(matrix))] += shortfall
    return torch.from_numpy(factor @ factor.T)


def onto_doubly_stochastic(matrix: Tensor) -> Tensor:
    """A semismooth Newton method for the thresholds of the rows and of the columns."""
    entries, side = matrix.numpy(), len(matrix)

    def cut(thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = (entries - np.add.outer(*thresholds.reshape(2, side))).clip(min=0)
        return point, np.concatenate([point.sum(1), point.sum(0)]) - 1

    thresholds = np.concatenate([entries.mean(1) - 1 / side, np.zeros(side)])
    point, surplus = cut(thresholds)
    for _ in range(500):
        if (worst := np.abs(surplus).max()) < 4e-15 * max(1, np.abs(entries).max()):
            break
        hessian = np.zeros((2 * side, 2 * side))
        hessian[:side, side:], hessian[side:, :side] = point > 0, point.T > 0
        np.fill_diagonal(hessian, hessian.sum(1) + np.clip(worst, 1e-10, 0.01))
        step = np.linalg.solve(hessian, surplus)
        for length in 0.5 ** np.arange(60):
            point, after = cut(thresholds + length * step)
            if after @ step >= -0.5 * surplus @ step:
                break
        thresholds, surplus = thresholds + length * step, after
    return torch.from_numpy(point)


def correlations(side: int) -> Intersection:
    return Intersection(PSD(), Box(2 * torch.eye(side) - 1, 1.0))


def doubly_stochastic(_: int) -> Intersection:
    return Intersection(Simplex(dim=0), Simplex(dim=1))


@dataclass(frozen=True)
class Nearest:
    """To a random matrix, with weights on the entries that are spread over `decades`."""

    intersection: Callable[[int], Intersection]
    special: Callable[[Tensor], Tensor]
    side: int
    decades: float

    def __call__(self, seed: int, plan: Plan) -> Outcome:
        side, generator = 3 if plan.is_smoke else self.side, torch.Generator().manual_seed(seed)
        draws = 2 * torch.rand(2, side, side, dtype=torch.float64, generator=generator) - 1
        target, logs = (
            draws.triu() + draws.triu(1).mT if self.special is onto_correlations else draws
        )
        weights = 10 ** (0.5 * self.decades * logs)

        def fit(name: str, projection: Callable[[Tensor], Tensor]) -> Entry:
            x, started = torch.eye(side, dtype=torch.float64).requires_grad_(), plan.clock()
            optimizer = LMMM([x], projection=projection)
            result = optimizer.minimize(lambda: weights * (x - target), max_time=60)
            notes = (f"{result.status} at {result.loss:.12g}",)
            return Entry(name, plan.clock() - started, notes=notes)

        peers = [fit("a special projection", self.special)] if plan.with_peers else []
        return Outcome("seconds", fit("LMMM", self.intersection(side)), peers)


PROBLEMS = {
    "stochastic-40": Nearest(doubly_stochastic, onto_doubly_stochastic, 40, 0),
    "stochastic-80": Nearest(doubly_stochastic, onto_doubly_stochastic, 80, 0),
    "correlation-30": Nearest(correlations, onto_correlations, 30, 0),
    "correlation-weighted": Nearest(correlations, onto_correlations, 12, 1),
}
