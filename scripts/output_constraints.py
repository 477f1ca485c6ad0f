"""Compares constraints on outputs with SciPy's SLSQP, and on networks with tuned Cooper."""

import argparse
import itertools
import math
import statistics
import time
from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch

from output_problems import NETWORKS, SMALL, Problem
from report import hardware, table
from suite.ablations import RULES, without

SEEDS, SECONDS = (100, 101, 102), 5
# Adam's rate and the multipliers'. The penalty is ten times the latter.
SETTINGS = list(itertools.product((0.01, 0.03), (0.3, 3, 30, 300, 3000)))


def slsqp(problem: Problem) -> None:
    """With exact derivatives."""
    x, box, known = problem.parameters["x"], problem.sets["x"], {}

    def values(point: np.ndarray) -> list[torch.Tensor]:
        if point.tobytes() not in known:
            x.data = torch.tensor(point)
            objective, equal, below = problem.evaluate()
            known.clear()
            known[point.tobytes()] = [objective[None], equal, -below]
        return known[point.tobytes()]

    def functions(part: int) -> dict[str, Callable]:
        def jacobian(point: np.ndarray) -> np.ndarray:
            rows = (torch.autograd.grad(v, x, retain_graph=True)[0] for v in values(point)[part])
            return torch.stack([*rows]).numpy().squeeze(() if part else 0)

        return {"fun": lambda point: values(point)[part].detach().numpy(), "jac": jacobian}

    start = x.detach().numpy().copy()
    kinds = [(part, kind) for part, kind in ((1, "eq"), (2, "ineq")) if len(values(start)[part])]
    result = scipy.optimize.minimize(
        x0=start,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(box.lower.numpy(), box.upper.numpy()),
        constraints=[{"type": kind, **functions(part)} for part, kind in kinds],
        options={"ftol": 1e-12, "maxiter": 500},
        **functions(0),
    )
    x.data = torch.tensor(result.x)


def small_rows(unit: float) -> list[list[object]]:
    """A run has solved its problem if it is within 1e-6 of SLSQP's unscaled objective, or below."""
    solvers = {"LMMM": lambda p: p.optimizer().minimize(p.closure), "SLSQP": slsqp}
    rows = []
    for name, solve in solvers.items():
        solved, seconds, violations = 0, 0.0, []
        for small in SMALL.values():
            slsqp(reference := small.problem())
            problem, started = small.problem(unit), time.process_time()
            solve(problem)
            seconds += time.process_time() - started
            objective, violation = problem.measure()
            violations.append(violation / unit)
            is_low = objective <= (1 + 1e-6) * reference.measure()[0] + 1e-12
            solved += is_low and violations[-1] < 1e-7
        figures = f"{max(violations):.0e}", f"{1000 * seconds / len(SMALL):.0f} ms"
        rows.append([f"{unit:g}", name, f"{solved} of {len(SMALL)}", *figures])
    return rows


def descent_ascent(problem: Problem, seconds: float, lr: float, rate: float) -> None:
    """Cooper's augmented Lagrangian, with Adam on a cosine schedule."""
    import cooper

    class Task(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self) -> cooper.CMPState:
            objective, *rows = problem.evaluate()
            states = {getattr(self, f"rows{k}"): cooper.ConstraintState(rows[k]) for k in used}
            return cooper.CMPState(objective, states)

    task, rows = Task(), problem.evaluate()[1:]
    kinds = cooper.ConstraintType.EQUALITY, cooper.ConstraintType.INEQUALITY
    for k in (used := [k for k in (0, 1) if len(rows[k])]):
        constraint = cooper.Constraint(
            kinds[k],
            cooper.formulations.AugmentedLagrangian,
            cooper.multipliers.DenseMultiplier(len(rows[k]), dtype=rows[k].dtype),
            cooper.penalty_coefficients.DensePenaltyCoefficient(rows[k].new_tensor(10 * rate)),
        )
        setattr(task, f"rows{k}", constraint)
    primal = torch.optim.Adam(problem.parameters.values(), fused=True)
    dual = torch.optim.SGD(task.dual_parameters(), rate, maximize=True)
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(task, primal, dual)
    started = time.process_time()
    while (progress := (time.process_time() - started) / seconds) < 1:
        primal.param_groups[0]["lr"] = lr * (1 + math.cos(math.pi * progress)) / 2
        optimizer.roll()
        for name, nearest in problem.sets.items():
            problem.parameters[name].data = nearest(problem.parameters[name].data)


def run(name: str, seed: int, seconds: float, setting: tuple | None = None) -> list[float]:
    """The objective, the violation, the held-out error and the time. LMMM has no setting."""
    torch.manual_seed(seed)
    problem, started = NETWORKS[name](), time.process_time()
    if setting:
        descent_ascent(problem, seconds, *setting)
    else:
        problem.optimizer().minimize(problem.closure, max_time=seconds)
    spent = time.process_time() - started
    return [*problem.measure(), problem.held_out().square().mean().sqrt().item(), spent]


def tuned(name: str) -> tuple[float, float]:
    """The least violation among the settings whose objective is within 20% of the best.

    A setting can get below LMMM's objective by ignoring the constraints, so that is the floor.
    """
    found = {setting: run(name, 0, SECONDS, setting) for setting in SETTINGS}
    lowest = min(figures[0] for figures in found.values() if math.isfinite(figures[0]))
    lowest = max(lowest, run(name, 0, SECONDS)[0])
    return min((s for s in SETTINGS if found[s][0] <= 1.2 * lowest), key=lambda s: found[s][1])


def cells(runs: list[list[float]]) -> list[str]:
    objective, violation, error, _ = map(statistics.fmean, zip(*runs, strict=True))
    return [f"{objective:.5g}", f"{violation:.0e}", f"{error:.3g}"]


def network_rows(name: str, with_peers: bool) -> list[list[str]]:
    """Cooper gets the time that LMMM took, or all of the budget if that is more."""
    ours = [run(name, seed, SECONDS) for seed in SEEDS]
    rows = [[name, "LMMM", *cells(ours)]]
    if with_peers:
        setting, pairs = tuned(name), zip(SEEDS, ours, strict=True)
        theirs = [run(name, seed, max(SECONDS, own[3]), setting) for seed, own in pairs]
        rows.append(["", "Cooper at {:g} and {:g}".format(*setting), *cells(theirs)])
    return rows


def main() -> None:
    parser, parts = argparse.ArgumentParser(description=__doc__), ["small", *NETWORKS]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--without", nargs="+", choices=RULES, default=[], metavar="RULE")
    parser.add_argument("--no-peers", action="store_true", help="leaves Cooper out")
    args = parser.parse_args()
    torch.set_num_threads(1)
    print(f"{hardware()}\n")
    first = SMALL["6"].problem()
    first.optimizer().minimize(first.closure)  # The first step imports more of torch.
    with without(args.without):
        if "small" in args.only:
            rows = [row for unit in (1, 1e-4, 1e4) for row in small_rows(unit)]
            print(table(["unit", "solver", "solved", "largest violation", "mean time"], rows))
        names = (name for name in args.only if name != "small")
        rows = [row for name in names for row in network_rows(name, not args.no_peers)]
        print(table(["problem", "optimizer", "objective", "violation", "held-out error"], rows))


if __name__ == "__main__":
    main()
