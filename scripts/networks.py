"""The networks of the benchmarks, and timed runs of LMMM and of Adam on them."""

import functools
import itertools
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_lmmm import LMMM, Result

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from mnist_autoencoder import adam_step, make_autoencoder, make_lmmm  # noqa: E402
from mnist_data import bundled_images, split  # noqa: E402

FIRST_SEED = 100  # The defaults were tuned on seeds below 10.
Curve = list[tuple[float, float]]  # Seconds and ½‖F‖².


def perceptron(sizes: list[int], activation: type[nn.Module]) -> list[nn.Module]:
    pairs = [(nn.Linear(a, b), activation()) for a, b in itertools.pairwise(sizes)]
    return [module for pair in pairs for module in pair][:-1]


def convolutional() -> nn.Sequential:
    encoder = [nn.Conv2d(1, 8, 4, 2, 1), nn.ReLU(), nn.Conv2d(8, 16, 4, 2, 1), nn.ReLU()]
    head = perceptron([784, 32, 784], nn.ReLU)
    return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *encoder, nn.Flatten(), *head, nn.Sigmoid())


def squashed(sizes: list[int], activation: type[nn.Module]) -> Callable[[], nn.Sequential]:
    return lambda: nn.Sequential(*perceptron(sizes, activation), nn.Sigmoid())


_RATES = (0.001, 0.003, 0.01, 0.03)

# Each network, its constraint, and learning rates on both sides of the best one for Adam.
NETWORKS = {
    "unconstrained": (make_autoencoder, "none", _RATES[1:]),
    "decoder weights ≥ 0": (make_autoencoder, "nonneg", (0.003, 0.01, 0.02)),
    "weights in [−0.5, 0.5]": (make_autoencoder, "box", _RATES[1:]),
    "rows of norm ≤ 2": (make_autoencoder, "maxnorm", _RATES),
    "8 tanh layers": (squashed([784, 128, 64, 32, 16, 32, 64, 128, 784], nn.Tanh), "none", _RATES),
    "4 ReLU layers": (squashed([784, 128, 32, 128, 784], nn.ReLU), "none", _RATES[:3]),
    "convolutional": (convolutional, "none", (*_RATES[1:], 0.1)),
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
    make, constraint, _ = NETWORKS[name]
    return Task(make(), constraint, *split(images, samples))


def curve_of(result: Result, elapsed: float) -> Curve:
    """All time that the steps do not account for is charged to the first one."""
    times = list(itertools.accumulate(record.seconds for record in result.history))
    lag = elapsed - times[-1]
    return [(lag + t, record.loss) for t, record in zip(times, result.history, strict=True)]


def run_lmmm(task: Task, seconds: float) -> Curve:
    started = time.perf_counter()
    result = task.optimizer().minimize(task.residual, max_time=seconds)
    return curve_of(result, time.perf_counter() - started)


def run_batches(
    task: Task, step: Callable[[Tensor], object], batch_size: int, seconds: float, on: Tensor
) -> Curve:
    """The loss `on` some images, a hundred times in the run. Measuring is not timed."""
    curve, spent = [], 0.0
    while True:
        for rows in torch.randperm(len(task.images)).split(batch_size):
            started = time.perf_counter()
            step(task.images[rows])
            spent += time.perf_counter() - started
            if spent >= seconds * min(1, len(curve) / 100):
                curve.append((spent, task.loss(on)))
            if spent >= seconds:
                return curve


def run_adam(task: Task, rate: float, seconds: float, held_out: bool = False) -> Curve:
    step = adam_step(task.model, task.constraint, rate)
    return run_batches(task, step, 100, seconds, task.held_out if held_out else task.images)


def best_by(curve: Curve, seconds: float) -> float:
    return min((loss for time, loss in curve if time <= seconds), default=float("inf"))


def time_to(curve: Curve, goal: float) -> float:
    return next((time for time, loss in curve if loss <= goal), float("inf"))
