"""Workloads of small curve fits under bounds: one at a time, and many in one batch."""

import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from suite.outcome import Entry, Outcome
from suite.plan import TUNING_SEED, Plan
from torch_lmmm import LMMM, Box, least_squares

SAME_LOSS = 1e-5  # Relative. Float32 cannot tell losses apart that are much closer.
Solver = Callable[[np.ndarray], np.ndarray]  # From rows of data to rows of parameters.


@dataclass(frozen=True, eq=False)
class Model:
    """`curve` takes the library (torch, NumPy or JAX), the parameters and the inputs."""

    curve: Callable[[Any, Any, Any], Any]
    jacobian: Callable[[np.ndarray, np.ndarray], list]  # Its columns, written out for SciPy.
    inputs: np.ndarray
    truths: tuple[list[float], list[float]]  # The range that they are drawn from.
    start: list[float]
    bounds: tuple[list[float], list[float]]
    sigma: float | None  # None stands for Poisson noise.
    dtype: torch.dtype = torch.float64
    count: int = 20_000

    def data(self, seed: int, count: int) -> np.ndarray:
        random = np.random.default_rng(seed)
        truths = random.uniform(*self.truths, (count, len(self.start)))
        means = self.curve(np, truths.T[..., None], self.inputs)
        return (
            random.poisson(means).astype(float)
            if self.sigma is None
            else random.normal(means, self.sigma)
        )

    def losses(self, found: np.ndarray, data: np.ndarray) -> np.ndarray:
        """In float64, whatever the solver has used."""
        curves = self.curve(np, found.astype(float).T[..., None], self.inputs)
        return np.nan_to_num(0.5 * ((curves - data) ** 2).sum(1), nan=np.inf)

    def tensors(self) -> tuple[Tensor, Tensor, Box]:
        inputs, start, *bounds = (
            torch.tensor(values, dtype=self.dtype)
            for values in (self.inputs, self.start, *self.bounds)
        )
        return inputs, start, Box(*bounds)


def _gaussian(library: Any, p: Any, grid: Any) -> Any:
    squares = (grid[0] - p[1]) ** 2 + (grid[1] - p[2]) ** 2
    return p[0] * library.exp(-squares / (2 * p[3] ** 2)) + p[4]


def _gaussian_jacobian(p: np.ndarray, grid: np.ndarray) -> list:
    dx, dy = grid[0] - p[1], grid[1] - p[2]
    bell = np.exp(-(squares := dx * dx + dy * dy) / (2 * p[3] ** 2))
    slope = p[0] / p[3] ** 2 * bell
    return [bell, slope * dx, slope * dy, slope * squares / p[3], np.ones_like(bell)]


def _decays(library: Any, p: Any, t: Any) -> Any:
    """Pairs of an amplitude and a rate, and then an offset."""
    return sum((p[k] * library.exp(-p[k + 1] * t) for k in range(0, len(p) - 1, 2)), p[-1])


def _decays_jacobian(p: np.ndarray, t: np.ndarray) -> list:
    terms = [(amplitude, np.exp(-rate * t)) for amplitude, rate in p[:-1].reshape(-1, 2)]
    return [*(column for a, term in terms for column in (term, -a * t * term)), np.ones_like(t)]


def _peaks(library: Any, p: Any, t: Any) -> Any:
    """Triples of a height, a centre and a width."""
    return sum(p[k] * library.exp(-(((t - p[k + 1]) / p[k + 2]) ** 2)) for k in range(0, len(p), 3))


def _peaks_jacobian(p: np.ndarray, t: np.ndarray) -> list:
    columns = []
    for height, centre, width in p.reshape(-1, 3):
        bell = np.exp(-((z := (t - centre) / width) ** 2))
        columns += [bell, slope := 2 * height / width * z * bell, slope * z]
    return columns


def _for_each_peak(height: float, shift: float, width: float) -> list[float]:
    return [value for centre in range(1, 9) for value in (height, centre + shift, width)]


PEAKS = Model(
    _peaks,
    _peaks_jacobian,
    np.linspace(0, 9, 150),
    truths=(_for_each_peak(0.5, -0.15, 0.22), _for_each_peak(2, 0.15, 0.48)),
    start=_for_each_peak(1, 0, 0.35),
    bounds=(_for_each_peak(0, -0.1, 0.25), _for_each_peak(np.inf, 0.1, 0.45)),
    sigma=0.02,
    count=2000,
)
GAUSSIAN = Model(
    _gaussian,
    _gaussian_jacobian,
    np.mgrid[:5, :5].reshape(2, 25).astype(float),
    truths=([100, 1.5, 1.5, 0.8, 5], [500, 2.5, 2.5, 1.4, 20]),
    start=[300, 2, 2, 1, 10],
    bounds=([0, 0, 0, 0.3, 0], [np.inf, 4, 4, 4, np.inf]),
    sigma=None,
    dtype=torch.float32,
    count=100_000,
)
EXPONENTIALS = Model(
    _decays,
    _decays_jacobian,
    np.linspace(0, 5, 64),
    truths=([0.5, 0.3, 0.5, 1.5, 0], [1.5, 1, 1.5, 4, 0.3]),
    start=[1, 0.5, 1, 3, 0.1],
    bounds=([0] * 5, [np.inf] * 5),
    sigma=0.01,
)
DECAY = Model(
    _decays,
    _decays_jacobian,
    np.linspace(0, 5, 50),
    truths=([2, 0.7, 0], [3, 1.7, 0.3]),
    start=[1, 1, 1],
    bounds=([0] * 3, [np.inf] * 3),
    sigma=0.05,
)


def batched(model: Model, data: np.ndarray) -> np.ndarray:
    inputs, start, box = model.tensors()
    arguments = (torch.from_numpy(data).to(model.dtype),)
    fits = least_squares(
        lambda p, y: model.curve(torch, p, inputs) - y,
        start,
        arguments,
        projection=box,
        in_dims=(None, 0),
    )
    return fits.x.where(fits.success[:, None], torch.nan).numpy()


def _minimized(model: Model, data: np.ndarray) -> np.ndarray:
    inputs, start, box = model.tensors()

    def fit(y: Tensor) -> Tensor:
        p = start.clone().requires_grad_()
        LMMM([p], projection=box).minimize(lambda: model.curve(torch, p, inputs) - y)
        return p.detach()

    return torch.stack([fit(y) for y in torch.from_numpy(data)]).numpy()


def _trf(model: Model, data: np.ndarray, by_hand: bool = False, **options: Any) -> np.ndarray:
    if by_hand:
        options["jac"] = lambda p, _: np.array(model.jacobian(p, model.inputs)).T

    def residual(p: np.ndarray, y: np.ndarray) -> np.ndarray:
        return model.curve(np, p, model.inputs) - y

    fit = partial(
        scipy.optimize.least_squares, residual, model.start, bounds=model.bounds, **options
    )
    return np.stack([fit(args=(y,)).x for y in data])


def _trf_settings(model: Model) -> Iterator[tuple[str, Solver]]:
    for scale, ftol in itertools.product([1.0, "jac"], [1e-4, 1e-6, 1e-8]):
        setting = f"J by hand, x_scale {scale}, ftol {ftol:g}"
        yield setting, partial(_trf, model, by_hand=True, x_scale=scale, ftol=ftol)


def _optimistix_settings(model: Model) -> Iterator[tuple[str, Solver]]:
    """It has no bounds. A vmapped loop waits for its slowest fit, so small chunks are faster."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax
    import lineax
    import optimistix

    inputs, start = (jax.numpy.asarray(v, "float32") for v in (model.inputs, model.start))

    def fit(solver: Any, y: Any) -> Any:
        def residual(p: Any, y: Any) -> Any:
            return model.curve(jax.numpy, p, inputs) - y

        return optimistix.least_squares(residual, solver, start, y, throw=False).value

    def solve(compiled: Any, chunk: int, data: np.ndarray) -> np.ndarray:
        padded = np.resize(data.astype("float32"), (-(-len(data) // chunk), chunk, data.shape[1]))
        return np.concatenate([np.asarray(compiled(part)) for part in padded])[: len(data)]

    linear = {"QR": lineax.QR(), "Cholesky": lineax.Normal(lineax.Cholesky())}
    for name, tolerance, chunk in itertools.product(linear, [1e-1, 1e-2, 1e-3], [100, 1000]):
        solver = optimistix.LevenbergMarquardt(tolerance, tolerance, linear_solver=linear[name])
        compiled = jax.jit(jax.vmap(partial(fit, solver)))
        yield f"{name}, tolerance {tolerance:g}, chunks of {chunk}", partial(solve, compiled, chunk)


def timed(
    runs: list[tuple[Solver, np.ndarray]], rounds: int, plan: Plan
) -> list[tuple[float, np.ndarray]]:
    """Each solver's best fits per second, and its answers. They take turns, as the speed drifts."""
    results = [(0.0, solve(data[:2])) for solve, data in runs]  # For imports and compilation.
    for _, (index, (solve, data)) in itertools.product(range(rounds), enumerate(runs)):
        started, found = plan.clock(), solve(data)
        results[index] = max(results[index][0], len(data) / (plan.clock() - started)), found
    return results


@cache
def _fastest(model: Model, settings: Callable, count: int, plan: Plan) -> tuple[str, Solver]:
    """Among the settings that get within `SAME_LOSS` of the peer's best loss in most fits."""
    data, named = model.data(TUNING_SEED, count), list(settings(model))
    runs = timed([(solve, data) for _, solve in named], 1 if plan.is_smoke else 2, plan)
    losses = np.stack([model.losses(found, data) for _, found in runs])
    shares = (losses <= (1 + SAME_LOSS) * losses.min(0)).mean(1)
    rates = np.array([rate for rate, _ in runs]) * (shares >= 0.99 * shares.max())
    return named[rates.argmax()]


def _comparison(model: Model, data: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> str:
    """A peer without bounds can get lower outside them, which is no answer."""
    inside = ((theirs >= model.bounds[0]) & (theirs <= model.bounds[1])).all(1)
    mine, other = (model.losses(x[: len(theirs)], data[: len(theirs)]) for x in (ours, theirs))
    share = np.mean((mine <= (1 + SAME_LOSS) * other)[inside])
    return f"LMMM is as low in {share:.2%} of its {inside.sum():,} feasible fits"


def in_one_batch(model: Model, seed: int, plan: Plan) -> Outcome:
    share, rounds = {"full": (1, 3), "quick": (0.25, 1), "smoke": (0, 1)}[plan.mode]
    count, looped = (max(2, int(share * size)) for size in (model.count, 600))
    data = model.data(seed, count)
    table = [("LMMM", "", partial(batched, model), count)]
    if plan.with_peers:
        tuned = _fastest(model, _trf_settings, max(2, looped // 6), plan)
        table.append(("SciPy's trf", "", partial(_trf, model), looped))
        table.append(("SciPy's trf, tuned", *tuned, looped))
        if model.dtype == torch.float32 and find_spec("optimistix") and not plan.is_smoke:
            table.append(("Optimistix", *_fastest(model, _optimistix_settings, 3000, plan), count))
    (rate, ours), *others = timed([(solve, data[:n]) for *_, solve, n in table], rounds, plan)
    peers = [
        Entry(name, speed, setting, (_comparison(model, data, ours, found),))
        for (name, setting, *_), (speed, found) in zip(table[1:], others, strict=True)
    ]
    notes = (f"{np.isnan(ours[:, 0]).sum()} of {count:,} failed",)
    peers.sort(key=lambda peer: -peer.value)
    return Outcome("fits per second", Entry("LMMM", rate, notes=notes), peers, True)


def one_at_a_time(seed: int, plan: Plan) -> Outcome:
    """SciPy has its defaults."""
    data = DECAY.data(seed, 2 if plan.is_smoke else 20)
    solvers = [partial(_minimized, DECAY), partial(_trf, DECAY)][: 1 + plan.with_peers]
    runs = timed([(solve, data) for solve in solvers], 1 if plan.is_smoke else 5, plan)
    ours, *peers = (
        Entry(name, 1000 / rate, notes=(f"mean loss {DECAY.losses(found, data).mean():.10f}",))
        for name, (rate, found) in zip(["LMMM", "SciPy's trf"], runs, strict=False)
    )
    return Outcome("ms per fit", ours, peers)
