"""Workloads made of many small problems, each solved to the end."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean, geometric_mean

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import mgh
import nist
from mgh_problems import PROBLEMS
from problems import Case, Draws, Instance
from suite.outcome import Entry, Outcome, number
from suite.plan import TUNING_SEED, Plan
from torch_lmmm import LMMM

TOLERANCE = 1e-5  # On the norm of the gradient mapping, as in the paper.
TIME_LIMIT = 5.0
INSTANCES = {"full": 4, "quick": 2, "smoke": 1}  # Of each case, for each seed.

Solver = Callable[[Instance, float], bool]  # Whether it meets the tolerance within the seconds.


@dataclass(frozen=True)
class Collection:
    name: str
    run: Callable[[int, Plan], Outcome]
    is_seeded: bool = True
    needs: str | None = None  # The flag that names its data.

    is_quick = True


def lmmm(instance: Instance, max_time: float, make: Callable[..., LMMM] = LMMM) -> bool:
    optimizer = make(instance.parameters, projection=instance.projection)
    return optimizer.minimize(instance.closure, tol=TOLERANCE, max_time=max_time).success


def lbfgsb(instance: Instance, max_time: float, memory: int) -> bool:
    """Minimise over x ≥ 0 with the closure's torch gradient. True if it converges in time."""
    parameters, deadline = instance.parameters, time.perf_counter() + max_time
    sizes = [parameter.numel() for parameter in parameters]
    stationarity = np.inf

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal stationarity
        for parameter, part in zip(parameters, torch.from_numpy(x).split(sizes), strict=True):
            parameter.data = part.view(parameter.shape)
        residual = instance.closure()
        value = residual.detach().view(-1)
        parts = torch.autograd.grad(residual, parameters, residual.detach())
        gradient = torch.cat([part.reshape(-1) for part in parts]).numpy()
        stationarity = np.linalg.norm(gradient[(x > 0) | (gradient < 0)])
        return 0.5 * float(value.dot(value)), gradient

    def stop_if_done(_: np.ndarray) -> None:
        if stationarity <= TOLERANCE or time.perf_counter() > deadline:
            raise StopIteration

    scipy.optimize.minimize(
        evaluate,
        torch.cat([parameter.detach().flatten() for parameter in parameters]).numpy(),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0, np.inf),
        callback=stop_if_done,
        options={"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9},
    )
    return bool(stationarity <= TOLERANCE)


LBFGSB = {f"memory {size}": functools.partial(lbfgsb, memory=size) for size in (3, 5, 10)}
AS_PUBLISHED = {"": functools.partial(lmmm, make=LMMM.paper)}


def _solve_case(solver: Solver, case: Case, seed: int, plan: Plan) -> tuple[float, int]:
    """The geometric mean of the seconds, with the limit for a failure, and the count solved."""
    times, solved, count, limit = [], 0, INSTANCES[plan.mode], plan.limit(TIME_LIMIT)
    for index in range(count):
        instance, started = case.make(Draws(10 * seed + index)), plan.clock()
        success = solver(instance, limit)
        times.append(plan.clock() - started if success else limit)
        solved += success
    return geometric_mean(times), solved


def to_tolerance(
    cases: list[Case], peer: str, settings: dict[str, Solver], seed: int, plan: Plan
) -> Outcome:
    """The paper's cases. The peer is credited with its best setting for each case."""

    def entry(name: str, solvers: dict[str, Solver]) -> Entry:
        for solver in solvers.values():  # First calls pay for imports.
            solver(cases[0].make(Draws(TUNING_SEED)), plan.limit(TIME_LIMIT))
        runs = [
            min(_solve_case(solver, case, seed, plan) for solver in solvers.values())
            for case in cases
        ]
        times, solved = zip(*runs, strict=True)
        notes = [f"{sum(solved)} of {len(cases) * INSTANCES[plan.mode]} solved"]
        if plan.mode != "quick":
            notes.append("ms by case: " + " / ".join(f"{1000 * t:.0f}" for t in times))
        setting = f"each case's best of {', '.join(solvers)}" if len(solvers) > 1 else ""
        return Entry(name, geometric_mean(times), setting, tuple(notes))

    peers = [entry(peer, settings)] if plan.with_peers else []
    return Outcome("seconds to the tolerance", entry("LMMM", {"": lmmm}), peers)


def certified_fits(_: int, plan: Plan) -> Outcome:
    runs = nist.read_runs(plan.nist)[-2 if plan.is_smoke else 0 :]

    def entry(name: str, fit: Callable[..., tuple[Tensor, int]]) -> Entry:
        fit(runs[-1][0].residual, runs[-1][1])  # First calls pay for imports.
        started, digits, steps = plan.clock(), [], 0
        for data, start in runs:
            found, taken = fit(data.residual, start)
            digits.append(nist.digits(found, data.certified))
            steps += taken
        seconds = plan.clock() - started
        solved = sum(count > nist.ENOUGH_DIGITS for count in digits)
        notes = f"{solved} of {len(runs)} solved", f"{fmean(digits):.1f} digits"
        notes += (f"{steps:,} steps in {number(seconds)} s",)
        return Entry(name, seconds / solved if solved else np.inf, notes=notes)

    tuned = functools.partial(nist.scipy_trf, tuned=True)
    peers = [entry(mgh.TUNED_SCIPY, tuned)] if plan.with_peers else []
    return Outcome("seconds per solved fit", entry("LMMM", nist.lmmm), peers)


def certified_batches(_: int, plan: Plan) -> Outcome:
    sets = [data for data, _ in nist.read_runs(plan.nist)[-2 if plan.is_smoke else 0 :: 2]]
    started, runs = plan.clock(), [nist.batched(data) for data in sets]
    seconds, digits = plan.clock() - started, [count for found, _ in runs for count in found]
    steps = sum(steps for _, steps in runs)
    notes = f"{fmean(digits):.1f} digits", f"{steps:,} steps in {number(seconds)} s"
    solved = sum(count > nist.ENOUGH_DIGITS for count in digits)
    return Outcome(f"solved of {len(digits)}", Entry("LMMM", solved, notes=notes), [], True)


def mgh_problems(_: int, plan: Plan) -> Outcome:
    names = [mgh.OURS, mgh.TUNED_SCIPY] if plan.with_peers else [mgh.OURS]
    problems = PROBLEMS[:1] if plan.is_smoke else PROBLEMS
    attempts = [mgh.attempt(run, names) for problem in problems for run in mgh.runs_of(problem)]
    entries = []
    for name in names:
        solved, steps = map(sum, zip(*(attempt[name] for attempt in attempts), strict=True))
        entries.append(Entry(name, solved, notes=(f"{steps:,} steps",)))
    return Outcome(f"solved of {len(attempts)}", entries[0], entries[1:], higher_is_better=True)
