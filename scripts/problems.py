"""The sensing and NMF instances of the paper's Section 7.1, with its published counts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_lmmm import L1Ball, NonNegative


@dataclass(frozen=True)
class Instance:
    parameters: list[Tensor]
    closure: Callable[[], Tensor]
    projection: Callable[[Tensor], Tensor] | None


class Draws:
    """Independent random numbers, as the paper's text describes its instances."""

    def __init__(self, seed: int) -> None:
        self._generator = torch.Generator().manual_seed(seed)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(*shape, generator=self._generator, dtype=torch.float64)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(*shape, generator=self._generator, dtype=torch.float64)

    def indices(self, size: int, count: int) -> Tensor:
        return torch.randperm(size, generator=self._generator)[:count]

    def spectrum(self, size: int) -> Tensor:
        return 1e5 ** -(torch.arange(size, dtype=torch.float64) / size)


class AuthorsDraws(Draws):
    """The numbers behind the paper's tables, for seeds 0 to 9. Needs JAX.

    The authors' code (github.com/n-marumo/constrained-lm) takes every array from one JAX key,
    draws indices with replacement, and ends the spectrum at exactly 1/γ.
    """

    def __init__(self, seed: int) -> None:
        import jax

        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_threefry_partitionable", False)  # JAX's default in 2022.
        self._random, self._key = jax.random, jax.random.PRNGKey(seed)

    def uniform(self, *shape: int) -> Tensor:
        return torch.tensor(np.array(self._random.uniform(self._key, shape)))

    def normal(self, *shape: int) -> Tensor:
        return torch.tensor(np.array(self._random.normal(self._key, shape)))

    def indices(self, size: int, count: int) -> Tensor:
        return torch.tensor(np.array(self._random.choice(self._key, size, (count,))))

    def spectrum(self, size: int) -> Tensor:
        return torch.logspace(0, -5, size, dtype=torch.float64)


def sensing(largest: float, nonzeros: int, draws: Draws) -> Instance:
    """Section 7.1.1: 50 quadratic measurements of a sparse vector with 200 entries."""
    size, rank, count = 200, 10, 50
    truth = torch.zeros(size, dtype=torch.float64)
    truth[draws.indices(size, nonzeros)] = largest * (2 * draws.uniform(nonzeros) - 1)
    quadratic, linear = draws.normal(count, rank, size), draws.normal(count, size)

    def measure(x: Tensor) -> Tensor:
        return (quadratic @ x).square().sum(1) / (2 * rank) + linear @ x

    observed = measure(truth)
    x = torch.zeros_like(truth, requires_grad=True)
    return Instance([x], lambda: measure(x) - observed, L1Ball(float(truth.abs().sum())))


def nmf(rank: int, density: float, draws: Draws, size: int = 50) -> Instance:
    """Section 7.1.2: a square matrix with a graded spectrum, of which a share is observed."""
    matrix = (draws.uniform(size, size) * draws.spectrum(size)) @ draws.uniform(size, size).T
    matrix /= matrix.max()
    mask = (draws.uniform(size, size) < density).double()
    start = 1e-3 * draws.uniform(2 * size, rank)
    left, right = (half.clone().requires_grad_() for half in start.split(size))
    return Instance([left, right], lambda: mask * (left @ right.T - matrix), NonNegative())


@dataclass(frozen=True)
class Case:
    """A panel of Table 2 or 3, with the means and the success rate in its row "Proposed"."""

    name: str
    make: Callable[[Draws], Instance]
    iterations: float
    products: float
    success: float


def _sensing_case(largest: float, nonzeros: int, *published: float) -> Case:
    name = f"sensing, x_max {largest:g}, {nonzeros} nonzeros"
    return Case(name, lambda draws: sensing(largest, nonzeros, draws), *published)


def _nmf_case(rank: int, density: float, *published: float) -> Case:
    name = f"NMF, r {rank}, p {density:g}"
    return Case(name, lambda draws: nmf(rank, density, draws), *published)


SENSING = [
    _sensing_case(0.1, 5, 3.4, 343.2, 1.0),
    _sensing_case(0.1, 10, 5.0, 978.6, 1.0),
    _sensing_case(0.1, 20, 3.8, 286.2, 1.0),
    _sensing_case(1, 5, 8.7, 310.8, 1.0),
    _sensing_case(1, 10, 23.4, 789.0, 1.0),
    _sensing_case(1, 20, 94.2, 5390.1, 0.8),
]
NMF = [
    _nmf_case(10, 0.02, 36.4, 908.4, 1.0),
    _nmf_case(10, 0.1, 36.0, 1383.9, 1.0),
    _nmf_case(10, 0.5, 174.7, 20065.2, 0.2),
    _nmf_case(40, 0.02, 33.8, 765.3, 1.0),
    _nmf_case(40, 0.1, 33.3, 1187.4, 1.0),
    _nmf_case(40, 0.5, 56.0, 3066.0, 1.0),
]
