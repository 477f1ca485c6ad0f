"""Four kinds of network, trained in each precision, against the CPU's run in float32."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_lmmm import LMMM, Box, losses

from . import Checks, Setting, require

WORDS, BATCH = 16, 32
# By how much the held-out loss may differ from the CPU's, as a share of what the CPU has gained.
TOLERANCES = {"float32": 0.02, "TF32": 0.04, "bfloat16": 0.1, "float16": 0.06}
WITH_DROPOUT = 0.25  # Each device draws other masks.
LM_TOLERANCE = 0.05


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


class Lstm(nn.LSTM):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x)[0]


class Causal(nn.TransformerEncoderLayer):
    def forward(self, x: Tensor) -> Tensor:
        mask = x.new_full((x.shape[1], x.shape[1]), -torch.inf).triu(1)
        return super().forward(x, mask, is_causal=True)


def _resnet() -> list[nn.Module]:
    def convolution(channels: int) -> list[nn.Module]:
        return [nn.Conv2d(channels, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8), nn.GELU()]

    return [
        *convolution(3),
        Residual(*convolution(8)),
        nn.Flatten(),
        nn.Dropout(),
        nn.Linear(128, WORDS),
    ]


def _gpt() -> list[nn.Module]:
    block = Causal(64, 1, 64, activation="gelu", batch_first=True, norm_first=True)
    return [nn.Embedding(WORDS, 64), block, nn.Linear(64, WORDS)]


def _images() -> tuple[Tensor, Tensor]:
    """Each class is a wave, under noise."""
    labels = torch.randint(WORDS, (BATCH,))
    waves = ((labels[:, None] + 1) * torch.arange(48) / 6).sin()
    return (waves + 1.5 * torch.randn(BATCH, 48)).view(-1, 3, 4, 4), labels


def _text() -> tuple[Tensor, Tensor]:
    """A random walk over the words."""
    words = (torch.randint(3, (BATCH, 9)).cumsum(1) + torch.randint(WORDS, (BATCH, 1))) % WORDS
    return words[:, :-1], words[:, 1:].flatten()


NETWORKS: dict[str, tuple[Callable[[], list[nn.Module]], Callable[[], tuple[Tensor, Tensor]]]] = {
    "MLP": (
        lambda: [nn.Flatten(), nn.Linear(48, 160), nn.Tanh(), nn.Dropout(), nn.Linear(160, WORDS)],
        _images,
    ),
    "ResNet": (_resnet, _images),
    "LSTM": (
        lambda: [nn.Embedding(WORDS, 16), Lstm(16, 16, 2, batch_first=True), nn.Linear(16, WORDS)],
        _text,
    ),
    "GPT": (_gpt, _text),
}


class Training:
    """The weights and the batches are drawn on the host, so that all devices start alike."""

    def __init__(self, network: str, device: str, seed: int = 0) -> None:
        torch.manual_seed(seed)
        build, draw = NETWORKS[network]
        self.model, self._device = nn.Sequential(*build()).to(device), torch.device(device)
        self._held_out = [torch.cat(part) for part in zip(*(draw() for _ in range(8)), strict=True)]
        self.batches = [[part.to(device) for part in draw()] for _ in range(64)]
        last = f"{len(self.model) - 1}.weight"
        self.optimizer = LMMM(self.model.named_parameters(), projection={last: Box(-0.3, 0.3)})
        self._scaler: torch.GradScaler | None = None
        self.set_dropout(0.0)
        self.first_loss = self.held_out_loss()

    def set_dropout(self, share: float) -> None:
        for module in self.model.modules():
            if isinstance(module, nn.Dropout):
                module.p = share
            if isinstance(module, nn.LSTM | nn.MultiheadAttention):
                module.dropout = share

    def held_out_loss(self) -> float:
        (x, y), model = self._held_out, copy.deepcopy(self.model).cpu()
        return functional.cross_entropy(model(x).flatten(0, -2), y).item()

    def residual(self, x: Tensor, y: Tensor, precision: str = "float32") -> Tensor:
        return losses.cross_entropy(self._logits(x, precision), y)

    def step(self, way: str, precision: str) -> Tensor | None:
        x, y = self.batches.pop()
        with _allowing_tf32(precision == "TF32"):
            if way == "a residual":
                return self.optimizer.step(lambda: self.residual(x, y, precision))
            if self._scaler is None:
                self._scaler = torch.GradScaler(
                    self._device.type, 2.0**10, enabled=precision == "float16"
                )
            self.optimizer.zero_grad()
            self._scaler.scale(
                functional.cross_entropy(self._logits(x, precision).float(), y)
            ).backward()
            self._scaler.step(self.optimizer)
            self._scaler.update()
        return None

    def _logits(self, x: Tensor, precision: str) -> Tensor:
        dtype = {"bfloat16": torch.bfloat16, "float16": torch.float16}.get(precision)
        with torch.autocast(self._device.type, dtype) if dtype else contextlib.nullcontext():
            return self.model(x).flatten(0, -2)

    def run(self, way: str, precision: str, steps: int, dropout_seed: int) -> list[float]:
        """The held-out loss after so many steps without dropout, and as many more with it."""
        torch.manual_seed(dropout_seed)
        found = []
        for share in 0.0, 0.1:
            self.set_dropout(share)
            for _ in range(steps):
                self.step(way, precision)
            self.set_dropout(0.0)
            found.append(self.held_out_loss())
        return found

    def repeats_dropout(self, precision: str) -> bool:
        """A step of length 0 finds its loss again only if its trial has the same masks."""
        self.set_dropout(0.3)
        self.optimizer.param_groups[0]["lr"] = 0.0
        for _ in range(3):
            before, record = float(self.step("a residual", precision)), self.optimizer.last_step
            if not (record.accepted and abs(record.loss - before) <= 1e-5 * before):
                return False
        return True


@contextlib.contextmanager
def _allowing_tf32(is_allowed: bool) -> Iterator[None]:
    flags = torch.backends.cuda.matmul, torch.backends.cudnn
    before = [flag.allow_tf32 for flag in flags]
    try:
        flags[0].allow_tf32 = flags[1].allow_tf32 = is_allowed
        yield
    finally:
        flags[0].allow_tf32, flags[1].allow_tf32 = before


def checks(setting: Setting) -> Checks:
    steps = 3 if setting.is_small else 24
    torch.backends.mkldnn.enabled = False  # Its LSTM takes 16 bits only on some processors.

    @functools.cache
    def on_the_cpu(network: str, way: str) -> list[float]:
        return Training(network, "cpu").run(way, "float32", steps, dropout_seed=1)

    def stochastic(network: str, way: str, precision: str) -> str:
        expected, training = on_the_cpu(network, way), Training(network, setting.device)
        found = training.run(way, precision, steps, dropout_seed=2)
        plain, dropped = (
            abs(a - b) / (training.first_loss - b) for a, b in zip(found, expected, strict=True)
        )
        measured = f"its gain is off by {plain:.1%}, and with dropout by {dropped:.1%}"
        require(0 <= plain <= TOLERANCES[precision] and 0 <= dropped <= WITH_DROPOUT, measured)
        require(training.model[-1].weight.abs().max() <= 0.3, "a weight has left its box")
        if way == "a residual":
            require(training.repeats_dropout(precision), "a trial has other masks than its step")
        return measured

    def gain_of_lm(network: str, device: str) -> float:
        training = Training(network, device)
        closure = functools.partial(training.residual, *training.batches[0])
        first = 0.5 * closure().square().sum().item()
        with _allowing_tf32(device != "cpu"):
            return first - training.optimizer.minimize(closure, max_steps=1 + steps // 8).loss

    def lm(network: str) -> str:
        off = abs(gain_of_lm(network, setting.device) / gain_of_lm(network, "cpu") - 1)
        return require(off <= LM_TOLERANCE, f"its gain is off by {off:.1%}")

    return {
        f"{network} from {way} in {precision}": functools.partial(
            stochastic, network, way, precision
        )
        for network in NETWORKS
        for way in (".grad", "a residual")
        for precision in TOLERANCES
    } | {f"{network} by LM steps": functools.partial(lm, network) for network in NETWORKS}
