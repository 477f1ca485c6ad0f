"""Times fits of differential equations beside SciPy's finite differences of the same function."""

import statistics
import time
from collections.abc import Callable

import scipy.optimize
import torch
from torch import Tensor
from torchdiffeq import odeint

from report import hardware, table
from torch_lmmm import Box, least_squares

REPEATS = 5


def epidemic(p: Tensor, y: Tensor) -> Tensor:
    infections = p[0] * y[0] * y[1]
    return torch.stack([-infections, infections - p[1] * y[1]])


def predators(p: Tensor, y: Tensor) -> Tensor:
    return torch.stack([y[0] * (p[0] - p[1] * y[1]), y[1] * (p[2] * y[0] - p[3])])


# The equation, its initial state, its duration, the number of steps, and the true rates.
MODELS = {
    "an epidemic": (epidemic, [0.99, 0.01], 30, 30, [0.6, 0.2]),
    "predators and prey": (predators, [2, 1], 10, 60, [1, 0.6, 0.4, 0.9]),
}


def timed(run: Callable[[], float]) -> tuple[float, float]:
    times = []
    for _ in range(1 + REPEATS):
        started, loss = time.process_time(), run()
        times.append(time.process_time() - started)
    return statistics.mean(times[1:]), loss


def row(name: str) -> list[object]:
    change, state, duration, steps, truth = MODELS[name]
    t = torch.linspace(0, duration, steps + 1, dtype=torch.float64)

    def path(p: Tensor) -> Tensor:
        return odeint(lambda _, y: change(p, y), t.new_tensor(state), t, method="rk4")[:, 1]

    torch.manual_seed(100)
    data, start = path(t.new_tensor(truth)) + 0.01 * torch.randn_like(t), 0.8 * t.new_tensor(truth)
    ours, loss = timed(
        lambda: least_squares(lambda p: path(p) - data, start, projection=Box(0, 5)).loss.item()
    )
    theirs, cost = timed(
        lambda: (
            scipy.optimize.least_squares(
                lambda p: (path(torch.tensor(p)) - data).numpy(), start.numpy(), bounds=(0, 5)
            ).cost
        )
    )
    return [name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}", f"{loss / cost:.6f}"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"{hardware()}\n")
    print(
        table(
            ["model", "LMMM", "SciPy", "time over SciPy's", "loss over SciPy's"],
            [*map(row, MODELS)],
        )
    )
