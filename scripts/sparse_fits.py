"""Compares `l1_penalty` with scikit-learn, and on a network with tuned proximal Adam."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from sklearn import decomposition, linear_model
from threadpoolctl import threadpool_limits
from torch import Tensor

from report import hardware, table
from suite.example import bundled_images, run_batches
from suite.loops import lmmm_step, without_denormals
from suite.problem import Problem, Rows
from suite.training_tasks import mlp
from torch_lmmm import LMMM, GroupLasso, L2Ball, NonNegative, losses

SEEDS, BATCH, SECONDS = (100, 101, 102), 128, 6
PENALTIES = {"L1": 3e-4, "group lasso": 2e-3}  # For the mean loss.
HELD = "0.weight", "2.weight"
RATES = 0.002, 0.005, 0.01, 0.02, 0.05


def timed(run: Callable[[], object]) -> tuple[float, object]:
    started, result = time.process_time(), run()
    return time.process_time() - started, result


def regression(name: str, seed: int) -> list[float]:
    """Both times, the largest difference, and the number of zeros that differ."""
    torch.manual_seed(seed)
    rows, columns = (100, 500) if name == "lasso" else (500, 100)
    matrix = torch.randn(rows, columns).double() + 0.5 * torch.randn(rows, 1)
    y = matrix[:, :10] @ torch.randn(10).double() + 0.3 * torch.randn(rows)
    x, l2 = torch.zeros(columns, dtype=torch.float64, requires_grad=True), 10 * ("net" in name)
    tight = {"fit_intercept": False, "tol": 1e-10, "max_iter": 10**5, "random_state": 0}
    peer = linear_model.ElasticNet((10 + l2) / rows, l1_ratio=10 / (10 + l2), **tight)
    loss = torch.sub
    if "logistic" in name:
        y, loss = torch.bernoulli(y.sigmoid()), losses.binary_cross_entropy
        peer = linear_model.LogisticRegression(C=0.1, l1_ratio=1, solver="saga", **tight)
    optimizer = LMMM([x], l1_penalty=10, l2_penalty=l2)
    ours = timed(lambda: optimizer.minimize(lambda: loss(matrix @ x, y)))[0]
    theirs = timed(lambda: peer.fit(matrix.numpy(), y.numpy()))[0]
    found, expected = x.detach().numpy(), peer.coef_.ravel()
    return [ours, theirs, np.abs(found - expected).max(), ((found == 0) != (expected == 0)).sum()]


def factorisation(name: str, seed: int) -> list[float]:
    """LMMM's time to within 0.2% of the peer's objective, and the peer's time. 20 s is a miss."""
    torch.manual_seed(seed)
    data, rank, c = bundled_images()[torch.randperm(5000)[:2000]], 30, float(name != "plain NMF")
    size = (data.mean() / rank).sqrt()
    w, h = size * torch.randn(2000, rank).abs(), size * torch.randn(rank, 784).abs()
    if "NMF" in name:
        weights = {"alpha_W": c / 784, "alpha_H": c / 2000, "l1_ratio": 1}
        peer = decomposition.NMF(rank, init="custom", tol=0, max_iter=200, **weights)
        starts = {"W": w.numpy().copy(), "H": h.numpy().copy()}
        theirs, codes = timed(lambda: peer.fit_transform(data.numpy(), **starts))
        options = {"projection": NonNegative(), "l1_penalty": c}
        parts, penalty = peer.components_, c * (codes.sum() + peer.components_.sum())
    else:
        h /= h.norm(dim=1, keepdim=True)
        starts = {"code_init": w.numpy().copy(), "dict_init": h.numpy().copy(), "random_state": 0}
        theirs, (codes, parts, _) = timed(
            lambda: decomposition.dict_learning(
                data.numpy(), rank, alpha=c, method="cd", max_iter=40, **starts
            )
        )
        options = {"projection": {"h": L2Ball(1, dim=1)}, "l1_penalty": {"w": c}}
        penalty = c * np.abs(codes).sum()
    goal = 1.002 * (0.5 * np.square(codes @ parts - data.numpy()).sum() + penalty)
    optimizer = LMMM([("w", w.requires_grad_()), ("h", h.requires_grad_())], **options)
    limits = {"max_time": 20, "callback": lambda record: record.loss <= goal}
    ours, result = timed(lambda: optimizer.minimize(lambda: w @ h - data, **limits))
    return [ours, theirs, result.loss > goal, (w == 0).float().mean().item()]


def lengths(job: str, weight: Tensor) -> Tensor:
    return weight.abs() if job == "L1" else weight.norm(dim=0)


def proximal_adam(job: str, problem: Problem, rate: float) -> Callable[[Rows, float], None]:
    """The proximal map is in Adam's metric, which for a group is a mean over its entries."""
    adam = torch.optim.Adam(problem.model.parameters(), fused=True)

    def step(rows: Rows, progress: float) -> None:
        (problem.loss(rows) / BATCH).backward()
        adam.param_groups[0]["lr"] = lr = rate * problem.schedule(progress)
        adam.step()
        adam.zero_grad()
        for weight in map(problem.model.get_parameter, HELD):
            state = adam.state[weight]
            squares = state["exp_avg_sq"] if job == "L1" else state["exp_avg_sq"].mean(0)
            limit = lr * PENALTIES[job] / ((squares / (1 - 0.999 ** state["step"])).sqrt() + 1e-8)
            if job == "L1":
                weight.data -= weight.data.clamp(-limit, limit)
            else:
                weight.data *= (1 - limit / lengths(job, weight.data).clamp(min=1e-30)).relu()

    return step


def train(job: str, rate: float | None, seed: int, folder: Path) -> list[float]:
    """The objective, the held-out loss and the share of zeros. Without a rate, it is LMMM's run."""
    torch.manual_seed(seed)
    problem, c = mlp(folder), PENALTIES[job]
    penalty = dict.fromkeys(HELD, BATCH * c if job == "L1" else GroupLasso(BATCH * c, dim=0))
    if rate:
        step = proximal_adam(job, problem, rate)
    else:
        step = lmmm_step(problem, True, False, l1_penalty=penalty)
    with without_denormals():
        list(run_batches(step, problem.samples, BATCH, SECONDS, time.process_time))
    with torch.no_grad():
        weights = [problem.model.get_parameter(name) for name in HELD]
        value = problem.loss() / problem.samples + c * sum(lengths(job, w).sum() for w in weights)
        zeros = torch.cat([w.flatten() == 0 for w in weights]).float().mean()
    return [value.item(), problem.error(), zeros.item()]


def over_seeds(run: Callable[[int], list[float]]) -> list[float]:
    return [statistics.fmean(column) for column in zip(*map(run, SEEDS), strict=True)]


def network_rows(job: str, folder: Path) -> list[list[str]]:
    best, rows = min(RATES, key=lambda rate: train(job, rate, 0, folder)[0]), []
    for name, rate in ("LMMM", None), (f"proximal Adam at {best:g}", best):
        value, error, zeros = over_seeds(lambda seed, rate=rate: train(job, rate, seed, folder))
        rows.append([job, name, f"{value:.3f}", f"{error:.3f}", f"{zeros:.0%}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fashion", type=Path, metavar="DIR", help="adds the network")
    args = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.filterwarnings("ignore", module="sklearn")  # Its sweeps are limited on purpose.
    print(f"{hardware()}\n")
    regression("lasso", 0)  # The first step imports more of torch.
    rows = []
    for name in "lasso", "elastic net", "logistic lasso":
        ours, theirs, *gaps = zip(*(regression(name, seed) for seed in SEEDS), strict=True)
        times = (f"{1000 * statistics.fmean(part):.0f} ms" for part in (ours, theirs))
        rows.append([name, *times, f"{max(gaps[0]):.0e}", sum(gaps[1])])
    print(table(["fit", "LMMM", "scikit-learn", "largest difference", "other zeros"], rows))
    rows = []
    for name in "plain NMF", "sparse NMF", "sparse codes":
        ours, theirs, missed, zeros = over_seeds(lambda seed, name=name: factorisation(name, seed))
        rows.append([name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{missed:.0%}", f"{zeros:.0%}"])
    print(table(["factors", "LMMM", "scikit-learn", "runs that miss", "zeros in W"], rows))
    if args.fashion:
        rows = [row for job in PENALTIES for row in network_rows(job, args.fashion)]
        print(table(["penalty", "optimizer", "objective", "held-out loss", "zeros"], rows))


if __name__ == "__main__":
    main()
