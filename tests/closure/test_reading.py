"""Reading J off the graph is only a shortcut: with it and without it, steps are the same."""

import signal

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from support import linearized
from torch_lmmm import LMMM
from torch_lmmm.closure import nodes, tracer
from torch_lmmm.jacobian import uses
from torch_lmmm.lm.model import blocks
from zoo import MODELS


def function_named(name):
    """A product, whatever it is called."""

    def forward(ctx, a, b):
        ctx.save_for_backward(a, b)
        return a @ b

    def backward(ctx, gradient):
        a, b = ctx.saved_tensors
        return gradient @ b.T, a.T @ gradient

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    return type(name, (torch.autograd.Function,), methods).apply


PRODUCTS = {
    **{name: function_named(name) for name in ("Mul", "Mm", "Addmm", "Expand", "Cat", "T")},
    "coo": lambda x, w: F.linear(x.to_sparse(), w.T, w[0]),
    "sparse.mm": lambda x, w: torch.sparse.mm(x.to_sparse(), w),
    "checkpoint": lambda x, w: checkpoint(torch.mm, x, w, use_reentrant=False),
    "einsum": lambda x, w: torch.einsum("ni,io->no", x, w),
    "broadcast": lambda x, w: (x[..., None] * w).sum(1),
    "unbind": lambda x, w: torch.stack([x @ column for column in w.unbind(1)], 1),
    "complex": lambda x, w: ((1j * x) @ (w + 0j)).imag,
    "single precision": lambda x, w: (x.float() @ w.float()).double(),
    "in place": lambda x, w: x.new_zeros(len(x), 8).addmm_(x, w),
    "empty rows": lambda x, w: torch.cat([x[:0] @ w, x @ w]),
    "solve": lambda x, w: x @ torch.linalg.solve(torch.eye(6).double() + 0.1 * w @ w.T, w),
}


def small_network(product):
    x, y = torch.randn(60, 6).double() * (torch.rand(60, 6) < 0.5), torch.randn(60, 2).double()
    w, last = torch.randn(6, 8).double().requires_grad_(), nn.Linear(8, 2).double()
    return [w, *last.parameters()], lambda: last(product(x, w).tanh()) - y


def losses_of(make, steps=2):
    torch.manual_seed(0)
    parameters, closure = make()
    result = LMMM(parameters, solver="direct").minimize(closure, max_steps=steps)
    return [record.loss for record in result.history]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PRODUCTS, *MODELS])
def test_the_jacobian_is_the_same_with_the_reader_and_without(name, monkeypatch):
    def gram():
        torch.manual_seed(0)
        parameters, closure = small_network(PRODUCTS[name]) if name in PRODUCTS else MODELS[name]()
        with linearized(parameters, closure) as linearization:
            return linearization.dense.normal_equations(None)[0], linearization.eps

    monkeypatch.setattr(blocks, "_FEW_PRODUCTS", 0)
    read, eps = gram()
    monkeypatch.setattr(blocks, "_FEW_PRODUCTS", 10**9)
    assert (read - gram()[0]).norm() <= 1000 * eps * read.norm() > 0


@pytest.mark.parametrize("name", ["coo", "Mul", "Mm"])
def test_what_the_first_release_trained_still_trains(name):
    plain = (lambda x, w: x @ w + w[0]) if name == "coo" else torch.mm
    expected = losses_of(lambda: small_network(plain))
    assert losses_of(lambda: small_network(PRODUCTS[name])) == pytest.approx(expected)


@pytest.mark.parametrize(("owner", "part"), [(uses.Uses, "_use"), (uses.Uses, "gradients")])
def test_a_step_goes_on_whatever_the_reader_raises(owner, part, monkeypatch):
    def fail(*_):
        raise AttributeError

    expected = losses_of(lambda: small_network(torch.mm))
    monkeypatch.setattr(owner, part, fail)
    assert losses_of(lambda: small_network(torch.mm)) == pytest.approx(expected)


def test_linear_layers_are_written_out_where_their_node_is_opaque(monkeypatch):
    expected = losses_of(lambda: small_network(torch.mm))
    monkeypatch.setattr(tracer, "WITH_OPAQUE_LINEAR", {"cpu"})
    assert losses_of(lambda: small_network(torch.mm)) == pytest.approx(expected)
    parameters, closure = small_network(torch.mm)
    with linearized(parameters, lambda: closure() + closure().detach()) as linearization:
        operations = set(map(nodes.operation, nodes.walk([linearization.graph.output.grad_fn])))
        assert "Addmm" not in operations and linearization.structure(True).costly_columns == 0


def test_a_signal_handlers_error_is_not_taken_for_the_readers(monkeypatch):
    def handler(*_):
        raise RuntimeError("asked to stop")

    def signalling(*arguments):
        signal.raise_signal(signal.SIGUSR1)
        return gradients(*arguments)

    gradients, before = uses.Uses.gradients, signal.signal(signal.SIGUSR1, handler)
    monkeypatch.setattr(uses.Uses, "gradients", signalling)
    try:
        with pytest.raises(RuntimeError, match="asked to stop"):
            losses_of(lambda: small_network(torch.mm))
    finally:
        signal.signal(signal.SIGUSR1, before)
