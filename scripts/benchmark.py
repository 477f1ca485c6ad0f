"""LMMM with its defaults beside what users run today. Prints Markdown, and writes the plots."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn
from torchvision.datasets import MNIST

import resources
from networks import (
    FIRST_SEED,
    NETWORKS,
    Curve,
    best_by,
    build,
    curve_of,
    mnist,
    perceptron,
    run_adam,
    run_batches,
    run_lmmm,
    time_to,
)
from peers import lbfgsb, torch_lm
from problems import NMF, SENSING, Case, Draws, Instance
from report import hardware, table
from torch_lmmm import LMMM

TOL = 1e-5


def seeds(args: argparse.Namespace) -> range:
    return range(FIRST_SEED, FIRST_SEED + args.seeds)


def listed(values: list[float], form: str = ",.0f") -> str:
    return " / ".join(format(value, form) for value in values)


def plot(panels: dict[str, list[tuple[Curve, Curve]]], path: Path, ylabel: str = "½‖F‖²") -> None:
    figure = Figure(figsize=(3.4 * len(panels), 3.2), layout="constrained")
    for axes, (title, pairs) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for pair in pairs:
            for curve, color in zip(pair, ("tab:blue", "tab:orange"), strict=True):
                axes.semilogy(*zip(*curve, strict=True), color=color, linewidth=1)
        axes.set(title=title, xlabel="seconds", ylabel=ylabel)
        axes.set_ylim(top=min(axes.get_ylim()[1], 4e4))
    figure.axes[0].legend(["LMMM", "Adam, best rate"])
    figure.savefig(path, dpi=90)


def race(times: dict[str, float], args: argparse.Namespace, picture: str) -> str:
    """Full-batch LMMM against Adam with batches of 100, at each seed's best rate."""
    rows, panels = [], {}
    for name, seconds in times.items():
        if name not in args.networks:
            continue
        seconds *= args.time_factor
        mark, figures = 20 * args.time_factor if name == "unconstrained" else seconds, []
        for seed in seeds(args):
            grid = NETWORKS[name][2]
            tasks = [build(name, seed, args.images) for _ in range(1 + len(grid))]
            ours = run_lmmm(tasks[0], mark)
            rivals = [run_adam(t, rate, seconds) for t, rate in zip(tasks[1:], grid, strict=True)]
            best = min(range(len(grid)), key=lambda k, rivals=rivals: best_by(rivals[k], np.inf))
            panels.setdefault(name, []).append((ours, rivals[best]))
            losses = best_by(ours, mark), min(best_by(curve, 1.001 * mark) for curve in rivals)
            reached = time_to(ours, best_by(rivals[best], np.inf))
            held_out = tasks[0].loss(tasks[0].held_out), tasks[1 + best].loss(tasks[0].held_out)
            figures.append((*losses, reached, *held_out, grid[best]))
        ours, adam, reached, ours_held, adam_held, rates = zip(*figures, strict=True)
        ratios = listed([a / b for a, b in zip(ours, adam, strict=True)], ".2f")
        rows.append(
            [name, f"{mark:g} s", listed(ours), listed(adam), ratios]
            + [f"{listed(reached, '.1f')} s for its {seconds:g}", listed(rates, "g")]
            + [f"{np.mean(ours_held):,.0f} / {np.mean(adam_held):,.0f}"]
        )
    if panels:
        plot(panels, args.out / picture)
    header = ["network", "at", "LMMM", "Adam", "ratio", "time to Adam's last loss", "Adam's rate"]
    return table([*header, "held out: LMMM / Adam"], rows)


def autoencoder(args: argparse.Namespace) -> str:
    return race(
        dict.fromkeys(list(NETWORKS)[:4], 23) | {"unconstrained": 30}, args, "autoencoder.png"
    )


def other_networks(args: argparse.Namespace) -> str:
    return race(dict.fromkeys(list(NETWORKS)[4:], 8), args, "other_networks.png")


def minibatches(args: argparse.Namespace) -> str:
    """Held-out loss. Adam is credited with its best rate and its best moment."""
    # The network, its images, how many of them it trains on, and the moments to compare.
    cases = {
        "MNIST": ("unconstrained", mnist(), 4 * args.images, [20]),
        "MNIST, decoder weights ≥ 0": ("decoder weights ≥ 0", mnist(), 4 * args.images, [20]),
    }
    if args.fashion:
        images = MNIST(args.fashion).data.flatten(1) / 255  # With no fallback to real MNIST.
        cases["Fashion-MNIST"] = "unconstrained", images, len(images) - 1000, [40, 80]
    rows, panels, rates = [], {}, (0.001, 0.003, 0.01, 0.02)
    for name, (network, images, samples, marks) in cases.items():
        marks, runs = [mark * args.time_factor for mark in marks], []
        for seed in seeds(args):
            task, *others = (build(network, seed, samples, images) for _ in range(1 + len(rates)))
            optimizer = task.optimizer()

            def step(x: torch.Tensor, optimizer: LMMM = optimizer, model: nn.Module = task.model):
                optimizer.step(lambda: model(x) - x)

            ours = run_batches(task, step, 500, marks[-1], task.held_out)
            rivals = [run_adam(t, r, marks[-1], True) for t, r in zip(others, rates, strict=True)]
            runs.append((ours, dict(zip(rates, rivals, strict=True))))
        for mark in marks:
            ends = [next(loss for time, loss in ours if time >= mark) for ours, _ in runs]
            best = [
                min((best_by(curve, 1.01 * mark), rate) for rate, curve in rivals.items())
                for _, rivals in runs
            ]
            adam, best_rates = zip(*best, strict=True)
            rows.append(
                [f"{name}, {samples:,} images", f"{mark:g} s", listed(ends), listed(adam)]
                + [listed(best_rates, "g")]
            )
        panels[name] = [(o, rivals[r]) for (o, rivals), r in zip(runs, best_rates, strict=True)]
    plot(panels, args.out / "minibatches.png", "held-out ½‖F‖²")
    header = ["data", "time", "LMMM, batches of 500", "Adam, batches of 100", "Adam's rate"]
    return table(header, rows)


def to_tolerance(
    cases: list[Case], peers: dict[str, Callable[[Instance, float], bool]], args: argparse.Namespace
) -> str:
    """Geometric mean times on one thread. A run that fails counts with the time limit."""
    limit, count, rows, gains = 5 * args.time_factor, 1 if args.quick else 10, [], []
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    solvers = {"LMMM": lambda instance, limit: solve(LMMM, instance, limit)} | peers
    for solver in solvers.values():
        solver(cases[0].make(Draws(0)), limit)  # Imports and first calls, for all alike.
    for case in cases:
        runs: dict[str, list[tuple[bool, float]]] = {name: [] for name in solvers}
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            for name, solver in solvers.items():
                instance, started = case.make(Draws(seed)), time.perf_counter()
                solved = solver(instance, limit)
                runs[name].append((solved, time.perf_counter() - started if solved else limit))
        means = {name: np.exp(np.mean([np.log(t) for _, t in runs[name]])) for name in runs}
        best = min(peers, key=means.get)
        gains.append(means[best] / means["LMMM"])
        counts = [sum(solved for solved, _ in runs[name]) for name in runs]
        times = [f"{1000 * means[name]:.0f} ms" for name in ("LMMM", best)]
        rows.append(
            [case.name, *times, best, f"{gains[-1]:.2f}", f"{counts[0]} / {max(counts[1:])}"]
        )
    torch.set_num_threads(threads)
    rows.append(["geometric mean", "", "", "", f"**{np.exp(np.mean(np.log(gains))):.2f}**", ""])
    return table(["case", "LMMM", "peer", "peer's setting", "speed-up", f"solved of {count}"], rows)


def solve(make: Callable[..., LMMM], instance: Instance, limit: float) -> bool:
    optimizer = make(instance.parameters, projection=instance.projection)
    return optimizer.minimize(instance.closure, tol=TOL, max_time=limit).success


def nmf(args: argparse.Namespace) -> str:
    peers = {
        f"L-BFGS-B, memory {m}": lambda i, limit, m=m: lbfgsb(i, TOL, limit, m) for m in (3, 5, 10)
    }
    return to_tolerance(NMF, peers, args)


def sensing(args: argparse.Namespace) -> str:
    return to_tolerance(
        SENSING, {"`LMMM.paper`": lambda i, limit: solve(LMMM.paper, i, limit)}, args
    )


def small_network(args: argparse.Namespace) -> str:
    """A 1-20-20-1 tanh network on 2000 points of sinc(10x), against torch-levenberg-marquardt."""
    x = torch.linspace(-1, 1, 2000)[:, None]
    y, seconds, rows = torch.sinc(10 * x), 12 * args.time_factor, []

    def network(seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return nn.Sequential(*perceptron([1, 20, 20, 1], nn.Tanh))

    for seed in seeds(args):
        model, started = network(seed), time.perf_counter()
        result = LMMM(model.parameters()).minimize(lambda m=model: m(x) - y, max_time=seconds / 3)
        ours = curve_of(result, time.perf_counter() - started)
        peers = {m: torch_lm(network(seed), x, y, seconds, m) for m in ("qr", "cholesky", "solve")}
        best = min(peers, key=lambda m, peers=peers: best_by(peers[m], np.inf))
        goal = best_by(peers[best], np.inf)
        errors = [f"{2 * loss / len(x):.1e}" for loss in (best_by(ours, seconds / 3), goal)]
        rows.append([seed, *errors, best, f"{time_to(ours, goal):.1f} s"])
    header = [f"LMMM's MSE at {seconds / 3:g} s", f"peer's at {seconds:g} s", "peer's solver"]
    return table(["seed", *header, "time to the peer's loss"], rows)


SECTIONS = {
    section.__name__: section
    for section in (autoencoder, other_networks, nmf, sensing, small_network, minibatches)
    + (resources.memory, resources.profile, resources.ranks)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("out/benchmark"))
    parser.add_argument("--fashion", type=Path, help="a folder with Fashion-MNIST in MNIST/raw")
    parser.add_argument("--quick", action="store_true", help="a brief run that checks the script")
    args = parser.parse_args()
    args.time_factor, args.images = (0.002, 50) if args.quick else (1.0, 1000)
    args.seeds = 1 if args.quick else args.seeds
    args.out.mkdir(parents=True, exist_ok=True)
    torch.optim.Adam([torch.zeros(1)])  # The first optimizer of any kind pays for torch's imports.
    print(f"{hardware()}, {torch.get_num_threads()} threads")
    for name in args.only:
        print(f"\n## {name}\n\n{SECTIONS[name](args)}", flush=True)


if __name__ == "__main__":
    main()
