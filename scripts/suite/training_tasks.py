"""Networks and data for ordinary minibatch training. The figure is the mean held-out loss."""

import argparse
import functools
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import torch
from sklearn.datasets import make_friedman1
from torch import Tensor, nn
from torch.nn import functional

from suite.large_problems import ResidualBlock, fashion_set, normalised_convolution
from suite.problem import Problem, Rows, take
from torch_lmmm import Box, L2Ball, NonNegative, losses

Data = tuple[Tensor, Tensor]
Loss = Callable[[Tensor, Tensor], Tensor]  # From outputs and targets.
_HELD_OUT_IMAGES = 2000  # Where all 10,000 would take long to score.


def trapezoid(progress: float) -> float:
    """Up in the first 3% of a run, and down to zero in the last 60%."""
    return min(1, progress / 0.03 + 0.01) * min(1, (1 - progress) / 0.6)


def task(model: nn.Module, train: Data, test: Data, per_sample: Loss, residual: Loss) -> Problem:
    def on_batch(function: Loss, rows: Rows) -> Tensor:
        return function(model(take(train[0], rows)), take(train[1], rows))

    def held_out() -> float:
        model.eval()
        parts = zip(test[0].split(500), test[1].split(500), strict=True)
        with torch.random.fork_rng():  # The variational autoencoder draws.
            values = torch.cat([per_sample(model(x), y) for x, y in parts])
        model.train()
        return float(values.mean())

    return Problem(
        model,
        functools.partial(on_batch, residual),
        len(train[0]),
        {"held-out loss": held_out},
        direct_loss=lambda rows: on_batch(per_sample, rows).sum(),
        schedule=trapezoid,
    )


def regression(model: nn.Module, train: Data, test: Data) -> Problem:
    return task(model, train, test, lambda out, y: 0.5 * (out - y).square().sum(1), torch.sub)


def classification(model: nn.Module, train: Data, test: Data) -> Problem:
    def per_sample(out: Tensor, y: Tensor) -> Tensor:
        return functional.cross_entropy(out.flatten(0, -2), y.flatten(), reduction="none")

    def residual(out: Tensor, y: Tensor) -> Tensor:
        return losses.cross_entropy(out.flatten(0, -2), y.flatten())

    return task(model, train, test, per_sample, residual)


def labelled(folder: Path, held_out: int | None = None) -> tuple[Data, Data]:
    images, labels = fashion_set(folder, train=False)
    return fashion_set(folder, train=True), (images[:held_out], labels[:held_out])


def _unlabelled(folder: Path) -> tuple[Data, Data]:
    (train, _), (test, _) = labelled(folder, _HELD_OUT_IMAGES)
    return (train, train), (test, test)


def dense(activation: type[nn.Module], *widths: int) -> nn.Sequential:
    model = nn.Sequential()
    for inputs, outputs in pairwise(widths):
        model.extend([nn.Linear(inputs, outputs), activation()])
    return model[:-1]


def _on_images(*layers: nn.Module) -> nn.Sequential:
    return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *layers)


def sigmoid(folder: Path) -> Problem:
    model = dense(nn.Sigmoid, 784, 64, 16, 64, 784).append(nn.Sigmoid())
    return regression(model, *_unlabelled(folder))


def relu(folder: Path) -> Problem:
    model = dense(nn.ReLU, 784, 128, 32, 128, 784).append(nn.Sigmoid())
    return regression(model, *_unlabelled(folder))


def mlp(folder: Path) -> Problem:
    return classification(dense(nn.ReLU, 784, 128, 128, 10), *labelled(folder))


def cnn(folder: Path) -> Problem:
    model = _on_images(nn.Conv2d(1, 16, 5, 2), nn.ReLU(), nn.Conv2d(16, 32, 3, 2), nn.ReLU())
    model.extend([nn.Flatten(), *dense(nn.ReLU, 800, 64, 10)])
    return classification(model, *labelled(folder))


def big_cnn(folder: Path) -> Problem:
    """The network of PyTorch's MNIST example."""
    model = _on_images(nn.Conv2d(1, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3), nn.ReLU())
    model.extend([nn.MaxPool2d(2), nn.Dropout(0.25), nn.Flatten(), nn.Linear(9216, 128)])
    model.extend([nn.ReLU(), nn.Dropout(0.5), nn.Linear(128, 10)])
    return classification(model, *labelled(folder, _HELD_OUT_IMAGES))


class _Variational(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = dense(nn.ReLU, 784, 200, 2 * 20)
        self.decoder = dense(nn.ReLU, 20, 200, 784)

    def forward(self, images: Tensor) -> Tensor:
        """The negative ELBO of each image."""
        mean, log_variance = self.encoder(images).chunk(2, 1)
        logits = self.decoder(mean + (0.5 * log_variance).exp() * torch.randn_like(mean))
        misfit = functional.binary_cross_entropy_with_logits(logits, images, reduction="none")
        return misfit.sum(1) + 0.5 * (mean.square() + log_variance.expm1() - log_variance).sum(1)


def vae(folder: Path) -> Problem:
    as_losses = (lambda out, _: out), (lambda out, _: losses.from_loss(out))
    return task(_Variational(), *_unlabelled(folder), *as_losses)


@functools.cache
def source_code() -> tuple[Data, Data]:
    """Runs of 33 bytes from Python's own library, as inputs and next bytes."""
    paths = sorted(Path(argparse.__file__).parent.glob("*.py"))
    text = bytearray(b"".join(path.read_bytes() for path in paths)[: 33 * 100_000])
    runs = torch.frombuffer(text, dtype=torch.uint8).long().clamp(max=127).unfold(0, 33, 33)
    runs = runs[torch.randperm(len(runs), generator=torch.Generator().manual_seed(0))]
    return tuple((part[:, :-1], part[:, 1:]) for part in (runs[500:], runs[:500]))


class _CausalBlock(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads, self.norms = heads, nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.project, self.merge = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.feed = dense(nn.GELU, width, 4 * width, width)

    def forward(self, x: Tensor) -> Tensor:
        parts = self.project(self.norms[0](x)).chunk(3, -1)
        heads = (part.unflatten(-1, (self.heads, -1)).transpose(1, 2) for part in parts)
        mixed = functional.scaled_dot_product_attention(*heads, is_causal=True)
        x = x + self.merge(mixed.transpose(1, 2).flatten(2))
        return x + self.feed(self.norms[1](x))


class _Positions(nn.Module):
    def __init__(self, length: int, width: int) -> None:
        super().__init__()
        self.table = nn.Parameter(0.02 * torch.randn(length, width))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.table


def gpt() -> Problem:
    embedding, blocks = nn.Embedding(128, 64), [_CausalBlock(64, 4) for _ in range(2)]
    nn.init.normal_(embedding.weight, std=0.02)
    head = nn.LayerNorm(64), nn.Linear(64, 128)
    model = nn.Sequential(embedding, _Positions(32, 64), *blocks, *head)
    return classification(model, *source_code())


def non_negative(problem: Problem) -> Problem:
    return _matrices_in(problem, NonNegative(), slice(-2, None))


def max_norm(problem: Problem) -> Problem:
    return _matrices_in(problem, L2Ball(1, dim=1), slice(None))


def boxed(problem: Problem) -> Problem:
    return _matrices_in(problem, Box(-0.05, 0.05), slice(None))


def _matrices_in(problem: Problem, projection: Callable, which: slice) -> Problem:
    names = [name for name, p in problem.model.named_parameters() if p.ndim == 2][which]
    return constrained(problem, dict.fromkeys(names, projection))


def constrained(problem: Problem, sets: dict[str, Callable]) -> Problem:
    """The named weights start in their sets, and must stay there."""
    problem = replace(problem, projection=sets, constrained=tuple(sets))
    for weight, project in zip(problem.held(), sets.values(), strict=True):
        weight.data.copy_(project(weight))
    return problem


# No default of LMMM may be chosen by the tasks from here on.


class _Outputs(nn.LSTM):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x)[0]


def lstm() -> Problem:
    layers = nn.Embedding(128, 32), _Outputs(32, 128, batch_first=True), nn.Linear(128, 128)
    return classification(nn.Sequential(*layers), *source_code())


def tabular() -> Problem:
    """Friedman's first function of ten columns, which are not centred."""
    x, y = make_friedman1(52_000, noise=0.3, random_state=0)
    x, y = torch.tensor(x).float(), torch.tensor(y).float()[:, None]
    model = dense(nn.ReLU, 10, 256, 256, 1)
    return regression(model, (x[2000:], y[2000:]), (x[:2000], y[:2000]))


def resnet(folder: Path) -> Problem:
    model = _on_images()
    for inputs, outputs in ((1, 16), (16, 32)):
        model.extend([*normalised_convolution(inputs, outputs, 2), nn.ReLU()])
        model.append(ResidualBlock(outputs))
    model.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 10)])
    return classification(model, *labelled(folder, _HELD_OUT_IMAGES))


def tanh(folder: Path) -> Problem:
    return classification(dense(nn.Tanh, 784, 96, 96, 96, 10), *labelled(folder))


class _AsPhotographs(nn.Module):
    def forward(self, images: Tensor) -> Tensor:
        return functional.pad((images - 0.45) / 0.225, (2, 2, 2, 2), value=-2).expand(-1, 3, -1, -1)


def pretrained(folder: Path) -> Problem:
    """All of an ImageNet ResNet-18, with a new head. It downloads from huggingface.co."""
    import timm

    network = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10)
    return classification(_on_images(_AsPhotographs(), network), *labelled(folder, 1000))
