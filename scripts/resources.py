"""The benchmark's sections on memory, on where the time goes, and on several processes."""

import cProfile
import functools
import multiprocessing
import pstats
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
import torch.distributed as dist

import torch_lmmm
from networks import build, mnist
from problems import Draws, nmf
from report import table
from suite import fits, small_networks
from suite.example import ADAM, adam_step, make_lmmm, run_batches
from suite.plan import FIRST_SEED, Plan
from torch_lmmm import LMMM


def in_new_processes(function: Callable, *jobs: tuple) -> list:
    context, threads = multiprocessing.get_context("spawn"), torch.get_num_threads()
    with ProcessPoolExecutor(len(jobs), context, torch.set_num_threads, (threads,)) as pool:
        return [future.result() for future in [pool.submit(function, *job) for job in jobs]]


def tiled_mnist(samples: int) -> torch.Tensor:
    """So many images, of which some repeat. Time and memory do not depend on that."""
    return mnist()[torch.arange(samples) % len(mnist())]


def _megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def peak_megabytes(work: Callable[[], object]) -> float:
    """The peak resident memory above that before the work. Linux."""
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = _megabytes("VmRSS")
    work()
    return _megabytes("VmHWM") - before


def _growth(method: str, samples: int, seconds: float) -> tuple[float, float]:
    """The peak resident memory above that before the run, and milliseconds per product. Linux."""
    task = build("unconstrained", 0, 1)
    images = tiled_mnist(samples)
    task, optimizer = type(task)(task.model, "none", images, images[:1]), task.optimizer()
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, cost = _megabytes("VmRSS"), float("nan")
    if method == "Adam":
        step = adam_step(task.model, "none", images)
        list(run_batches(step, samples, ADAM["none"][1], seconds, time.perf_counter))
    else:
        parts = images.split(1000 if method == "LMMM, blocks of 1000" else samples)
        blocks, end = [lambda x=x: task.model(x) - x for x in parts], time.perf_counter() + seconds
        # `max_time` would give up a first step that outlasts it.
        result = optimizer.minimize(blocks, callback=lambda _: time.perf_counter() > end)
        spent = sum(record.seconds for record in result.history)
        cost = 1000 * spent / sum(record.jvps + record.vjps for record in result.history)
    return _megabytes("VmHWM") - before, cost


def memory(plan: Plan) -> str:
    runs = [("Adam", 1, 5), ("LMMM", 1, 20), ("LMMM", 10, 5)]
    runs += [("LMMM, blocks of 1000", 6, 5), ("LMMM, blocks of 1000", 60, 5)]
    rows = []
    for method, factor, seconds in runs[1::2] if plan.is_smoke else runs:
        samples = factor * (50 if plan.is_smoke else 1000)
        ((peak, cost),) = in_new_processes(_growth, (method, samples, plan.limit(seconds)))
        rows.append([method, f"{samples:,}", f"{peak:.0f} MB", f"{cost:.1f} ms" * (cost == cost)])
    return table(["method", "images", "peak above the data", "run time per product"], rows)


def _pinn_memory(points: int) -> tuple[int, float, float]:
    problem = small_networks.burgers(FIRST_SEED, widths=[128] * 4, count=points)
    graph = peak_megabytes(problem.closure)
    steps = peak_megabytes(lambda: problem.optimizer().minimize(problem.closure, max_steps=2))
    return sum(p.numel() for p in problem.model.parameters()), graph, steps


def memory_of_a_pinn(plan: Plan) -> str:
    """The peak resident memory of one call of the closure, and of two steps."""
    points = 700 if plan.is_smoke else 60_000
    ((parameters, graph, steps),) = in_new_processes(_pinn_memory, (points,))
    row = [f"{parameters:,}", f"{points:,}", f"{graph:.0f} MB", f"{steps:.0f} MB"]
    return table(["parameters", "points", "the closure's graph", "two steps"], [row])


def _batch_cost(count: int) -> tuple[float, float]:
    """The seconds, and the peak resident memory above the data. Linux."""
    data = fits.GAUSSIAN.data(FIRST_SEED, count).astype("float32")
    fits.batched(fits.GAUSSIAN, data[:2])
    started = time.perf_counter()
    peak = peak_megabytes(lambda: fits.batched(fits.GAUSSIAN, data))
    return time.perf_counter() - started, peak


def growth_of_batches(plan: Plan) -> str:
    rows = []
    for count in [100] if plan.is_smoke else [10**4, 10**5, 3 * 10**5, 10**6]:
        ((seconds, peak),) = in_new_processes(_batch_cost, (count,))
        rows.append([f"{count:,}", f"{seconds:.2f} s", f"{count / seconds:,.0f}", f"{peak:.0f} MB"])
    return table(["Gaussians", "time", "fits per second", "peak above the data"], rows)


def _shares(run: Callable[[], object]) -> list[str]:
    """The shares of a run's time in products, and in everything that only checks or protects."""
    with cProfile.Profile() as profiler:
        run()
    stats = pstats.Stats(profiler)

    def spent(file: str, *functions: str) -> float:
        source = (Path(torch_lmmm.__file__).parent / file).read_text(encoding="utf-8")
        if missing := [name for name in functions if f"def {name}(" not in source]:
            raise SystemExit(f"{file} no longer has {missing}. Update the list in {__file__}.")
        return sum(
            entry[3]
            for (path, _, name), entry in stats.stats.items()
            if path.endswith(str(Path(file))) and name in functions
        )

    products = spent("lm/model/linearization.py", "curvature", "product", "probe")
    products += spent("closure/routes.py", "gradient")
    guards = (
        spent("closure/router.py", "_audit")
        + spent("core/layout.py", "holding")
        + spent("closure/tracer.py", "_forbid", "_record_writes", "_note", "_watch_buffers")
        + spent("closure/side_effects.py", "__init__", "close", "undo", "redo")
        + spent("core/settings.py", "_enter", "_leave")
        + spent("run/transaction.py", "point")
    )
    return [f"{part / stats.total_tt:.1%}" for part in (products, guards)]


def profile(plan: Plan) -> str:
    rows = []
    for name in ("unconstrained", "decoder weights ≥ 0"):
        task = build(name, 0, 50 if plan.is_smoke else 1000)
        run = functools.partial(task.optimizer().minimize, task.residual, max_time=plan.limit(10))
        rows.append([f"autoencoder, {name}", *_shares(run)])
    instance = nmf(40, 0.5, Draws(0))
    optimizer = LMMM(instance.parameters, projection=instance.projection)
    rows.append(
        ["NMF, r 40, p 0.5", *_shares(lambda: optimizer.minimize(instance.closure, tol=1e-5))]
    )
    return table(["problem", "products", "guards"], rows)


def _time_modes(
    rank: int, store: str, samples: int, block: int, steps: int, repeats: int
) -> list[tuple[float, int]]:
    """Median seconds, and products, for one rank, two ranks, and two that do not communicate."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    images = tiled_mnist(samples)

    def run(x: torch.Tensor | None, group: dist.ProcessGroup | None) -> tuple[float, int]:
        model, history = build("unconstrained", FIRST_SEED, 1).model, ()
        dist.barrier()
        started = time.perf_counter()
        if x is not None:
            blocks = [lambda x=x: model(x) - x for x in x.split(block)]
            history = make_lmmm(model, "none", group).minimize(blocks, max_steps=steps).history
        dist.barrier()
        return time.perf_counter() - started, sum(r.jvps + r.vjps for r in history)

    half = images.tensor_split(2)[rank]
    modes = [(None if rank else images, None), (half, dist.group.WORLD), (half, None)]
    runs = [[run(*mode) for mode in modes] for _ in range(repeats)]
    dist.destroy_process_group()
    return [statistics.median_low(times) for times in zip(*runs, strict=True)]


def ranks(plan: Plan) -> str:
    # Images, images in a row block, steps and repeats.
    cases = [(1000, 1000, 25, 5), (4000, 4000, 25, 5), (20_000, 1000, 4, 3)]
    rows = []
    for case in [(50, 50, 1, 1)] if plan.is_smoke else cases:
        with tempfile.TemporaryDirectory() as folder:
            jobs = [(rank, f"{folder}/store", *case) for rank in range(2)]
            one, two, apart = in_new_processes(_time_modes, *jobs)[0]
        samples, block, steps, _ = case
        rows.append(
            [f"{samples:,}" + f", blocks of {block}" * (block < samples), steps]
            + [f"{seconds:.1f} s, {products} products" for seconds, products in (one, two)]
            + [f"**{one[0] / two[0]:.2f}**", f"{one[0] / apart[0]:.2f}"]
        )
    return table(["images", "steps", "one rank", "two ranks", "speed-up", "ceiling"], rows)
