"""Memory."""

import collections
import gc
import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from support import regression
from torch_lmmm import (
    LMMM,
    NonNegative,
)

pytestmark = pytest.mark.slow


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
