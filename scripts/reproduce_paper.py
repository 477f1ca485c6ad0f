"""Rebuild the paper's Tables 2 and 3 and its Figures 1 to 5."""

import argparse
import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from baselines import BASELINES, Oracle, projected_gradient
from networks import build
from problems import NMF, SENSING, AuthorsDraws, Case, Draws, Instance
from report import hardware, table
from torch_lmmm import LMMM

TOL = 1e-5
PROPOSED = {"Proposed": "apg", "Proposed-NA": "pg"}
METHODS = [*PROPOSED, *BASELINES]


@dataclass
class Run:
    curve: list[tuple[float, float]] = field(default_factory=list)  # Seconds and loss.
    stationarity: float = math.inf
    counts: tuple[float, ...] = ()  # Iterations, evaluations and products.

    @property
    def rank(self) -> tuple[bool, float]:
        """Solved runs by their time, then the others by their loss."""
        failed = not self.stationarity <= TOL
        return failed, self.curve[-1][failed]


def proposed(oracle: Oracle, instance: Instance, solver: str, **options: float) -> Iterator[Tensor]:
    optimizer = LMMM.paper(
        instance.parameters, projection=instance.projection, solver=solver, **options
    )
    while True:
        optimizer.step(instance.closure)
        oracle.evaluations += optimizer.last_step.evaluations
        oracle.products += optimizer.last_step.jvps + optimizer.last_step.vjps
        yield oracle.layout.read()


@torch.no_grad()
def run(method: str, instance: Instance, max_time: float) -> Run:
    """Iterate to the tolerance or the time limit. Measuring the iterates is not timed."""
    oracle = Oracle(instance)
    if method in PROPOSED:
        points = proposed(oracle, instance, PROPOSED[method])
    else:
        points = BASELINES[method](oracle)
    result, spent = Run([(0.0, 0.5 * float(instance.closure().square().sum()))]), 0.0
    while spent < max_time and result.stationarity > TOL:
        started = time.perf_counter()
        x = next(points)
        spent += time.perf_counter() - started
        exact = x.dtype == torch.float64  # The tables' measure means nothing in float32.
        result.stationarity = oracle.stationarity(x) if exact else math.inf
        oracle.layout.write(x)
        result.curve.append((spent, 0.5 * float(instance.closure().square().sum())))
    result.counts = len(result.curve) - 1, oracle.evaluations, oracle.products
    return result


def summary(runs: list[Run]) -> list[str]:
    seconds, loss = np.mean([run.curve[-1] for run in runs], 0)
    stationarity = np.mean([run.stationarity for run in runs])
    counts = [f"{count:.1f}" for count in np.mean([run.counts for run in runs], 0)]
    solved = np.mean([not run.rank[0] for run in runs])
    return [f"{loss:.1e}", f"{stationarity:.1e}", f"{seconds:.2f}", *counts, f"{solved:.0%}"]


def compare(cases: list[Case], args: argparse.Namespace, number: int) -> None:
    """A table, and the figure of the same number: each method's worst run above its best."""
    figure, text = Figure(figsize=(14, 12), layout="constrained"), f"{hardware()}\n"
    panels = figure.subplots(4, 3)
    header = ["method", "objective", "GM norm", "seconds", "iterations", "F", "products", "solved"]
    for index, case in enumerate(tqdm(cases, desc=f"Table {number}")):
        rows = []
        for method in args.methods:
            instances = (case.make(args.draws(seed)) for seed in range(args.instances))
            runs = sorted((run(method, i, args.max_time) for i in instances), key=lambda r: r.rank)
            rows.append([method, *summary(runs)])
            for offset, (kind, shown) in enumerate({"worst": runs[-1], "best": runs[0]}.items()):
                axes = panels[index // 3 * 2 + offset, index % 3]
                axes.semilogy(*zip(*shown.curve, strict=True), label=method)
                axes.set(title=f"{case.name}: {kind}", xlabel="seconds", ylabel="½‖F‖²")
        published = [case.iterations, "", case.products, f"{case.success:.0%}"]
        rows.append(["Proposed, as published", "", "", "", *published])
        text += f"\n### {case.name}\n\n{table(header, rows)}"
    panels[0, 0].legend()
    figure.savefig(args.out / f"figure_{number}.png", dpi=80)
    (args.out / f"table_{number}.md").write_text(text, encoding="utf-8")


@torch.no_grad()
def figure_1(args: argparse.Namespace) -> None:
    def instance() -> Instance:
        p = torch.tensor([-1.0, 1.0], dtype=torch.float64, requires_grad=True)
        return Instance(
            [p], lambda: 2**0.5 * torch.stack([p[0] - 1, 10 * (p[1] - p[0] ** 2)]), None
        )

    figure, ours = Figure(figsize=(7, 5)), instance()
    axes = figure.subplots()
    x, y = np.meshgrid(np.linspace(-1.3, 1.3, 200), np.linspace(-0.4, 1.3, 200))
    axes.contour(x, y, np.log((x - 1) ** 2 + 100 * (y - x**2) ** 2), 15, colors="0.85")
    exact = {"inner_tolerance": 1e-6, "max_inner_iterations": math.inf}
    for name, points, count in (
        ("gradient descent", projected_gradient(Oracle(instance())), 1000),
        ("LM", proposed(Oracle(ours), ours, "apg", **exact), 20),
    ):
        path = [[-1, 1]] + [next(points).tolist() for _ in range(count)]
        axes.plot(*zip(*path, strict=True), ".-", label=f"{name}, {count} iterations")
    axes.legend()
    figure.savefig(args.out / "figure_1.png", dpi=100)


@torch.no_grad()
def trf(instance: Instance, max_time: float) -> tuple[float, float]:
    """Seconds and loss of SciPy's TRF on an NMF instance, given the sparse Jacobian."""
    oracle, (left, right) = Oracle(instance), instance.parameters
    rows, columns = instance.closure().nonzero().T
    rank, started, losses = left.shape[1], time.perf_counter(), []
    entries = torch.cat([rows[:, None], len(left) + columns[:, None]], 1)[..., None]
    entries = (entries * rank + torch.arange(rank)).flatten().numpy()
    starts = np.arange(len(rows) + 1) * 2 * rank

    def residual(x: np.ndarray) -> np.ndarray:
        losses.append(oracle.loss(torch.from_numpy(x)))
        if time.perf_counter() - started > max_time:
            raise TimeoutError
        return instance.closure()[rows, columns].numpy()

    def jacobian(x: np.ndarray) -> scipy.sparse.csr_matrix:
        oracle.layout.write(torch.from_numpy(x))
        values = torch.cat([right[columns], left[rows]], 1).flatten().numpy()
        return scipy.sparse.csr_matrix((values, entries, starts), (len(rows), len(x)))

    with contextlib.suppress(TimeoutError):
        scipy.optimize.least_squares(
            residual, oracle.start.numpy(), jacobian, (0, np.inf), gtol=TOL
        )
    return time.perf_counter() - started, min(losses)


def figure_4(args: argparse.Namespace) -> None:
    figure = Figure(figsize=(14, 7), layout="constrained")
    for case, axes in zip(tqdm(NMF, desc="Figure 4"), figure.subplots(2, 3).flat, strict=True):
        ends = [trf(case.make(args.draws(seed)), args.max_time) for seed in range(args.instances)]
        axes.semilogy(*zip(*ends, strict=True), "o")
        axes.set(title=f"TRF: {case.name}", xlabel="seconds", ylabel="½‖F‖²")
    figure.savefig(args.out / "figure_4.png", dpi=80)


def figure_5(args: argparse.Namespace) -> None:
    figure = Figure(figsize=(7, 5))
    axes = figure.subplots(subplot_kw={"xlabel": "seconds", "ylabel": "½‖F‖²"})
    for method in tqdm([name for name in args.methods if name != "GGO"], desc="Figure 5"):
        task = build("unconstrained", seed=0, samples=args.images)
        instance = Instance(list(task.model.parameters()), task.residual, None)
        axes.semilogy(
            *zip(*run(method, instance, 3 * args.max_time).curve, strict=True), label=method
        )
    axes.legend()
    figure.savefig(args.out / "figure_5.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/paper"))
    parser.add_argument("--instances", type=int, default=10)
    parser.add_argument("--max-time", type=float, default=10, help="seconds per run")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--tables-only", action="store_true", help="skip Figures 1, 4 and 5")
    parser.add_argument("--authors", action="store_true", help="their very instances; needs JAX")
    parser.add_argument("--quick", action="store_true", help="a brief run that checks the script")
    args = parser.parse_args()
    args.draws, args.images = AuthorsDraws if args.authors else Draws, 1000
    if args.quick:
        args.instances, args.max_time, args.images = 1, 0.03, 20
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    compare(SENSING, args, 2)
    compare(NMF, args, 3)
    for draw in () if args.tables_only else (figure_1, figure_4, figure_5):
        draw(args)
    print(f"wrote {args.out}")


if __name__ == "__main__":
    main()
