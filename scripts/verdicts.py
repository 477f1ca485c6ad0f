"""Counts true and false claims of convergence on random problems whose optimum is known.

Each problem has a planted point that meets the optimality conditions of a convex fit. Its units,
set, conditioning, noise, size, solver and dtype are drawn from the seed.
"""

import argparse
import collections
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

import torch_lmmm as lmmm
from report import table

MAX_STEPS = {"auto": 200, "direct": 200, "cg": 60, "apg": 30, "pg": 30}
ROUNDING = {torch.float32: 1e-6, torch.float64: 2e-14}
FALSE = "falsely converged"
Planted = tuple[Callable[[Tensor], Tensor] | None, Tensor, Tensor]


def plant(name: str, x: Tensor, units: Tensor, active: bool, rng: np.random.Generator) -> Planted:
    """A set, a point of it like x, and an outward normal there, which is 0 unless `active`."""
    size, pull = len(x), torch.tensor(rng.uniform(0.2, 1, len(x))) / units
    held = torch.tensor(rng.random(size) < 0.4 * active)
    held[x.abs().argmax()] = False
    room, sparse = 1 if active else 3, x.masked_fill(held, 0)
    # A pull on a held entry must be of its own scale, or it would be held by a wide margin or none.
    least = 1 / units[~held].max()
    if name == "free":
        return None, x, 0 * x
    if name in ("non-negative", "clamp"):
        projection = lmmm.NonNegative() if name == "non-negative" else lambda t: t.clamp(min=0)
        return projection, sparse.abs(), -pull * held
    if name == "box":
        return lmmm.Box(x - 3 * units, x + 3 * units * ~held), x, pull * held
    if name == "l2 ball":
        return lmmm.L2Ball(room * float(x.norm())), x, x / (x * units).norm() * active
    if name == "l1 ball":
        normal = torch.where(held, 0.5 * pull.clamp(max=least), least) * x.sign()
        return lmmm.L1Ball(room * float(sparse.abs().sum())), sparse, normal * active
    if name == "simplex":
        return lmmm.Simplex(float(sparse.abs().sum())), sparse.abs(), least * active - pull * held
    row = pull * torch.tensor(rng.choice([-1.0, 1.0], size))
    if name == "half-space":
        return lmmm.Halfspace(row, float(row @ x) + room - 1), x, row * active
    if name == "plane":
        return lmmm.Affine(row[None], float(row @ x)), x, row * active
    assert name == "ball in a box"
    ball = lmmm.L2Ball(room * float(sparse.norm()))
    normal = sparse.abs() / (sparse * units).norm() * active - pull * held
    return lmmm.Intersection(ball, lmmm.NonNegative()), sparse.abs(), normal


BOXES = ["free", "non-negative", "box"]
SETS = [*BOXES, "clamp", "l2 ball", "l1 ball", "simplex", "half-space", "plane", "ball in a box"]


@dataclass(frozen=True)
class Case:
    seed: int
    set: str
    solver: str
    dtype: torch.dtype
    size: int
    unit_decades: int
    condition_decades: float
    noise: float
    is_curved: bool
    is_active: bool
    starts_in_valley: bool  # Off the optimum only where the gradient shows it least.

    @staticmethod
    def drawn(seed: int) -> "Case":
        rng = np.random.default_rng([seed, 0])
        name, dtype = str(rng.choice(SETS)), [torch.float32, torch.float64][rng.integers(2)]
        solvers = ["auto"] * 4 + ["apg", "pg"] + ["cg", "direct"] * (name in BOXES)
        return Case(
            seed,
            name,
            str(rng.choice(solvers)),
            dtype,
            size=300 if rng.random() < 0.05 else int(rng.integers(2, 13)),
            unit_decades=int(rng.choice([0, 0, 2, 4, 8])),
            condition_decades=rng.uniform(0, 5 if dtype == torch.float32 else 9),
            noise=float(rng.choice([0, 1e-4, 1e-2, 1])),
            is_curved=rng.random() < 0.3,
            is_active=rng.random() < 0.6,
            starts_in_valley=rng.random() < 0.5,
        )


def judge(case: Case) -> tuple[str, float]:
    """The status, or `FALSE`, and by how many tolerances the loss is above the optimum."""
    rng, size, rows = np.random.default_rng([case.seed, 1]), case.size, 3 * case.size + 5

    def normal(*shape: int) -> Tensor:
        return torch.tensor(rng.normal(size=shape))

    units = 10 ** torch.tensor(case.unit_decades * (rng.random(size) - 0.5) + rng.uniform(-3, 3))
    left, right = torch.linalg.qr(normal(rows, size)).Q, torch.linalg.qr(normal(size, size)).Q
    matrix = left * torch.logspace(0, -case.condition_decades, size) @ right / units
    matrix = matrix.to(case.dtype).double()
    projection, best, outward = plant(case.set, normal(size) * units, units, case.is_active, rng)
    gain = 10 ** rng.uniform(-3, 3)

    def model(x: Tensor, matrix: Tensor) -> Tensor:
        z = matrix @ x
        return gain * (z + 0.3 * z.tanh() if case.is_curved else z)

    # The residual at the optimum: a part that the set holds back, and one that no x can remove.
    jacobian = torch.func.jacrev(model)(best, matrix) * units
    basis, triangle = torch.linalg.qr(jacobian)
    held_back = -basis @ torch.linalg.solve(triangle.T, outward * units)
    rest = normal(rows)
    rest = rest - basis @ (rest @ basis)
    noise = case.noise * (0.03 if case.is_curved else 1)  # More could make another minimum.
    residual = gain * noise * (held_back / (held_back.norm() or 1) + rest / rest.norm())
    target = (model(best, matrix) - residual).to(case.dtype)

    offset = normal(size)
    if case.starts_in_valley:
        weakest = right[-max(1, size // 4) :]
        offset = weakest @ offset @ weakest
    x = (best + offset * units).to(case.dtype).requires_grad_()
    optimizer = lmmm.LMMM([x], projection=projection, solver=case.solver)
    rounded = matrix.to(case.dtype)
    result = optimizer.minimize(
        lambda: model(x, rounded) - target, max_steps=MAX_STEPS[case.solver]
    )

    found, least = (float((model(p.double(), matrix) - target).norm()) for p in (x.detach(), best))
    # 0.1% of the loss, and a share of the terms behind F that is rounding in this dtype.
    terms = (jacobian * (best / units)).norm() + target.double().norm()
    excess = (found - least) / (5e-4 * least + ROUNDING[case.dtype] * float(terms))
    return FALSE if result.success and not excess <= 1 else str(result.status), excess


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=300_000)
    parser.add_argument("--workers", type=int, default=multiprocessing.cpu_count())
    args = parser.parse_args()
    cases = [Case.drawn(args.first_seed + number) for number in range(args.cases)]
    context, counts = multiprocessing.get_context("spawn"), collections.Counter()
    with ProcessPoolExecutor(args.workers, context, torch.set_num_threads, (1,)) as pool:
        for case, (status, excess) in zip(cases, pool.map(judge, cases, chunksize=10), strict=True):
            if status == FALSE:
                print(f"{FALSE}, {excess:.3g} tolerances off: {case}", flush=True)
            if status == "stalled" and excess <= 1:
                status = "stalled at the optimum"
            solver = case.solver if case.solver == "auto" else "named"
            counts[solver, case.dtype, status] += 1
    statuses = ["converged", "stalled", "stalled at the optimum", "max_steps", FALSE]
    kinds = sorted({key[:2] for key in counts}, key=str)
    rows = [
        [solver, str(dtype)[6:], *(counts[solver, dtype, s] for s in statuses)]
        for solver, dtype in kinds
    ]
    print(table(["solver", "dtype", *statuses], rows))
    if any(key[2] == FALSE for key in counts):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
