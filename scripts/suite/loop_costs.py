"""What the stochastic step costs beside Adam's, and what it gains in as many steps."""

import itertools
import time
from pathlib import Path

import torch

from report import table
from resources import in_new_processes, peak_megabytes
from suite import tuning
from suite.example import Step
from suite.loops import PEERS, lmmm_step, without_denormals
from suite.outcome import number
from suite.plan import FIRST_SEED, Plan
from suite.problem import Problem
from suite.workloads import WORKLOADS

_NO_DATA = "Skipped: pass --fashion with the folder of its data.\n"


def _start(name: str, method: str, plan: Plan) -> tuple[Problem, Step, tuple[torch.Tensor, ...]]:
    """`method` is "Adam", "grad" or one of LMMM's solvers. It also gives an epoch's batches."""
    loop, adam = WORKLOADS[f"loop-{name}"], PEERS[0]
    problem = loop.problem(FIRST_SEED, plan)
    batches = torch.randperm(problem.samples).split(loop.batch)
    if method == "Adam":
        setting = tuning.setting_for(plan.settings, loop.name, adam)
        return problem, adam.start(problem, **setting), batches
    options = {} if method == "grad" else {"solver": method}
    return problem, lmmm_step(problem, False, method != "grad", **options), batches


def _timed(step: Step, rows: torch.Tensor, progress: float) -> float:
    started = time.process_time()
    step(rows, progress)
    return time.process_time() - started


def _one_epoch(name: str, method: str, plan: Plan) -> str:
    (problem, step, batches), seconds, early = _start(name, method, plan), 0.0, ""
    for index, rows in enumerate(batches):
        seconds += _timed(step, rows, index / len(batches))
        if index + 1 in (50, 150):
            early += f"{number(problem.error())} / "
    return f"{early}{number(problem.error())} in {seconds:.1f} s"


def equal_epochs(plan: Plan) -> str:
    """The held-out loss after 50 and 150 steps, and after one epoch."""
    if not plan.fashion:
        return _NO_DATA
    methods, names = ["auto", "cg", "Adam"], ["sigmoid", "relu", "mlp", "cnn", "vae", "relu+nonneg"]
    with without_denormals():
        rows = [[name, *(_one_epoch(name, m, plan) for m in methods)] for name in names]
    return table(["loop", "LMMM", 'LMMM with solver="cg"', "Adam"], rows)


def _step_times(name: str, method: str, plan: Plan) -> list[float]:
    _, step, batches = _start(name, method, plan)
    count = 3 if plan.is_smoke else 40
    return [_timed(step, rows, 0.5) for rows in itertools.islice(itertools.cycle(batches), count)]


def _peak(name: str, method: str, fashion: Path, mode: str) -> float:
    plan = Plan(mode, fashion=fashion)
    _step_times("mlp", method, Plan("smoke", fashion=fashion))  # Pays for imports and the data.
    return peak_megabytes(lambda: _step_times(name, method, plan))


def first_steps_and_memory(plan: Plan) -> str:
    if not plan.fashion:
        return _NO_DATA
    rows = []
    for name in (
        ["mlp"] if plan.is_smoke else ["relu", "mlp", "cnn", "gpt", "lstm", "resnet", "big-cnn"]
    ):
        with without_denormals():
            ours, adams = (_step_times(name, method, plan) for method in ("auto", "Adam"))
        unit = sum(adams[1:]) / len(adams[1:])
        rows.append([name, f"{ours[0] / unit:.0f}", f"{ours[1] / unit:.0f}"])
    peaks = [
        in_new_processes(_peak, (rows[-1][0], method, plan.fashion, plan.mode))[0]
        for method in ("grad", "auto", "Adam")
    ]
    memory = f"Peak memory on {rows[-1][0]}: "
    memory += "LMMM {:.0f} MB, with a residual {:.0f} MB, Adam {:.0f} MB.\n".format(*peaks)
    return table(["loop", "first step, in Adam's", "second step"], rows) + "\n" + memory
