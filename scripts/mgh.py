"""The Moré–Garbow–Hillstrom problems, with and without bounds, beside SciPy's trf.

A free run is solved if it reaches a published minimum. Runs start at the standard point times 1, 10
and 100. For the bounded runs, every other parameter gets a bound halfway between the start and the
free solution; such a run is solved if no solver in the table finds a lower loss.
"""

import argparse
import math
from collections import Counter

import torch
from torch import Tensor

from mgh_problems import PROBLEMS, Problem
from nist import scipy_trf
from report import table
from torch_lmmm import LMMM, Box

SOLVERS = ("LMMM, defaults", "SciPy trf, defaults", "SciPy trf, tuned")


def squares(problem: Problem, start: Tensor, lower: Tensor, upper: Tensor) -> list[float]:
    """‖F‖² at each solver's answer."""
    x = start.clone().requires_grad_()
    box = Box(lower, upper) if lower.isfinite().any() or upper.isfinite().any() else None
    LMMM([x], projection=box).minimize(lambda: problem.residual(x))
    bounds = lower.numpy(), upper.numpy()
    peers = [scipy_trf(problem.residual, start, tuned, bounds=bounds) for tuned in (False, True)]
    return [float(problem.residual(point).square().sum()) for point in (x.detach(), *peers)]


def reaches(value: float, minimum: float) -> bool:
    return value <= minimum * (1 + 1e-5) + 1e-14


def free_run(problem: Problem, factor: float) -> list[bool] | None:
    """Who solves it, or None if the residual's square overflows at the start."""
    start = factor * (problem.start if problem.start.any() or factor == 1 else problem.start + 1)
    if not problem.residual(start).square().sum().isfinite():
        return None
    infinite = torch.full_like(start, math.inf)
    return [reaches(v, max(problem.minima)) for v in squares(problem, start, -infinite, infinite)]


def bounded_run(problem: Problem) -> list[bool]:
    start = problem.start
    solution = scipy_trf(problem.residual, start, tuned=True)
    middle, chosen = (start + solution) / 2, torch.arange(len(start)) % 2 == 0
    lower = torch.where(chosen & (solution < start), middle, -math.inf)
    upper = torch.where(chosen & (solution > start), middle, math.inf)
    values = squares(problem, start, lower, upper)
    return [reaches(value, min(values)) for value in values]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    solved: dict[str, Counter] = {}
    for problem in PROBLEMS:
        runs = {f"free, start × {factor}": free_run(problem, factor) for factor in (1, 10, 100)}
        for kind, outcomes in (runs | {"bounded": bounded_run(problem)}).items():
            if outcomes is not None:
                winners = [name for name, won in zip(SOLVERS, outcomes, strict=True) if won]
                solved.setdefault(kind, Counter()).update(["runs", *winners])
                if not outcomes[0]:
                    print(f"LMMM misses {problem.name} ({kind}); solved by: {winners or 'none'}")
    columns = ["runs", *SOLVERS]
    rows = [[kind, *(counts[name] for name in columns)] for kind, counts in solved.items()]
    print("\n" + table(["", *columns], rows))


if __name__ == "__main__":
    main()
