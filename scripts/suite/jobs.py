"""Constrained training as its own fields do it, and fine-tunes. The figure is the held-out loss."""

import functools
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from suite.example import DISTILGPT2, manual_tokens, residual_stream
from suite.problem import Problem
from suite.training_tasks import (
    classification,
    constrained,
    dense,
    labelled,
    mlp,
    regression,
    source_code,
    task,
)
from torch_lmmm import Box, NonNegative, Sphere, losses


def _weights(model: nn.Module) -> dict[str, Tensor]:
    return {name: p for name, p in model.named_parameters() if p.ndim == 2}


def _split(x: Tensor, y: Tensor, held_out: int, noise: float = 0) -> tuple[tuple, tuple]:
    """Only the training targets get the noise."""
    targets = y[held_out:] + noise * torch.randn_like(y[held_out:]) if noise else y[held_out:]
    return (x[held_out:], targets), (x[:held_out], y[:held_out])


@functools.cache
def _components() -> Tensor:
    """The 128 principal ones of distilgpt2's stream after two blocks, with a mean square of 1."""
    stream = residual_stream(DISTILGPT2, manual_tokens(DISTILGPT2, 65)[:1000], 2)
    x = stream[:, 1:].flatten(0, 1)  # The first token's vector is an outlier.
    x = x - x.mean(0)
    x = x @ torch.linalg.eigh(x.T @ x).eigenvectors[:, -128:]
    return x / x.square().mean().sqrt()


class _SparseAutoencoder(nn.Module):
    """It returns the reconstruction and the code."""

    def __init__(self, active: int | None) -> None:
        super().__init__()
        self.active, self.encoder, self.decoder = active, nn.Linear(128, 512), nn.Linear(512, 128)
        atoms = functional.normalize(self.decoder.weight.detach(), dim=0)
        self.decoder.weight.data, self.encoder.weight.data = atoms, (atoms.T / 2).contiguous()
        self.decoder.bias.data.zero_()
        self.encoder.bias.data.zero_()

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        code = self.encoder(x - self.decoder.bias).relu()
        if self.active:
            largest = code.topk(self.active, sorted=False)
            code = torch.zeros_like(code).scatter(1, largest.indices, largest.values)
        return self.decoder(code), code


def _sae(active: int | None, per_sample: Callable, residual: Callable) -> Problem:
    data = _split(_components(), _components(), 4096)
    problem = task(_SparseAutoencoder(active), *data, per_sample, residual)
    return constrained(problem, {"decoder.weight": Sphere(dim=0)})


def _misfit(output: tuple[Tensor, Tensor], x: Tensor) -> Tensor:
    return 0.5 * (output[0] - x).square().sum(1)


def sae_with_top_k() -> Problem:
    return _sae(16, _misfit, lambda output, x: output[0] - x)


def sae_with_l1() -> Problem:
    return _sae(
        None,
        lambda output, x: _misfit(output, x) + output[1].sum(1),
        lambda output, x: (output[0] - x, losses.from_loss(output[1].sum(1))),
    )


class _SortedPairs(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        first, second = x.chunk(2, 1)
        return torch.cat([first.maximum(second), first.minimum(second)], 1)


def lipschitz(projection: Callable, folder: Path) -> Problem:
    """A 1-Lipschitz classifier. Its cross-entropy has a margin of 0.5 and a temperature of ¼."""

    def logits(output: Tensor, labels: Tensor) -> Tensor:
        return 4 * (output - 0.5 * functional.one_hot(labels, 10))

    model = dense(_SortedPairs, 784, 64, 64, 64, 10)
    for weight in _weights(model).values():
        nn.init.orthogonal_(weight)
    problem = task(
        model,
        *labelled(folder),
        lambda out, y: functional.cross_entropy(logits(out, y), y, reduction="none"),
        lambda out, y: losses.cross_entropy(logits(out, y), y),
    )
    return constrained(problem, dict.fromkeys(_weights(model), projection))


class _InputConvex(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.skips = nn.ModuleList(nn.Linear(16, width) for width in (64, 64, 64, 1))
        self.chain = nn.ModuleList(nn.Linear(64, width, bias=False) for width in (64, 64, 1))
        for layer in self.chain:
            nn.init.uniform_(layer.weight, 1e-4, 2 / 64)

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.skips[0](x)
        for skip, layer in zip(self.skips[1:], self.chain, strict=True):
            hidden = skip(x) + layer(functional.softplus(hidden))
        return hidden


def input_convex() -> Problem:
    """It learns the soft maximum of 24 convex quadratics in 16 variables."""
    x, slopes, bends = torch.randn(54_000, 16), torch.randn(16, 24), torch.randn(16, 48)
    y = (x @ slopes / 2 + (x @ bends).square().view(-1, 24, 2).sum(2) / 32).logsumexp(1, True)
    problem = regression(_InputConvex(), *_split(x, (y - y.mean()) / y.std(), 4000, noise=0.1))
    return constrained(problem, {f"chain.{index}.weight": NonNegative() for index in range(3)})


class _RateNetwork(nn.Module):
    def __init__(self, excites: Tensor) -> None:
        super().__init__()
        self.input, self.recurrent = nn.Linear(4, 80), nn.Linear(80, 80, bias=False)
        self.output = nn.Linear(80, 1)
        # The inhibiting fifth balances the others.
        self.recurrent.weight.data.abs_().mul_(torch.where(excites, 0.5, -2))

    def forward(self, x: Tensor) -> Tensor:
        weight, rates = self.recurrent.weight, [x.new_zeros(len(x), 80)]
        potential = x.new_zeros(())
        for drive in self.input(x).unbind(1):
            potential = 0.7 * potential + 0.3 * (drive + functional.linear(rates[-1], weight))
            rates.append(potential.relu())
        return self.output(torch.stack(rates[1:], 1)).squeeze(2)


def dale() -> Problem:
    """Under Dale's law, it sums the one of two noisy streams that a cue names, over 20 steps."""
    streams = torch.randn(42_000, 20, 2) + 0.5 * torch.randn(42_000, 1, 2)
    cues = functional.one_hot(torch.randint(2, (42_000, 1))).expand_as(streams)
    x, y = torch.cat([streams, cues], 2), ((streams * cues).sum(2).cumsum(1) / 4).tanh()
    excites = torch.arange(80) < 64
    signs = Box(torch.where(excites, 0, -torch.inf), torch.where(excites, torch.inf, 0))
    problem = regression(_RateNetwork(excites), *_split(x, y, 2000))
    return constrained(problem, {"recurrent.weight": signs})


def monotone() -> Problem:
    """Auto MPG, with 272 cars to train on. The first four columns are negated, so all raise it."""
    from mlxtend.data import autompg_data

    x, y = (torch.tensor(part).float() for part in autompg_data())
    x, y = x[:, :7] * torch.tensor([-1] * 4 + [1] * 3), y[:, None]
    seen, unseen = torch.randperm(len(x)).split(272)
    x, y = ((part - part[seen].mean(0)) / part[seen].std(0) for part in (x, y))
    model = dense(nn.Tanh, 7, 32, 32, 1)
    for weight in _weights(model).values():
        nn.init.uniform_(weight, 1e-4, 2 / weight.shape[1])
    problem = regression(model, (x[seen], y[seen]), (x[unseen], y[unseen]))
    return constrained(problem, dict.fromkeys(_weights(model), NonNegative()))


def analog(folder: Path) -> Problem:
    """Each weight lies in the range of a device's conductance. It starts well inside."""
    weights = _weights((problem := mlp(folder)).model)
    for weight in weights.values():
        weight.data.clamp_(-0.045, 0.045)
    return constrained(problem, dict.fromkeys(weights, Box(-0.05, 0.05)))


def pruned(folder: Path) -> Problem:
    """A random mask keeps a tenth of each hidden layer's weights."""
    problem, masks = mlp(folder), {}
    for name, weight in list(_weights(problem.model).items())[:-1]:
        reach = torch.where(torch.rand_like(weight) < 0.1, torch.inf, 0)
        masks[name] = Box(-reach, reach)
        weight.data.mul_(10**0.5)
    return constrained(problem, masks)


class _LastBlocks(nn.Module):
    def __init__(self, words: Tensor) -> None:
        from transformers import GPT2Model

        super().__init__()
        gpt = GPT2Model.from_pretrained(DISTILGPT2, attn_pdrop=0, resid_pdrop=0)
        self.layers, self.words = nn.Sequential(*gpt.h[-2:], gpt.ln_f), gpt.wte.weight.data[words]

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x) @ self.words.T


@functools.cache
def _before_last_blocks() -> tuple[Tensor, Tensor]:
    tokens = manual_tokens(DISTILGPT2, 33)[:300]
    return residual_stream(DISTILGPT2, tokens[:, :-1], 4), tokens[:, 1:]


def fine_tune() -> Problem:
    """The last two blocks of distilgpt2 on Python's manual, among the words that occur there."""
    x, tokens = _before_last_blocks()
    words, labels = tokens.unique(return_inverse=True)
    return classification(_LastBlocks(words), *_split(x, labels, 60))


class _Adapted(nn.Module):
    """A frozen layer, and a correction of rank 8 that starts at 0."""

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.weight, self.down = weight, nn.Linear(weight.shape[1], 8, bias=False)
        self.up = nn.Parameter(torch.zeros(len(weight), 8))

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weight.T + self.down(x) @ self.up.T


def lora() -> Problem:
    """The teacher has adapters too, and the noise is twice what they are worth."""
    weights = [2.5 * nn.Linear(*sizes).weight.data for sizes in [(64, 128), (128, 128), (128, 32)]]

    def network() -> nn.Sequential:
        return nn.Sequential(*(m for w in weights for m in (_Adapted(w), nn.GELU())))[:-1]

    teacher, x = network().requires_grad_(False), torch.randn(3400, 64)
    for layer in teacher[::2]:
        layer.up.normal_(0, 0.05)
    return regression(network(), *_split(x, teacher(x), 1000, noise=0.5))


class _Corrected(nn.Module):
    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        inputs, outputs = layer.weight.shape  # GPT-2 stores it transposed.
        self.layer, self.down = layer, nn.Linear(inputs, 8, bias=False)
        self.up = nn.Parameter(torch.zeros(outputs, 8))

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(x) + 2 * self.down(x) @ self.up.T


def adapters() -> Problem:
    """That fine-tune with LoRA of rank 8 on each of its matrices."""
    problem = fine_tune()
    for block in problem.model.requires_grad_(False).layers[:-1]:
        for owner, name in (
            ("attn", "c_attn"),
            ("attn", "c_proj"),
            ("mlp", "c_fc"),
            ("mlp", "c_proj"),
        ):
            setattr(part := getattr(block, owner), name, _Corrected(getattr(part, name)))
    return problem


def vocabulary() -> Problem:
    """It predicts the next byte from the last four, which use few of GPT-2's 50,257 rows."""
    model = nn.Sequential(nn.Embedding(50_257, 16), nn.Flatten(), *dense(nn.ReLU, 64, 128, 128))
    return classification(model, *((x[:, :4], y[:, 3]) for x, y in source_code()))


class _Products(nn.Embedding):
    def forward(self, pairs: Tensor) -> Tensor:
        first, second = super().forward(pairs).unbind(1)
        return (first * second).sum(1, keepdim=True)


def unit_embeddings() -> Problem:
    """Cosines between 300 items, in a table that has room for 2,000."""
    truth, pairs = functional.normalize(torch.randn(300, 8)), torch.randint(300, (68_000, 2))
    data = _split(pairs, truth[pairs].prod(1).sum(1, keepdim=True), 4000, noise=0.1)
    return constrained(regression(_Products(2000, 16), *data), {"weight": Sphere(dim=1)})


def recommender() -> Problem:
    """Ratings of rank 6, by 4,000 users of 2,000 items. Both occur by Zipf's law."""
    users, items = ((1 / torch.arange(3.0, n + 3)).multinomial(104_000, True) for n in (4000, 2000))
    pairs, model = torch.stack([users, items + 4000], 1), _Products(6000, 16)
    model.weight.data.mul_(0.1)
    ratings = torch.randn(6000, 6)[pairs].prod(1).sum(1, keepdim=True) / 6**0.5
    return regression(model, *_split(pairs, ratings, 4000, noise=0.2))
