"""Models from other libraries, as those build and initialise them, and a SIREN."""

import codecs
import contextlib
import io
import math

import torch
import torchvision
from sklearn.datasets import load_sample_image
from torch import Tensor, nn

from networks import mnist
from suite.large_problems import classifier
from suite.problem import Problem, take


class _Logits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(tokens, use_cache=False).logits


def _text() -> Tensor:
    """The bytes of Tim Peters' "The Zen of Python", which every Python has."""
    with contextlib.redirect_stdout(io.StringIO()):
        import this
    return torch.tensor(list(codecs.decode(this.s, "rot13").encode()))


def language_model(family: str, seed: int, lora: bool = False) -> Problem:
    """Two blocks of width 64 predict the next byte in eight stretches of 32."""
    import transformers  # It is slow to import, and only the benchmark extra has it.

    torch.manual_seed(seed)
    common = {
        "vocab_size": 256,
        "num_hidden_layers": 2,
        "hidden_size": 64,
        "num_attention_heads": 4,
    }
    common |= {"max_position_embeddings": 32, "bos_token_id": 0, "eos_token_id": 0}
    if family == "gpt2":
        config = transformers.GPT2Config(**common, resid_pdrop=0, embd_pdrop=0, attn_pdrop=0)
    else:
        config = transformers.LlamaConfig(**common, intermediate_size=172)
    model = transformers.AutoModelForCausalLM.from_config(config)
    if lora:
        import peft

        options = {"target_modules": "all-linear", "fan_in_fan_out": family == "gpt2"}
        model = peft.get_peft_model(model, peft.LoraConfig(r=8, lora_alpha=16, **options))
    text = _text()
    tokens = text[: len(text) // 33 * 33].view(-1, 33)[torch.randperm(len(text) // 33)[:8]]
    return classifier(_Logits(model), tokens[:, :-1], tokens[:, 1:])


def resnet18(seed: int) -> Problem:
    """It learns the digits of 32 MNIST images, padded to 32 × 32."""
    torch.manual_seed(seed)
    model, chosen = torchvision.models.resnet18(num_classes=10), torch.randperm(len(mnist()))[:32]
    images = nn.functional.pad(mnist()[chosen].view(-1, 1, 28, 28), [2] * 4).repeat(1, 3, 1, 1)
    return classifier(model, images, chosen // 500)


class _Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return torch.sin(30 * x)


def siren(seed: int) -> Problem:
    """Sitzmann et al. (2020), with three layers of 64, on 64 × 64 pixels of a photograph."""
    torch.manual_seed(seed)
    photograph = torch.tensor(load_sample_image("china.jpg")[:384, 100:484].copy()) / 127.5 - 1
    colours = photograph.view(64, 6, 64, 6, 3).mean((1, 3)).view(-1, 3)
    places = torch.cartesian_prod(*[torch.linspace(-1, 1, 64)] * 2)
    layers = [nn.Linear(2, 64), nn.Linear(64, 64), nn.Linear(64, 64), nn.Linear(64, 3)]
    for layer in layers:
        bound = 0.5 if layer is layers[0] else math.sqrt(6 / 64) / 30
        nn.init.uniform_(layer.weight, -bound, bound)
    model = nn.Sequential(*[module for layer in layers for module in (layer, _Sine())][:-1])
    figures = {"mean squared error": lambda: float((model(places) - colours).square().mean())}
    return Problem(
        model, lambda rows: model(take(places, rows)) - take(colours, rows), len(places), figures
    )
