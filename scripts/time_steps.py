"""Times a training step of LMMM beside fused AdamW and torch's Muon, and counts its work."""

import argparse
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

import emulation
from report import hardware, table, table_row
from torch_lmmm import LMMM, Box, losses

Step = Callable[[Tensor, Tensor], object]
WARM_UP = 64  # Steps. LMMM decomposes more often in the first ones.


@dataclass(frozen=True)
class Network:
    """A classifier, a function that draws a batch for it, and two batch sizes."""

    build: Callable[[], nn.Module]
    draw: Callable[[int], tuple[Tensor, Tensor]]
    batches: tuple[int, int]


def perceptron() -> nn.Module:
    layers = nn.Linear(784, 128), nn.Linear(128, 128), nn.Linear(128, 10)
    return nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])


def resnet18() -> nn.Module:
    import torchvision

    return torchvision.models.resnet18(num_classes=10)


class Gpt2(nn.Module):
    def __init__(self, blocks: int, width: int, words: int) -> None:
        import transformers

        super().__init__()
        sizes = {"n_layer": blocks, "n_embd": width, "n_head": width // 64, "vocab_size": words}
        dropouts = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
        config = transformers.GPT2Config(**sizes, **dropouts, bos_token_id=0, eos_token_id=0)
        self.model = transformers.GPT2LMHeadModel(config)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(tokens, use_cache=False).logits.flatten(0, 1)


def _images(*shape: int) -> Callable[[int], tuple[Tensor, Tensor]]:
    return lambda count: (x := torch.randn(count, *shape), x.flatten(1)[:, :10].argmax(1))


def _text(length: int) -> Callable[[int], tuple[Tensor, Tensor]]:
    return lambda count: (x := torch.randint(256, (count, length)), x.roll(1, 1).flatten())


NETWORKS = {
    "mlp": Network(perceptron, _images(784), (128, 4096)),
    "resnet18": Network(resnet18, _images(3, 64, 64), (32, 512)),
    "gpt2-small": Network(lambda: Gpt2(4, 256, 4096), _text(128), (8, 128)),
    "gpt2-124m": Network(lambda: Gpt2(12, 768, 50257), _text(512), (2, 16)),
}


def _from_gradients(model: nn.Module, *optimizers: torch.optim.Optimizer) -> Step:
    def step(x: Tensor, y: Tensor) -> None:
        model.zero_grad()
        functional.cross_entropy(model(x), y).backward()
        for optimizer in optimizers:
            optimizer.step()

    return step


def _muon(model: nn.Module) -> Step:
    """torch's Muon takes only matrices, so a kernel gets a flat twin that shares its memory."""
    weights = [p for p in model.parameters() if p.ndim > 1]
    twins = [p.detach().flatten(1) for p in weights]
    muon = torch.optim.Muon(twins)
    rest = torch.optim.AdamW([p for p in model.parameters() if p.ndim < 2], fused=True)

    def share_gradients(*_: object) -> None:
        for twin, weight in zip(twins, weights, strict=True):
            twin.grad = weight.grad.flatten(1)

    muon.register_step_pre_hook(share_gradients)
    return _from_gradients(model, muon, rest)


def _from_residuals(model: nn.Module) -> Step:
    optimizer = LMMM(model.parameters(), solver="stochastic")
    return lambda x, y: optimizer.step(lambda: losses.cross_entropy(model(x), y))


METHODS: dict[str, Callable[[nn.Module], Step]] = {
    "passes": _from_gradients,
    "adamw": lambda m: _from_gradients(m, torch.optim.AdamW(m.parameters(), fused=True)),
    "muon": _muon,
    "lmmm": lambda m: _from_gradients(m, LMMM(m.parameters())),
    "lmmm-box": lambda m: _from_gradients(m, LMMM(m.parameters(), projection=Box(-2, 2))),
    "residual": _from_residuals,
}


class Operations(TorchDispatchMode):
    """Counts the operations that reach a kernel, which views do not."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not (func.is_view or "profiler" in str(func))
        return func(*args, **(kwargs or {}))


def _waits(run: Callable[[], object], device: str) -> int:
    """On CUDA torch counts them, and elsewhere the emulation does."""
    if not device.startswith("cuda"):
        with emulation.Accelerator() as accelerator:
            run()
        return accelerator.waits.total()
    torch.cuda.set_sync_debug_mode("warn")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    return sum("synchroniz" in str(warning.message) for warning in caught)


def measure(network: Network, method: str, batch: int, device: str, steps: int) -> list[str]:
    """Means over so many steps: milliseconds, operations and waits. Then the peak memory."""
    torch.manual_seed(0)
    model, is_cuda = network.build().to(device), device.startswith("cuda")
    data = [[part.to(device) for part in network.draw(batch)] for _ in range(8)]
    step = METHODS[method](model)

    def run(count: int = steps) -> None:
        for index in range(count):
            step(*data[index % len(data)])

    def clock() -> float:
        torch.get_device_module(device).synchronize()
        return time.perf_counter()

    run(min(WARM_UP, 2 * steps))
    if is_cuda:
        torch.cuda.reset_peak_memory_stats()
    started = clock()
    run()
    cells = [f"{1000 * (clock() - started) / steps:.2f}"]
    with Operations() as operations:
        run()
    cells.append(f"{operations.count / steps:,.0f}")
    peak = f"{torch.cuda.max_memory_allocated() / 1e6:,.0f}" if is_cuda else ""
    return [*cells, f"{_waits(run, device) / steps:.2f}", peak]


def rows(args: argparse.Namespace) -> Iterator[list[object]]:
    for name in args.networks:
        for batch in args.batches or NETWORKS[name].batches:
            for method in args.methods:
                try:
                    cells = measure(NETWORKS[name], method, batch, args.device, args.steps)
                except Exception:
                    traceback.print_exc()
                    cells = ["FAILS", "", "", ""]
                yield [name, batch, method, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", help="such as cuda, mps or cpu")
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--batches", nargs="+", type=int, help="default: two for each network")
    parser.add_argument("--steps", type=int, default=32, help="32 hold one decomposition")
    args = parser.parse_args()
    torch.set_float32_matmul_precision("high")  # As most who train on a GPU have it.
    card = f"{torch.cuda.get_device_name()}, " if args.device.startswith("cuda") else ""
    print(f"{card}{hardware()}\n")
    header = ["network", "batch", "step", "ms", "operations", "waits", "peak MB"]
    print(table(header, []), end="")
    has_failed = False
    for row in rows(args):
        print(table_row(row), end="", flush=True)
        has_failed |= "FAILS" in row
    raise SystemExit(has_failed)


if __name__ == "__main__":
    main()
