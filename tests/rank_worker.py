"""One rank of the tests in test_ranks.py: python rank_worker.py SCENARIO RANK RANKS FOLDER."""

import datetime
import os
import signal
import sys
import time
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist

from support import flat, regression
from torch_lmmm import LMMM, Box, L2Ball, NonNegative

SHARDS = {1: [40], 2: [29, 11], 3: [25, 0, 15]}
SETUPS = {
    "direct": {},
    "cg": {"solver": "cg"},
    "bounded": {"solver": "cg", "projection": NonNegative()},
    "ball": {"projection": L2Ball(1, dim=-1)},
    "apg": {"solver": "apg"},
}


def build(rank, ranks, **options):
    torch.manual_seed(0)
    model, x, y = regression(3, 5, 2)
    x, y = x.split(SHARDS[ranks])[rank], y.split(SHARDS[ranks])[rank]
    model[0].bias.data += rank  # Rank 0's start must win.
    group = dist.group.WORLD if ranks > 1 else None
    optimizer = LMMM(model.parameters(), process_group=group, **options)
    return model, optimizer, lambda rows=...: model(x[rows]) - y[rows]


def train(rank, ranks):
    found = {}
    for name, options in SETUPS.items():
        model, optimizer, closure = build(rank, ranks, **options)
        optimizer.step(closure)
        loss = optimizer.minimize(closure, max_steps=4).loss
        found[name] = flat(model.parameters()), loss
    # Row blocks on rank 0 alone: the others keep their graphs, and must not wait differently.
    model, optimizer, closure = build(rank, ranks, solver="cg")
    halves = [lambda: closure(slice(7)), lambda: closure(slice(7, None))]
    blocks = halves if rank == 0 and ranks > 1 else closure
    found["blocks"] = optimizer.minimize(blocks, max_steps=5).loss, flat(model.parameters())
    return found


def resume(rank, ranks, path):
    """Load the checkpoint if there is one, take three steps, and save it if there was none."""
    model, optimizer, closure = build(rank, ranks, solver="cg")
    if fresh := not path.exists():
        optimizer.step(closure)
    else:
        saved = torch.load(path)
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
    optimizer.minimize(closure, max_steps=3)
    if fresh and rank == 0:
        torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict()}, path)
    return flat(model.parameters())


def count_products(rank, ranks):
    _, optimizer, closure = build(rank, ranks, solver="cg")
    return [(r.jvps, r.vjps) for r in optimizer.minimize(closure, max_steps=5).history]


def count_exchanges(rank, ranks):
    """The sizes of a step's all-reduces, and its inner iterations, for two limits on those."""

    def run(iterations):
        _, optimizer, closure = build(rank, ranks, solver="cg", max_inner_iterations=iterations)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
            optimizer.step(closure)
        sizes = [len(call.args[0]) for call in all_reduce.call_args_list]
        return sizes, optimizer.last_step.inner_iterations

    return run(2), run(4)


def differ(rank, ranks):
    """What each rank is told when the last one is set up in another way, and if it lost nothing."""
    last, found = rank == ranks - 1, {}

    def attempt(name, run=LMMM.step, prepare=None, **options):
        model, optimizer, closure = build(rank, ranks, **options)
        if last and prepare:
            prepare(model, optimizer)
        start = flat(model.parameters())
        try:
            run(optimizer, closure)
        except (ValueError, RuntimeError) as error:
            found[name] = str(error), torch.equal(flat(model.parameters()), start)

    _, trained, closure = build(rank, ranks)
    trained.step(closure)
    attempt("sizes", prepare=lambda model, _: model[0].bias.requires_grad_(False))
    attempt("options", solver="cg" if last else "apg")
    attempt("checkpoint", prepare=lambda _, new: new.load_state_dict(trained.state_dict()))
    attempt("tol", lambda optimizer, closure: optimizer.minimize(closure, tol=1.0 + last))
    for solver in ("cg", "direct", "apg"):
        attempt(solver, solver=solver, projection=Box(-0.1 * (1 + last), 1))
    return found


def disagree(rank, ranks):
    _, optimizer, closure = build(rank, ranks, solver="cg")
    last = rank == ranks - 1
    results = [
        optimizer.minimize(closure, callback=(lambda _: True) if last else None),
        optimizer.minimize(closure, max_time=1e3 if last else 0),
        optimizer.minimize(closure, max_steps=2 + rank),
    ]
    return [(str(result.status), result.steps) for result in results]


def fail(rank, ranks):
    model, optimizer, closure = build(rank, ranks, solver="cg")
    optimizer.step(closure)
    start, calls, messages = flat(model.parameters()), [], []

    def raises_in_a_trial():
        calls.append(1)
        if rank == 0 and len(calls) == 2:
            raise KeyError("lost batch")
        return closure()

    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    attempts = [
        lambda: optimizer.step(raises_in_a_trial),
        lambda: optimizer.step(lambda: closure() / rank),
        lambda: optimizer.step(lambda: wrapped(torch.ones(1, 3).double())),
        lambda: optimizer.step(closure if rank else None),
    ]
    for attempt in attempts:
        try:
            attempt()
        except (KeyError, ValueError, TypeError, RuntimeError) as error:
            messages.append(f"{type(error).__name__}: {error}")
    unchanged = torch.equal(flat(model.parameters()), start)
    optimizer.step(closure)
    return messages, unchanged, optimizer.last_step.accepted


def be_killed(rank, ranks):
    _, optimizer, closure = build(rank, ranks, solver="cg")
    optimizer.step(closure)
    started = time.perf_counter()
    try:
        optimizer.step(closure if rank == 0 else lambda: os.kill(os.getpid(), signal.SIGKILL))
    except RuntimeError:
        return "error", time.perf_counter() - started
    return "no error", 0.0


def main():
    scenario, rank, ranks, folder = sys.argv[1], *map(int, sys.argv[2:4]), Path(sys.argv[4])
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=120), ranks, rank
    )
    if scenario == "killed":
        found = be_killed(rank, ranks)
    else:
        jobs = train, count_products, count_exchanges, differ, disagree, fail
        found = {job.__name__: job(rank, ranks) for job in jobs}
        found["resume"] = resume(rank, ranks, folder.parent / "checkpoint.pt")
        dist.destroy_process_group()
    torch.save(found, folder / f"{rank}.pt")


if __name__ == "__main__":
    main()
