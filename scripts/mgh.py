"""The Moré–Garbow–Hillstrom problems, with and without bounds, beside SciPy's trf.

A free run is solved if it reaches a published minimum. Runs start at the standard point times 1, 10
and 100. For the bounded runs, every other parameter gets a bound halfway between the start and the
free solution; such a run is solved if no solver in the table finds a lower loss.
"""

import argparse
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from mgh_problems import PROBLEMS, Problem
from nist import lmmm, scipy_trf
from report import table
from torch_lmmm import Box


@dataclass(frozen=True)
class Run:
    problem: Problem
    kind: str
    start: Tensor
    bounds: tuple[Tensor, Tensor] | None = None


def _lmmm(run: Run) -> tuple[Tensor, int]:
    return lmmm(run.problem.residual, run.start, Box(*run.bounds) if run.bounds else None)


def _scipy(run: Run, tuned: bool) -> tuple[Tensor, int]:
    bounds = [bound.numpy() for bound in run.bounds] if run.bounds else (-math.inf, math.inf)
    return scipy_trf(run.problem.residual, run.start, tuned, bounds=bounds)


OURS, TUNED_SCIPY = "LMMM, defaults", "SciPy trf, tuned"
SOLVERS = {
    OURS: _lmmm,
    "SciPy trf, defaults": lambda run: _scipy(run, tuned=False),
    TUNED_SCIPY: lambda run: _scipy(run, tuned=True),
}


def runs_of(problem: Problem) -> Iterator[Run]:
    """The free runs whose start does not overflow, and then the bounded one."""
    start = problem.start
    for factor in (1, 10, 100):
        far = factor * (start if start.any() or factor == 1 else start + 1)
        if problem.residual(far).square().sum().isfinite():
            yield Run(problem, f"free, start × {factor}", far)
    solution, _ = scipy_trf(problem.residual, start, tuned=True)
    middle, chosen = (start + solution) / 2, torch.arange(len(start)) % 2 == 0
    lower = torch.where(chosen & (solution < start), middle, -math.inf)
    upper = torch.where(chosen & (solution > start), middle, math.inf)
    yield Run(problem, "bounded", start, (lower, upper))


def attempt(run: Run, solvers: Iterable[str]) -> dict[str, tuple[bool, int]]:
    """Whether each solver solves the run, and its steps. Tuned SciPy always judges bounded runs."""
    names = dict.fromkeys([*solvers, TUNED_SCIPY] if run.bounds else solvers)
    answers = {name: SOLVERS[name](run) for name in names}
    squares = {name: float(run.problem.residual(answers[name][0]).square().sum()) for name in names}
    minimum = min(squares.values()) if run.bounds else max(run.problem.minima)
    goal = minimum * (1 + 1e-5) + 1e-14
    return {name: (squares[name] <= goal, answers[name][1]) for name in solvers}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    solved: dict[str, Counter] = {}
    for problem in PROBLEMS:
        for run in runs_of(problem):
            winners = [name for name, (won, _) in attempt(run, SOLVERS).items() if won]
            solved.setdefault(run.kind, Counter()).update(["runs", *winners])
            if OURS not in winners:
                print(f"LMMM misses {problem.name} ({run.kind}); solved by: {winners or 'none'}")
    columns = ["runs", *SOLVERS]
    rows = [[kind, *(counts[name] for name in columns)] for kind, counts in solved.items()]
    print("\n" + table(["", *columns], rows))


if __name__ == "__main__":
    main()
