"""Devices, host synchronisations and memory."""

import collections
import gc
import weakref

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from support import flat, regression
from torch_lmmm import (
    LMMM,
    Box,
    Halfspace,
    Intersection,
    L1Ball,
    L2Ball,
    Monotone,
    NonNegative,
    Simplex,
    SpectralBall,
)
from torch_lmmm.solvers import subspace

SETUPS = [
    ("direct", Box(-0.5, 0.5)),
    ("cg", None),
    ("cg", NonNegative()),
    ("apg", L1Ball(2)),
    ("pg", Simplex()),
    ("auto", L2Ball(1, dim=1)),
    ("auto", Monotone()),
    ("auto", SpectralBall(1)),
    ("auto", Simplex(dim=1)),
    ("auto", Intersection(Box(-1, 1), Halfspace(torch.ones(12), 0.5))),
]


def train(solver, projection, model, x, y):
    weight, *others = model.parameters()
    groups = [{"params": [weight], "projection": projection}, {"params": others}]
    return LMMM(groups, solver=solver).minimize(lambda: model(x) - y, max_steps=4)


@pytest.mark.parametrize(("solver", "projection"), SETUPS)
def test_tensors_follow_the_parameters_and_not_the_default_device(solver, projection):
    problem = regression(3, 4, 2)
    torch.manual_seed(0)
    twin = regression(3, 4, 2)
    with torch.device("meta"):
        result = train(solver, projection, *problem)
    assert result.loss == train(solver, projection, *twin).loss


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize(("solver", "projection"), SETUPS)
def test_cuda_takes_the_same_steps_as_the_cpu(solver, projection):
    on_gpu = [part.cuda() for part in regression(3, 4, 2)]
    torch.manual_seed(0)
    on_cpu = regression(3, 4, 2)
    train(solver, projection, *on_gpu)
    train(solver, projection, *on_cpu)
    found, expected = flat(on_gpu[0].parameters()).cpu(), flat(on_cpu[0].parameters())
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_recurrent_layers_and_dropout():
    model, x = torch.nn.LSTM(2, 4, 2, dropout=0.1).cuda(), torch.randn(5, 3, 2).cuda()
    optimizer = LMMM(model.parameters())
    first = optimizer.step(lambda: model(x)[0] - 0.3)
    assert optimizer.minimize(lambda: model(x)[0] - 0.3, max_steps=10).loss < 0.1 * first


class Synchronisations(TorchFunctionMode):
    """Counts reads of float32 tensors. The solvers' own host-side arrays are float64 or bool."""

    READS = {"item", "tolist", "__float__", "__int__", "__bool__", "equal", "nonzero", "cpu"}

    def __init__(self):
        super().__init__()
        self.count, self.paused = 0, False

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if getattr(func, "__name__", "") in self.READS and not self.paused:
            self.count += args[0].dtype != torch.float64
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(("solver", "projection"), SETUPS[1:6])
@pytest.mark.parametrize("with_layers", [False, True])
def test_one_host_synchronisation_per_inner_iteration(solver, projection, with_layers, monkeypatch):
    counter, best_weights = Synchronisations(), subspace.best_weights

    def on_the_host(*args):
        counter.paused = True
        weights = best_weights(*args)
        counter.paused = False
        return weights

    monkeypatch.setattr(subspace, "best_weights", on_the_host)

    def count(iterations):
        torch.manual_seed(0)
        layer, x = torch.nn.Linear(30, 3), torch.randn(50, 30).cumsum(1)
        y = torch.randn(50, 3)
        optimizer = LMMM(
            [layer.weight],
            projection=projection,
            solver=solver,
            max_inner_iterations=iterations,
            inner_tolerance=1e-20,
            initial_damping_factor=1e-3,
        )
        counter.count = 0
        with counter:
            optimizer.step(lambda: (layer(x) if with_layers else x @ layer.weight.T) - y)
        return counter.count, optimizer.last_step.jvps

    (few, few_products), (many, many_products) = count(3), count(8)
    assert 0 < many - few <= many_products - few_products + 1  # One look at the bounds per solve.


class LiveMemory(TorchDispatchMode):
    """The peak of the bytes in tensors that were made under this mode and are still alive."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = {}, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(output):
            if (
                isinstance(tensor, torch.Tensor)
                and (key := id(tensor.untyped_storage())) not in self.live
            ):
                self.live[key] = tensor.untyped_storage().nbytes()
                weakref.finalize(tensor.untyped_storage(), self.live.pop, key)
        self.peak = max(self.peak, sum(self.live.values()))
        return output


def peak_bytes(run):
    gc.collect()
    gc.disable()  # Memory must come back by reference counting alone.
    try:
        with LiveMemory() as memory:
            run()
    finally:
        gc.enable()
    return memory.peak


@pytest.mark.parametrize("size", [100_000, 1_000_000])
def test_memory_is_linear_for_an_elementwise_residual(size):
    x, target = torch.ones(size, requires_grad=True), torch.rand(size) + 1
    optimizer = LMMM([x], projection=NonNegative())
    assert (
        peak_bytes(lambda: optimizer.minimize(lambda: x**2 - target, max_steps=40)) < 45 * 4 * size
    )
    torch.testing.assert_close(x.detach(), target.sqrt())


def test_memory_is_linear_for_a_network_and_capped_for_wide_layers():
    def peak(width, samples):
        model, x, y = regression(width, 8, width, samples=samples, dtype=torch.float32)
        optimizer = LMMM(model.parameters())
        return peak_bytes(lambda: optimizer.minimize(lambda: model(x) - y, max_steps=3))

    usual = peak(400, 100)
    assert peak(4000, 100) < 11 * usual
    assert peak(400, 1000) < 11 * usual


def test_row_blocks_hold_one_graph_at_a_time():
    def peak(blocks):
        model, x, y = regression(50, 50, 50, samples=4000, dtype=torch.float32)
        closures = [lambda: model(x) - y] * blocks
        return peak_bytes(lambda: LMMM(model.parameters()).minimize(closures, max_steps=2))

    assert peak(8) < 1.1 * peak(2)


@pytest.mark.parametrize(("solver", "stateful"), [("cg", True), ("direct", False)])
def test_memory_is_flat_over_2000_steps(solver, stateful):
    model, x, y = regression(2, 3, 1, samples=8)
    if stateful:
        model.insert(1, torch.nn.BatchNorm1d(3).double())
    optimizer = LMMM(model.parameters(), solver=solver, max_inner_iterations=2)

    def objects_after(steps):
        for _ in range(steps):
            optimizer.step(lambda: model(x) - y - torch.randn_like(y))
        return collections.Counter(type(thing) for thing in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        early, late = objects_after(100), objects_after(1900)
    finally:
        gc.enable()
    assert late[torch.Tensor] <= early[torch.Tensor] + 2
    gc.collect()
    assert len(gc.get_objects()) < early.total() + 500
