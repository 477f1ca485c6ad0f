"""The method's rules, how to switch each off, and two workloads that show its effect."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.util import find_spec
from statistics import geometric_mean
from unittest import mock

from report import table
from suite import curves
from suite.loops import Loop
from suite.outcome import number
from suite.plan import FIRST_SEED, Plan
from suite.workloads import WORKLOADS
from torch_lmmm.core.tuning import SHARED
from torch_lmmm.factorisation import tuning as factorisation
from torch_lmmm.lm.tuning import TUNED
from torch_lmmm.stochastic import tuning as stochastic

RECORDS = SHARED, TUNED, factorisation.TUNED, stochastic.TUNED


@dataclass(frozen=True)
class Rule:
    off: dict  # The tuned constants under which it does nothing.
    steps: dict[str, int | None]  # For each workload. With None, it runs to its own end.


_INTERSECTIONS: dict[str, int | None] = {"stochastic-80": None, "correlation-30": None}
RULES = {
    "relaxed-test": Rule({"relaxed_gain_ratio": 1}, {"gpt2": 10, "resnet": 4}),
    "output-metric": Rule({"damps_outputs": False}, {"gpt2": 10, "autoencoder-nonneg": 60}),
    "output-layer": Rule({"output_layer_damping": 1}, {"llama": 10, "resnet": 4}),
    "penalty-ramp": Rule({"penalty_ramp": 0}, {"penalised-nonneg": 35}),
    "corrections": Rule({"max_corrections": 0}, {"helmholtz": 90, "tiny": 50}),
    "anderson": Rule({"anderson_depth": 1}, {"helmholtz": 90, "mgh": None}),
    "network-damping": Rule(
        {"dense_network_damping": TUNED.dense_damping}, {"helmholtz": 90, "tiny": 50}
    ),
    "interior-point": Rule({"interior_above": math.inf}, {"monotone": 70, "convex": 70}),
    "starved-units": Rule({"scales_starved_units": False}, {"monotone": 70, "convex": 70}),
    "widening": Rule({"oversampling": 0}, {"kovasznay": 40, "wide-burgers": 100}),
    # Steps cost less without it, so run wide-regression, -monotone and -convex for equal time.
    "subspace-after-cg": Rule({"subspace_products": 0}, {}),
    "held-back-fits": Rule({"inexact_steps": math.inf}, {}),  # Tests show the runs that need it.
    "far-starts": Rule({"far_start": math.inf}, {"poor-starts": None}),
    "damping-cuts": Rule({"damping_cuts": 0}, {}),  # A test shows the run that needs it.
    "collapsed-terms": Rule({"edge_bisections": 0}, {}),  # Tests show the runs that need it.
    "plateau-moves": Rule({"plateau_growth": math.inf}, {"plateaus": None}),
    "twelve-digits": Rule({"negligible_change": 0}, {"nist": None, "one-fit": None}),
    "batch-corrections": Rule(
        {"batch_corrections": 0}, {"nist-batched": None, "exponentials": None}
    ),
    "wide-batches": Rule({"narrow_fit": math.inf}, {"unmixing": None, "peaks": None}),
    "block-pivoting": Rule({"pivoting_sweeps": 0}, {"unmixing": None, "peaks": None}),
    "linear-steps": Rule({"linear_step": 0}, {"unmixing": None, "unmixing-simplex": None}),
    "mixed-sweeps": Rule({"splitting_depth": 1}, _INTERSECTIONS),
    "warm-sweeps": Rule({"warm_share": 0}, _INTERSECTIONS),
    "mask-cache": Rule({"cached_mask": math.inf}, {"nmf-indexed": 6, "autoencoder-gaps": 12}),
    "growing-radius": Rule({"growth": 0}, {"job-icnn": 800, "loop-relu+nonneg": 400}),
    "small-ridge": Rule({"full_ridge": 0.01}, {"job-icnn": 800, "loop-relu+nonneg": 400}),
    "used-rows": Rule({"counts_rows": False}, {"job-unit-embeddings": 250, "job-vocabulary": 400}),
    # This one acts only with a residual, so measure it with `--residual --without`.
    "own-share": Rule({"own_share": math.inf}, {}),
    # Measure these three with `scripts/output_constraints.py --no-peers --without`.
    "kinks": Rule({"kink_iterations": 0}, {}),
    "solved-first": Rule({"solved": math.inf}, {}),
    "restoration": Rule({"restoring_steps": 0}, {}),
    # A process cannot take this one back. It shows only where no large block was freed before.
    "freed-memory": Rule({"freed_bytes": 0}, {}),
}


@contextlib.contextmanager
def without(names: list[str]) -> Iterator[None]:
    changes = {key: value for name in names for key, value in RULES[name].off.items()}
    with contextlib.ExitStack() as stack:
        for key, value in changes.items():
            (record,) = (vars(record) for record in RECORDS if hasattr(record, key))
            stack.enter_context(mock.patch.dict(record, {key: value}))
        yield


def effects(plan: Plan) -> str:
    """Each rule's workloads at equal steps, with it and without, as means over two seeds."""
    rows, known = [], {}
    for name, rule in RULES.items():
        for workload, steps in rule.steps.items():
            if _can_run(workload, plan):
                if (workload, steps) not in known:
                    known[workload, steps] = _measure(workload, steps, plan)
                with without([name]):
                    figure, cell = _measure(workload, steps, plan)
                rows.append([name, workload, figure, known[workload, steps][1], cell])
    return table(["rule", "workload", "figure", "with", "without"], rows)


def _can_run(name: str, plan: Plan) -> bool:
    workload = WORKLOADS[name]
    has_data = not workload.needs or getattr(plan, workload.needs)
    has_data = has_data and not (plan.is_smoke and getattr(workload, "downloads", False))
    return has_data and all(map(find_spec, getattr(workload, "modules", ())))


def _measure(name: str, steps: int | None, plan: Plan) -> tuple[str, str]:
    workload, runs = WORKLOADS[name], []
    for seed in range(FIRST_SEED, FIRST_SEED + (2 if workload.is_seeded else 1)):
        if steps is None or isinstance(workload, Loop):
            workload = workload if steps is None else replace(workload, steps=steps, measurements=1)
            started = time.perf_counter()
            outcome = workload.run(seed, replace(plan, with_peers=False))
            figure = outcome.figure
            runs.append((outcome.ours.value, time.perf_counter() - started))
        else:
            problem = workload.problem(seed, plan)
            end = curves.minimized(problem, math.inf, 0, plan.clock, 1 if plan.is_smoke else steps)[
                -1
            ]
            figure = f"{next(iter(problem.figures))} after {steps} steps"
            runs.append((end.value, end.seconds))
    value, seconds = map(geometric_mean, zip(*runs, strict=True))
    return figure, f"{number(value)}, in {number(seconds)} s"
