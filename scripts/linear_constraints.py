"""Least squares under linear constraints, beside SciPy's SLSQP with exact gradients.

The problems are the sums of squares in Hock and Schittkowski's collection (1981) whose constraints
are all linear, and random fits with a planted optimum, in units from 1e-6 to 1e6.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import scipy.optimize
import torch
from torch import Tensor

from report import table
from torch_lmmm import LMMM, Box, Intersection, Polyhedron

INF = math.inf


@dataclass(frozen=True)
class Problem:
    name: str
    residual: Callable[[Tensor], Tensor]
    start: Tensor
    minimum: float  # Of ‖F‖².
    rows: Tensor
    limits: Tensor  # The rows' lower and upper ones.
    bounds: Tensor

    def is_solved_by(self, x: Tensor) -> bool:
        values, slack = self.rows @ x, 1e-9 * self.rows.abs() @ (x.abs() + self.start.abs())
        meets_rows = (self.limits[0] - slack <= values) & (values <= self.limits[1] + slack)
        is_feasible = meets_rows.all() and torch.equal(x, x.clamp(*self.bounds))
        return bool(
            is_feasible and self.residual(x).square().sum() <= self.minimum * 1.000001 + 1e-12
        )


def _published(
    number: int,
    terms: Callable[..., Sequence[Tensor]],
    start: Sequence[float],
    minimum: float,
    rows: Sequence[Sequence[float]] = (),
    bounds: tuple[object, object] = (-INF, INF),
) -> Problem:
    """Each row ends with its lower and upper limit."""
    size = len(start)
    start, rows = (torch.tensor(values, dtype=torch.float64) for values in (start, rows))
    rows = rows.view(-1, size + 2)
    bounds = torch.stack([start.new_tensor(bound).expand(size) for bound in bounds])

    def residual(x: Tensor) -> Tensor:
        return torch.hstack(terms(*x))

    return Problem(f"HS{number}", residual, start, minimum, rows[:, :-2], rows[:, -2:].T, bounds)


def _valley(a: Tensor, b: Tensor) -> list[Tensor]:
    return [10 * (b - a**2), 1 - a]


def _gulf(a: Tensor, b: Tensor, c: Tensor) -> list[Tensor]:
    shares = torch.arange(1, 100, dtype=torch.float64) / 100
    return [torch.exp(-((25 + (-50 * shares.log()) ** (2 / 3) - b) ** c) / a) - shares]


def _colville(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> list[Tensor]:
    coupled = [10**0.5 * (b + d - 2), (b - d) / 10**0.5]
    return [*_valley(a, b), 90**0.5 * (d - c**2), 1 - c, *coupled]


def _chain(weight: float) -> Callable[..., list[Tensor]]:
    return lambda a, b, c, d, e: [weight * a - b, b + c - 2, d - 1, e - 1]


def _ties(level: float) -> list[list[float]]:
    return [[1, 3, 0, 0, 0, level, level], [0, 0, 1, 1, -2, 0, 0], [0, 1, 0, 0, -1, 0, 0]]


HOCK_SCHITTKOWSKI = [
    _published(1, _valley, [-2, 1], 0, bounds=([-INF, -1.5], INF)),
    _published(2, _valley, [-2, 1], 0.0504261879, bounds=([-INF, 1.5], INF)),
    _published(21, lambda a, b: [a / 10, b], [-1, -1], 0.04, [[10, -1, 10, INF]], ([2, -50], 50)),
    _published(25, _gulf, [100, 12.5, 3], 0, bounds=([0.1, 0, 0], [100, 25.6, 5])),
    _published(28, lambda a, b, c: [a + b, b + c], [-4, 1, 1], 0, [[1, 2, 3, 1, 1]]),
    _published(
        35,
        lambda a, b, c: [a + c - 2, a + b - 2, b - 1],
        [0.5] * 3,
        1 / 9,
        [[1, 1, 2, -INF, 3]],
        (0, INF),
    ),
    _published(38, _colville, [-3, -1, -3, -1], 0, bounds=(-10, 10)),
    _published(
        48,
        lambda a, b, c, d, e: [a - 1, b - c, d - e],
        [3, 5, -3, 2, -2],
        0,
        [[1, 1, 1, 1, 1, 5, 5], [0, 0, 1, -2, -2, -3, -3]],
    ),
    _published(
        49,
        lambda a, b, c, d, e: [a - b, c - 1, (d - 1) ** 2, (e - 1) ** 3],
        [10, 7, 2, -3, 0.8],
        0,
        [[1, 1, 1, 4, 0, 7, 7], [0, 0, 1, 0, 5, 6, 6]],
    ),
    _published(
        50,
        lambda a, b, c, d, e: [a - b, b - c, (c - d) ** 2, d - e],
        [35, -31, 11, 5, -5],
        0,
        [[1, 2, 3, 0, 0, 6, 6], [0, 1, 2, 3, 0, 6, 6], [0, 0, 1, 2, 3, 6, 6]],
    ),
    _published(51, _chain(1), [2.5, 0.5, 2, -1, 0.5], 0, _ties(4)),
    _published(52, _chain(4), [2] * 5, 1859 / 349, _ties(0)),
    _published(53, _chain(1), [2] * 5, 176 / 43, _ties(0), (-10, 10)),
]


def planted(seed: int, decades: float = 6) -> tuple[Problem, Tensor]:
    """A convex fit and its optimum. Conditions may press, only touch, or be redundant."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    size, count = 2 + seed % 9, 2 + seed % 7
    answer, matrix, rows = normal(size), normal(3 * size, size), normal(count, size)
    rows[-1] += rows[0] - rows[-1] * (seed % 2)
    normals = torch.cat([torch.eye(size, dtype=torch.float64), rows])
    kind, values = uniform(size + count), normals @ answer
    limits = torch.stack([values - uniform(len(kind)) * (kind > 0.4), values + uniform(len(kind))])
    limits[1] = torch.where(kind < 0.08, limits[0], limits[1].where(kind < 0.7, INF))
    # This residual at the answer makes the gradient a positive combination of the pressing normals.
    left = torch.linalg.pinv(matrix).T @ ((uniform(len(kind)) * (kind < 0.3)) @ normals)
    noise = 0.1 * normal(len(matrix))
    left += noise - matrix @ torch.linalg.lstsq(matrix, noise).solution
    units, weights = (10 ** (decades * (2 * uniform(n) - 1)) for n in (size, count))

    def residual(x: Tensor) -> Tensor:
        return matrix.to(x) @ (x / units.to(x) - answer.to(x)) + left.to(x)

    conditions = (
        weights[:, None] * rows / units,
        weights * limits[:, size:],
        units * limits[:, :size],
    )
    start = units * (answer + normal(size))
    return Problem(
        f"planted {seed}", residual, start, float(left.dot(left)), *conditions
    ), units * answer


def by_lmmm(problem: Problem) -> tuple[Tensor, bool, int]:
    """The answer, whether success was claimed, and the steps."""
    x, sets = problem.start.clone().requires_grad_(), [Box(*problem.bounds)]
    sets += [Polyhedron(problem.rows, *problem.limits)] if len(problem.rows) else []
    projection = Intersection(*sets) if sets[1:] else sets[0]
    result = LMMM([x], projection=projection).minimize(lambda: problem.residual(x))
    return x.detach(), result.success, result.steps


def by_slsqp(problem: Problem, is_scaled: bool = False) -> tuple[Tensor, bool, int]:
    """If `is_scaled`, the variables are divided by their starts, and the rows by their lengths."""
    units = problem.start.abs() if is_scaled else torch.ones_like(problem.start)
    lengths = (problem.rows * units).norm(dim=1) ** is_scaled
    rows, limits = problem.rows * units / lengths[:, None], problem.limits / lengths

    def value(point: object) -> tuple[float, object]:
        x = torch.tensor(point, requires_grad=True)
        square = problem.residual(units * x).square().sum()
        return square.item(), torch.autograd.grad(square, x)[0].numpy()

    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(
            value,
            (problem.start / units).numpy(),
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(*(problem.bounds / units).numpy()),
            constraints=[scipy.optimize.LinearConstraint(rows, *limits)] if len(rows) else [],
            options={"ftol": 1e-14, "maxiter": 1000},
        )
    steps = found.get("nit", 0)  # There is none if the bounds fix every variable.
    return (units * torch.tensor(found.x)).clamp(*problem.bounds), found.success, steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--planted", type=int, default=300, help="how many random problems")
    sets = {
        "Hock–Schittkowski": HOCK_SCHITTKOWSKI,
        "planted optima": [planted(1000 + seed)[0] for seed in range(parser.parse_args().planted)],
    }
    solvers = {"LMMM": by_lmmm, "SLSQP": by_slsqp, "SLSQP, scaled": lambda p: by_slsqp(p, True)}
    torch.set_num_threads(1)
    by_lmmm(HOCK_SCHITTKOWSKI[0])  # Imports and first calls.
    rows = []
    for title, problems in sets.items():
        for name, solve in solvers.items():
            started, runs = time.perf_counter(), [solve(problem) for problem in problems]
            each = 1000 * (time.perf_counter() - started) / len(runs)
            missed = [
                p.name for p, run in zip(problems, runs, strict=True) if not p.is_solved_by(run[0])
            ]
            solved = f"{len(runs) - len(missed)} of {len(runs)}"
            steps = f"{sum(run[2] for run in runs) / len(runs):.1f}"
            rows.append(
                [
                    title,
                    name,
                    solved,
                    ", ".join(missed) * (len(missed) < 4),
                    steps,
                    f"{each:.0f} ms",
                ]
            )
    print(table(["problems", "solver", "solved", "missed", "mean steps", "mean time"], rows))


if __name__ == "__main__":
    main()
