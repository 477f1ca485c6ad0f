"""One rank of the tests in test_ranks.py: python rank_worker.py SCENARIO RANK RANKS FOLDER."""

import copy
import datetime
import itertools
import os
import signal
import sys
import time
import types
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from support import factors, flat, regression
from torch_lmmm import LMMM, Box, GroupLasso, L2Ball, NonNegative
from torch_lmmm.lm.tuning import TUNED

SHARDS = {1: [40], 2: [29, 11], 3: [25, 0, 15]}
SETUPS = {
    "direct": {},
    "cg": {"solver": "cg"},
    "bounded": {"solver": "cg", "projection": NonNegative()},
    "ball": {"projection": L2Ball(1, dim=-1)},
    "apg": {"solver": "apg"},
    "penalised": {"l2_penalty": 0.5},
    "penalised cg": {"solver": "cg", "l2_penalty": 0.5},
    "lasso": {"l1_penalty": 0.5},
    "group lasso": {"l1_penalty": GroupLasso(0.5, dim=-1)},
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
    for name, width, projection in ("gram", 6, None), ("kernel", 20, Box(-0.6, 0.6)):
        found[name] = train_a_pinn(rank, ranks, width, projection)
    with mock.patch.dict(vars(TUNED), small_network=50, least_columns=40):
        found["subspace"] = train_a_pinn(rank, ranks, 20, None)
    for solver in ("stochastic", "auto"):
        found[solver] = train_on_batches(rank, ranks, solver)
    found["factors"] = factorise(rank, ranks)
    return found


def factorise(rank, ranks):
    torch.manual_seed(0)
    left, right, data = factors()
    rows = torch.arange(200).split([5 * size for size in SHARDS[ranks]])[rank]
    group = dist.group.WORLD if ranks > 1 else None
    optimizer = LMMM([left, right], l2_penalty=1, process_group=group)
    result = optimizer.minimize(lambda: left[rows] @ right - data[rows], max_steps=5)
    assert result.history[1].solver == "factorisation"
    return result.loss


def train_on_batches(rank, ranks, solver):
    torch.manual_seed(0)
    model, x, y = regression(20, 60, 60, 20, samples=480)
    model[0].bias.data += rank
    optimizer = LMMM(
        model.named_parameters(),
        projection={"2.weight": NonNegative(), "4.weight": L2Ball(1, dim=1)},
        l2_penalty=0.01,
        solver=solver,
        process_group=dist.group.WORLD if ranks > 1 else None,
    )
    for batch in zip(x.split(40), y.split(40), strict=True):
        a, b = (part.split(SHARDS[ranks])[rank] for part in batch)
        loss = optimizer.step(lambda a=a, b=b: model(a) - b)
    assert optimizer.last_step.solver == "stochastic"
    before = flat(model.parameters())
    spoil = torch.nan if rank == 0 else 0.0
    with pytest.raises((ValueError, RuntimeError), match="rank 0" if rank else "NaN or infinite"):
        optimizer.step(lambda: model(a) - b + spoil)
    assert torch.equal(flat(model.parameters()), before)
    optimizer.step(lambda: model(a) + b)
    return flat(model.parameters()), loss


def train_a_pinn(rank, ranks, width, projection):
    torch.manual_seed(0)
    model, x, y = regression(2, width, 12, 1, samples=160)
    x, y = (t.split([4 * size for size in SHARDS[ranks]])[rank] for t in (x, y))

    def block(rows):
        points = x[rows].requires_grad_()
        (slope,) = torch.autograd.grad(model(points).sum(), points, create_graph=True)
        return slope[:, :1] - y[rows]

    group = dist.group.WORLD if ranks > 1 else None
    optimizer = LMMM(model.parameters(), projection=projection, process_group=group)
    blocks = [lambda: block(slice(50)), lambda: block(slice(50, None))]
    result = optimizer.minimize(blocks, max_steps=4)
    assert result.history[-1].solver == "direct"
    return flat(model.parameters()), result.loss


def run_out_of_time(rank, ranks):
    """The last rank's time ends within the first step."""
    model, optimizer, closure = build(rank, ranks)
    optimizer.minimize(closure, max_steps=0)
    start = flat(model.parameters())

    def slow():
        time.sleep(0.7 * (rank == ranks - 1))
        return closure()

    result = optimizer.minimize(slow, max_time=0.1 if rank == ranks - 1 else None)
    unchanged = torch.equal(flat(model.parameters()), start)
    optimizer.step(closure)
    return str(result.status), result.steps, unchanged, optimizer.last_step.accepted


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
        _, optimizer, closure = build(
            rank, ranks, solver="cg", max_inner_iterations=iterations, initial_damping_factor=10
        )
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
            optimizer.step(closure)
        sizes = [call.args[0].numel() for call in all_reduce.call_args_list]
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
    attempt("frozen", prepare=lambda model, _: model[0].bias.requires_grad_(False))
    attempt("dtype", prepare=lambda model, _: model.float())
    attempt("kind", projection=L2Ball(100) if last else None)
    # The same values in another order, and of the other sign.
    bounds = torch.tensor([1.0, -1.0] if last else [-1.0, 1.0])
    x = torch.zeros(2, requires_grad=True)
    optimizer = LMMM([x], projection=Box(bounds - 1, bounds + 1), process_group=dist.group.WORLD)
    try:
        optimizer.step(lambda: x - 100)
    except RuntimeError as error:
        found["order"] = str(error), not x.any()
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
    return [(str(result.status), result.steps) for result in results], results[1].message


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


def fail_between_exchanges(rank, ranks):
    """Each rank's error when the last one fails outside its closure, and if all can then go on."""
    last, found = rank == ranks - 1, {}

    def failing(function, at):
        calls = itertools.count(1)
        return lambda *args: function(*args) if next(calls) != at or not last else {}["own fault"]

    def attempt(name, hook=None, max_time=None, **options):
        _, optimizer, closure = build(rank, ranks, **options)
        if hook:
            getattr(optimizer, hook)(failing(lambda *_: None, 2))
        try:
            optimizer.minimize(closure, max_steps=3, max_time=max_time)
        except (KeyError, ValueError, RuntimeError) as error:
            optimizer.step(closure)
            found[name] = str(error), optimizer.last_step.accepted

    def descend(problem):
        return problem.point - 1e-4 * problem.gauss_newton(problem.gradient)

    attempt("solver", solver=types.SimpleNamespace(solve=failing(descend, 2)))
    attempt("projection", projection=failing(lambda tensor: tensor.clamp(-1, 1), 30))
    attempt("pre-hook", hook="register_step_pre_hook")
    attempt("post-hook", hook="register_step_post_hook")
    attempt("argument", max_time=-1 if last else None)
    return found


def share_frozen(rank, ranks):
    """`build` gives each rank another bias. It also makes a copy of the optimizer."""
    model, optimizer, closure = build(rank, ranks)
    model[0].requires_grad_(False)
    optimizer.minimize(closure, max_steps=2)
    assert copy.deepcopy(optimizer).last_step == optimizer.last_step
    return flat(model.parameters())


def train_alone(rank, ranks):
    """In a group of one, as `torchrun --nproc-per-node 1` gives."""
    groups = [dist.new_group([member]) for member in range(ranks)]
    x = torch.zeros(1, requires_grad=True)
    LMMM([x], process_group=groups[rank]).minimize(lambda: x - 1 - rank)
    return x.item()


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
        jobs += fail_between_exchanges, share_frozen, train_alone, run_out_of_time
        found = {job.__name__: job(rank, ranks) for job in jobs}
        found["resume"] = resume(rank, ranks, folder.parent / "checkpoint.pt")
        dist.destroy_process_group()
    torch.save(found, folder / f"{rank}.pt")
    if scenario == "killed":
        os._exit(0)  # With a peer gone, gloo's threads can abort an ordinary exit.


if __name__ == "__main__":
    main()
