"""Fit NIST's 27 nonlinear regression sets from both starts, and count correct digits.

The folder holds the .dat files of NIST's Statistical Reference Datasets.
"""

import argparse
import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, atan, cos, exp, pi, sin

from report import table
from torch_lmmm import LMMM, Box, least_squares

ENOUGH_DIGITS = 4  # A fit with more counts as solved.


def _rational(b: Tensor, x: Tensor) -> Tensor:
    degree = len(b) // 2
    powers = x[:, None] ** torch.arange(degree + 1)
    return powers @ b[: degree + 1] / (1 + powers[:, 1:] @ b[degree + 1 :])


def _gauss(b: Tensor, x: Tensor) -> Tensor:
    peaks = (b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _enso(b: Tensor, x: Tensor) -> Tensor:
    waves = ((12, 1), (b[3], 4), (b[6], 7))
    return b[0] + sum(b[i] * cos(2 * pi * x / p) + b[i + 1] * sin(2 * pi * x / p) for p, i in waves)


MODELS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / pi,
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _gauss),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
    **dict.fromkeys(
        ["Lanczos1", "Lanczos2", "Lanczos3"], lambda b, x: exp(-x[:, None] * b[1::2]) @ b[0::2]
    ),
}


@dataclass(frozen=True)
class DataSet:
    name: str
    starts: tuple[Tensor, Tensor]
    certified: Tensor
    errors: Tensor
    residual: Callable[[Tensor], Tensor]


def read(path: Path) -> DataSet:
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    rows = [row.split() for row in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)]
    data = [line.split() for line in text.rpartition("Data:")[2].splitlines()[1:] if line.strip()]
    count = re.search(r"Number of Observations:\s*(\d+)", text)
    if not rows or not count or int(count[1]) != len(data):
        raise SystemExit(f"{path} is not a whole NIST data file. Fetch it again, unchanged.")
    first, second, certified, errors = torch.from_numpy(np.array(rows, dtype=float)).T
    points = torch.from_numpy(np.array(data, dtype=float))
    x, y = points[:, 1:].squeeze(1), points[:, 0]
    y = y.log() if path.stem == "Nelson" else y  # NIST's model is for log y.
    model = MODELS[path.stem]
    return DataSet(path.stem, (first, second), certified, errors, lambda b: model(b, x) - y)


def digits(found: Tensor, certified: Tensor) -> float:
    """Correct digits of the worst entry. NIST certifies 11."""
    error = float(((found - certified) / certified).abs().max())
    return min(11.0, max(0.0, -math.log10(error or 1e-11))) if math.isfinite(error) else 0.0


def fit(data: DataSet, start: Tensor) -> tuple[float, float, str, int]:
    """Digits of the parameters and of their standard errors, the status, and the steps."""
    b = start.clone().requires_grad_()
    optimizer = LMMM([b])
    result = optimizer.minimize(lambda: data.residual(b))
    errors = optimizer.covariance(lambda: data.residual(b)).diagonal().sqrt()
    return (
        digits(b.detach(), data.certified),
        digits(errors, data.errors),
        result.status,
        result.steps,
    )


def lmmm(
    residual: Callable[[Tensor], Tensor], start: Tensor, projection: Box | None = None
) -> tuple[Tensor, int]:
    """LMMM with its defaults: its answer and steps."""
    x = start.clone().requires_grad_()
    steps = LMMM([x], projection=projection).minimize(lambda: residual(x)).steps
    return x.detach(), steps


def batched(data: DataSet) -> tuple[list[float], int]:
    """Both starts as one batch: the digits of each, or 0 if it has not converged, and the steps."""
    fits = least_squares(data.residual, torch.stack(data.starts), in_dims=0)
    found = [
        digits(x, data.certified) * bool(ok) for x, ok in zip(fits.x, fits.success, strict=True)
    ]
    return found, int(fits.steps.sum())


def scipy_trf(
    residual: Callable[[Tensor], Tensor], start: Tensor, tuned: bool, **extra
) -> tuple[Tensor, int]:
    """SciPy's `trf`: its answer and steps. `tuned` has the exact J and the tightest tolerances."""
    if tuned:
        jacobian = torch.func.jacrev(residual)
        extra |= dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
        extra |= {"jac": lambda b: jacobian(torch.from_numpy(b)).numpy(), "max_nfev": 5000}
    with np.errstate(all="ignore"):
        found = scipy.optimize.least_squares(
            lambda b: residual(torch.from_numpy(b)).numpy(), start.numpy(), **extra
        )
    return torch.from_numpy(found.x), found.njev - 1  # One J at the start, and one after each step.


def read_runs(folder: Path) -> list[tuple[DataSet, Tensor]]:
    """Each set with each of its starts."""
    if missing := [name for name in MODELS if not (folder / f"{name}.dat").is_file()]:
        raise SystemExit(f"{folder} lacks {missing[0]}.dat and {len(missing) - 1} more NIST files.")
    sets = [read(folder / f"{name}.dat") for name in sorted(MODELS)]
    return [(data, start) for data in sets for start in data.starts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    runs = read_runs(parser.parse_args().folder)

    started = time.perf_counter()
    ours = [fit(*run) for run in runs]
    scores = {"LMMM, defaults": ([row[0] for row in ours], time.perf_counter() - started)}
    for name, tuned in (("SciPy trf, defaults", False), ("SciPy trf, tuned", True)):
        started = time.perf_counter()
        found = [digits(scipy_trf(d.residual, start, tuned)[0], d.certified) for d, start in runs]
        scores[name] = found, time.perf_counter() - started

    rows = [
        [data.name, index % 2 + 1, f"{row[0]:.1f}", f"{row[1]:.1f}", *row[2:]]
        for index, ((data, _), row) in enumerate(zip(runs, ours, strict=True))
    ]
    print(table(["set", "start", "digits", "digits of standard errors", "status", "steps"], rows))
    rows = [
        [
            name,
            f"{sum(d > ENOUGH_DIGITS for d in found)} of {len(runs)}",
            f"{np.mean(found):.1f}",
            f"{t:.1f}",
        ]
        for name, (found, t) in scores.items()
    ]
    print(table(["", "runs above 4 digits", "mean digits", "seconds"], rows))
    errors = [row[1] for (data, _), row in zip(runs, ours, strict=True) if data.name != "Lanczos1"]
    print(f"Standard errors, Lanczos1 aside: at least {min(errors):.1f} correct digits.")


if __name__ == "__main__":
    main()
