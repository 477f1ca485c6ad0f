"""Small problems and helpers that the tests share."""

import contextlib
import itertools
import subprocess
import sys
import warnings
from pathlib import Path

import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_lmmm import LMMM
from torch_lmmm.closure.calls import Calls
from torch_lmmm.core.deadline import Deadline
from torch_lmmm.lm.model.blocks import RowBlocks
from torch_lmmm.lm.model.linearization import Linearization

ROOT = Path(__file__).parent.parent
SOLVERS = ["auto", "direct", "cg", "apg", "pg"]


def leaf(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def flat(parameters):
    return torch.cat([parameter.detach().flatten() for parameter in parameters])


def rosenbrock(x):
    return torch.stack([x[0] - 1, 10 * (x[1] - x[0] ** 2)])


def network(*sizes, dtype=torch.float64):
    layers = [nn.Linear(a, b, dtype=dtype) for a, b in zip(sizes, sizes[1:], strict=False)]
    return nn.Sequential(*[module for layer in layers for module in (layer, nn.Tanh())][:-1])


def regression(*sizes, samples=40, dtype=torch.float64):
    """A tanh network, and inputs with smooth targets."""
    x = torch.randn(samples, sizes[0], dtype=dtype)
    y = (x @ torch.randn(sizes[0], sizes[-1], dtype=dtype) / sizes[0] ** 0.5).sin()
    return network(*sizes, dtype=dtype), x, y


def batches(x, y, size, count):
    """So many batches, from one shuffled epoch after another."""
    epochs = (torch.randperm(len(x)).split(size) for _ in itertools.count())
    return [(x[i], y[i]) for i in itertools.islice(itertools.chain.from_iterable(epochs), count)]


def train(model, optimizer, data):
    """A step on each batch. Returns their records."""
    records = []
    for x, y in data:
        optimizer.step(lambda x=x, y=y: model(x) - y)
        records.append(optimizer.last_step)
    return records


def descend(model, optimizer, data, loss=nn.functional.mse_loss):
    """A step from `.grad` on each batch."""
    for x, y in data:
        optimizer.zero_grad()
        loss(model(x), y).backward()
        optimizer.step()


def at_line(number, act, work, folder=str(ROOT / "torch_lmmm")):
    """Act when so many lines in a folder have run, and say whether there were that many."""
    lines = itertools.count()

    def trace(frame, event, _):
        if event == "line" and next(lines) == number:
            act()
        return trace if frame.f_code.co_filename.startswith(folder) else None

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(previous)
    return next(lines) > number


def dense_jacobian(closure, parameters):
    """Row by row, with nothing but first-order autograd."""
    with torch.enable_grad():
        rows = [
            torch.autograd.grad(entry, parameters, retain_graph=True, materialize_grads=True)
            for entry in closure().flatten()
        ]
    return torch.stack([flat(row) for row in rows])


@contextlib.contextmanager
def linearized(parameters, closure, **options):
    optimizer = LMMM(parameters, **options)
    problem, stepper = optimizer._describe(closure), optimizer._stepper
    point = problem.feasible.project_start(problem.feasible.layout.read())
    problem.feasible.layout.write(point)
    calls = Calls(problem.closures, problem.feasible, stepper._router, point)
    with torch.no_grad(), sdpa_kernel(SDPBackend.MATH), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        blocks = RowBlocks(calls, stepper._surveys, None, Deadline())
        yield Linearization(blocks, stepper.ranks, problem.penalty)
    for block in reversed(calls.blocks):
        block.effects.undo()


def products(result):
    return sum(record.jvps + record.vjps for record in result.history)


def run_script(*command, **options):
    """Run Python with these arguments, and return all that it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, command)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        timeout=400,
        **options,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def factors(rows=200, columns=170, rank=4, noise=0.05, dtype=torch.float64):
    """Starts for W and H, and a non-negative matrix of about their rank."""
    truth = torch.rand(rows, rank).pow(3) @ torch.rand(rank, columns).pow(3)
    shapes = (rows, rank), (rank, columns)
    left, right = (torch.rand(shape).to(dtype).requires_grad_() for shape in shapes)
    return left, right, (truth + noise * torch.rand(rows, columns)).to(dtype)


def solvers_of(result):
    return [record.solver for record in result.history]
