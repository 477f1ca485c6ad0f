"""Checks the package on a device against the CPU, and times it there beside Adam."""

import argparse
import functools
import time
import traceback
from collections.abc import Callable

import torch
from torch import Tensor, nn

import torch_lmmm as lmmm
from emulation import Accelerator
from report import table

Problem = tuple[list[dict], Callable[[], Tensor]]


def network(device: str, projection: object = None, width: int = 64, rows: int = 1000) -> Problem:
    layers = [nn.Linear(64, width), nn.Linear(width, width), nn.Linear(width, 8)]
    model = nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2]).to(device)
    x = torch.randn(rows, 64)
    x, y = x.to(device), (x @ torch.randn(64, 8) / 8).sin().to(device)
    weights, biases = [layer.weight for layer in layers], [layer.bias for layer in layers]
    return [{"params": weights, "projection": projection}, {"params": biases}], lambda: model(x) - y


def module(device: str, make: Callable[[], nn.Module], *shape: int) -> Problem:
    model, x = make().to(device), torch.randn(shape).to(device)

    def closure() -> Tensor:
        output = model(x)
        return (output[0] if isinstance(output, tuple) else output) - 0.3 * x.tanh()

    return [{"params": list(model.parameters())}], closure


def curve(device: str, projection: object = None, pooled: bool = False) -> Problem:
    t, bins = (5 * torch.rand(2000)).to(device), torch.randint(100, (2000,)).to(device)
    y = 2 * (-t).exp() + 0.01 * torch.randn(2000).to(device)
    p = torch.tensor([1.0, 2.0], device=device, requires_grad=True)

    def closure() -> Tensor:
        residual = p[0] * (-p[1] * t).exp() - y
        return t.new_zeros(100).index_add(0, bins, residual) if pooled else residual

    return [{"params": [p], "projection": projection}], closure


def _convolutions() -> nn.Module:
    return nn.Sequential(nn.Conv2d(3, 8, 3, padding=1), nn.BatchNorm2d(8), nn.Conv2d(8, 3, 1))


CHECKS: dict[str, Callable[[str], Problem]] = {
    "bounded curve": lambda d: curve(d, lmmm.Box(0, 1.9)),
    "curve in a half-space": lambda d: curve(d, lmmm.Halfspace(torch.ones(2), 2.9)),
    "curve through index_add": lambda d: curve(d, pooled=True),
    "network": network,
    "non-negative network": lambda d: network(d, lmmm.NonNegative()),
    "max-norm network": lambda d: network(d, lmmm.L2Ball(1, dim=1)),
    "spectral network": lambda d: network(d, lmmm.SpectralBall(1)),
    "convolutions": lambda d: module(d, _convolutions, 8, 3, 8, 8),
    "LSTM": lambda d: module(d, lambda: nn.LSTM(8, 8), 5, 16, 8),
    "attention, dropout": lambda d: module(
        d, lambda: nn.TransformerEncoderLayer(16, 2, 32), 9, 8, 16
    ),
}


def run(make: Callable[[str], Problem], device: str, steps: int) -> tuple[lmmm.Result, float]:
    """The result, and the waits for the device in a later step."""
    torch.manual_seed(0)
    groups, closure = make(device)
    optimizer = lmmm.LMMM(groups)
    optimizer.step(closure)
    with Accelerator() as counter:
        optimizer.step(closure)
    return optimizer.minimize(closure, max_steps=steps), counter.waits.total()


def check(name: str, device: str, steps: int) -> list[object]:
    """Runs drift apart by rounding, and dropout differs, so only like losses are asked for."""
    expected, _ = run(CHECKS[name], "cpu", steps)
    try:
        found, waits = run(CHECKS[name], device, steps)
    except Exception:
        traceback.print_exc()
        return [name, "FAILS", f"{expected.loss:.4g}", "an error", ""]
    is_alike = found.loss <= (1.001 if expected.success else 3) * expected.loss
    holds = is_alike and (found.success or not expected.success)
    return [name, "holds" if holds else "FAILS", f"{expected.loss:.4g}", f"{found.loss:.4g}", waits]


def race(device: str, width: int, rows: int, seconds: float) -> list[object]:
    losses = []
    for rate in (None, 1e-3, 1e-2):
        torch.manual_seed(0)
        groups, closure = network(device, None, width, rows)
        closure().sum().item()  # Loads the kernels.
        if rate is None:
            result = lmmm.LMMM(groups).minimize(closure, max_time=seconds)
        else:
            adam, started = torch.optim.Adam(groups, rate), time.perf_counter()
            while (share := (time.perf_counter() - started) / seconds) < 1:
                for group in adam.param_groups:
                    group["lr"] = rate * (1 - share)
                adam.zero_grad()
                closure().square().sum().backward()
                adam.step()
        losses.append(0.5 * closure().square().sum().item())
    per_step = f"{1000 * seconds / max(result.steps, 1):.0f} ms"
    return [width, f"{rows:,}", per_step, f"{losses[0]:.4g}", f"{min(losses[1:]):.4g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", help="such as cuda, cuda:1, mps or cpu")
    parser.add_argument("--steps", type=int, default=20, help="of each check")
    parser.add_argument("--seconds", type=float, default=5, help="of each timing")
    args = parser.parse_args()
    try:
        torch.zeros(1, device=args.device)
    except (RuntimeError, AssertionError, ImportError) as error:
        parser.error(f"{args.device} is not usable with this torch ({error})")
    torch.set_float32_matmul_precision("high")  # As many users have it.
    print(f"torch {torch.__version__} on {args.device}\n")
    rows = list(map(functools.partial(check, device=args.device, steps=args.steps), CHECKS))
    print(table(["check", "verdict", "loss on the CPU", "on the device", "waits in a step"], rows))
    races = [race(args.device, *size, args.seconds) for size in [(64, 1000), (256, 10_000)]]
    print("\n" + table(["width", "rows", "LMMM's step", "LMMM's loss", "Adam's loss"], races))
    if any(row[1] != "holds" for row in rows):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
