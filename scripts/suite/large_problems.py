"""Autoencoders and classifiers at a real size, all in float32."""

import functools
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision.datasets import MNIST

from networks import build, mnist
from suite.example import CONSTRAINTS, PENALTY, constrained_weights
from suite.problem import Problem, Rows, take
from torch_lmmm import losses


def autoencoder(
    network: str, seed: int, samples: int = 1000, images: Tensor | None = None
) -> Problem:
    """On 1000 images the training loss ranks the runs, and on more the held-out loss."""
    task = build(network, seed, samples, images)
    projection = CONSTRAINTS[task.constraint][0]

    def residual(rows: Rows) -> Tensor:
        x = take(task.images, rows)
        return task.model(x) - x

    figures = {"training loss": lambda: task.loss(task.images)} if samples <= 1000 else {}
    figures["held-out loss"] = lambda: task.loss(task.held_out)
    constrained = tuple(constrained_weights(task.model, task.constraint))
    return Problem(task.model, residual, samples, figures, projection, constrained)


def with_gaps(seed: int) -> Problem:
    """The free autoencoder, whose residual picks the known half of the pixels by a mask."""
    problem = autoencoder("unconstrained", seed)
    known = torch.rand(problem.samples, 784) < 0.5
    return replace(problem, residual=lambda rows: problem.residual(rows)[take(known, rows)])


def penalised(network: str, seed: int) -> Problem:
    """1000 images and a penalty. Every run is taken at its lowest held-out loss."""
    problem = autoencoder(network, seed)
    return replace(problem, figures=dict(reversed(problem.figures.items())), penalty=PENALTY)


@functools.cache
def fashion_set(folder: Path, train: bool) -> tuple[Tensor, Tensor]:
    """Images as rows, and labels."""
    data = MNIST(folder, train)
    return data.data.flatten(1) / 255, data.targets


def fashion(seed: int, folder: Path) -> Problem:
    images, _ = fashion_set(folder, train=True)
    return autoencoder("unconstrained", seed, len(images) - 1000, images)


def classifier(model: nn.Module, inputs: Tensor, labels: Tensor) -> Problem:
    def logits_and_labels(rows: Rows) -> tuple[Tensor, Tensor]:
        return model(take(inputs, rows)).flatten(0, -2), take(labels, rows).flatten()

    def loss(rows: Rows) -> Tensor:
        return nn.functional.cross_entropy(*logits_and_labels(rows), reduction="sum")

    return Problem(
        model,
        lambda rows: losses.cross_entropy(*logits_and_labels(rows)),
        len(inputs),
        {"cross-entropy": lambda: float(loss(None))},
        direct_loss=loss,
    )


def transformer(seed: int) -> Problem:
    """One pre-norm block, initialised as GPT-2 is, learns a permutation of 200 tokens."""
    torch.manual_seed(seed)
    vocabulary, width = 200, 64
    embedding = nn.Embedding(vocabulary, width)
    block = nn.TransformerEncoderLayer(
        width, nhead=4, dim_feedforward=2 * width, dropout=0, batch_first=True, norm_first=True
    )
    head = nn.Linear(width, vocabulary, bias=False)
    for layer in (embedding, block.self_attn.out_proj, block.linear1, block.linear2, head):
        nn.init.normal_(layer.weight, std=0.02)
    for layer in (block.linear1, block.linear2):
        nn.init.zeros_(layer.bias)
    tokens = torch.randint(vocabulary, (16, 16))
    model = nn.Sequential(embedding, block, nn.LayerNorm(width), head)
    return classifier(model, tokens, (7 * tokens + 3) % vocabulary)


def normalised_convolution(inputs: int, outputs: int, stride: int = 1) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs)]


class ResidualBlock(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        first, second = (normalised_convolution(channels, channels) for _ in range(2))
        self.branch = nn.Sequential(*first, nn.ReLU(), *second)

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(x + self.branch(x))


def resnet(seed: int) -> Problem:
    """Two BatchNorm blocks learn the digits of 128 MNIST images."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Unflatten(1, (1, 28, 28)))
    for inputs, outputs in ((1, 16), (16, 32)):
        model.extend([*normalised_convolution(inputs, outputs, 2), nn.ReLU()])
        model.append(ResidualBlock(outputs))
    model.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 10)])
    chosen = torch.randperm(len(mnist()))[:128]
    return classifier(model, mnist()[chosen], chosen // 500)  # They are sorted, 500 to a digit.
