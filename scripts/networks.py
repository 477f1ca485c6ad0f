"""The autoencoders of the benchmarks, with their images."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from suite.example import bundled_images, make_autoencoder, make_lmmm, split
from torch_lmmm import LMMM


def perceptron(sizes: list[int], activation: type[nn.Module]) -> list[nn.Module]:
    pairs = [(nn.Linear(a, b), activation()) for a, b in itertools.pairwise(sizes)]
    return [module for pair in pairs for module in pair][:-1]


def convolutional() -> nn.Sequential:
    encoder = [nn.Conv2d(1, 8, 4, 2, 1), nn.ReLU(), nn.Conv2d(8, 16, 4, 2, 1), nn.ReLU()]
    head = perceptron([784, 32, 784], nn.ReLU)
    return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *encoder, nn.Flatten(), *head, nn.Sigmoid())


def squashed(sizes: list[int], activation: type[nn.Module]) -> Callable[[], nn.Sequential]:
    return lambda: nn.Sequential(*perceptron(sizes, activation), nn.Sigmoid())


# Each network, and its constraint.
NETWORKS = {
    "unconstrained": (make_autoencoder, "none"),
    "decoder weights ≥ 0": (make_autoencoder, "nonneg"),
    "weights in [−0.5, 0.5]": (make_autoencoder, "box"),
    "rows of norm ≤ 2": (make_autoencoder, "maxnorm"),
    "8 tanh layers": (squashed([784, 128, 64, 32, 16, 32, 64, 128, 784], nn.Tanh), "none"),
    "4 ReLU layers": (squashed([784, 128, 32, 128, 784], nn.ReLU), "none"),
    "convolutional": (convolutional, "none"),
}


@dataclass(frozen=True)
class Task:
    model: nn.Sequential
    constraint: str
    images: Tensor
    held_out: Tensor

    def residual(self) -> Tensor:
        return self.model(self.images) - self.images

    @torch.no_grad()
    def loss(self, images: Tensor) -> float:
        return 0.5 * float((self.model(images) - images).square().sum())

    def optimizer(self) -> LMMM:
        return make_lmmm(self.model, self.constraint)


mnist = functools.cache(bundled_images)


def build(name: str, seed: int, samples: int = 1000, images: Tensor | None = None) -> Task:
    images = mnist() if images is None else images
    torch.manual_seed(seed)
    make, constraint = NETWORKS[name]
    return Task(make(), constraint, *split(images, samples))
