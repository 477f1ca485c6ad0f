"""A replayed graph never goes stale."""

import pytest
import torch

from support import dense_jacobian, flat, leaf
from torch_lmmm import LMMM
from torch_lmmm.closure.routes import MovableGraph
from zoo import MODELS

# These need plain autograd, draw random numbers, or read a number from a tensor.
NOT_REPLAYED = {
    "batch_norm",
    "dropout",
    "rand",
    "old_function",
    "new_function",
    "checkpointing",
    "control_flow",
    "numpy_logging",
    "transformer",
    "pinn",
    "pinn_by_torch_func",
    "owned_by_another_optimizer",
}
# Older releases of torch cannot differentiate these twice, or not within torch.func.
NEWER = {"cdist", "grid_sample", "sparse_matrix"} if torch.__version__ < "2.14" else set()


@pytest.fixture
def moves(monkeypatch):
    """Checks every graph that follows the parameters against a dense Jacobian."""
    follow, log = MovableGraph.follow, []

    def checked(graph, witness):
        log.append(follow(graph, witness))
        if log[-1]:
            jacobian = dense_jacobian(checked.closure, graph.layout.parameters)
            torch.testing.assert_close(graph.gradient * graph.unit, graph.residual @ jacobian)
            for _ in range(2):
                u, v = torch.randn_like(graph.gradient), torch.randn_like(graph.residual)
                for product in (graph.repeated_jvp, graph.jvp):
                    torch.testing.assert_close(product(u), jacobian @ u)
                for product in (graph.repeated_vjp, graph.vjp):
                    torch.testing.assert_close(product(v), v @ jacobian)
        return log[-1]

    def run(parameters, closure, steps=4):
        checked.closure = closure
        LMMM(parameters, solver="cg").minimize(closure, max_steps=steps)
        return log

    monkeypatch.setattr(MovableGraph, "follow", checked)
    return run


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(MODELS) - NEWER))
def test_a_graph_that_moved_has_the_new_points_derivatives(moves, name):
    parameters, closure = MODELS[name]()
    log = moves(parameters, closure)
    assert log == ([] if name in NOT_REPLAYED else [True] * 4)


@pytest.mark.parametrize(
    "residual",
    [
        lambda x: x**3 - 8 if x[0] < 1.5 else 3 * (x - 2) ** 2 + x - 2,
        lambda x: (x**3 - 8)[x < 1.8].sum()[None] + x - 2,
        lambda x: torch.where(x < 1.5, x**3, 3.375 + (x - 1.5)) - 8,
        lambda x: x.prod()[None] + x.sort().values.cumprod(0) - 5,
        lambda x: x * max(x.tolist()) - 4,
    ],
)
def test_control_flow_and_shapes_that_depend_on_the_parameters(moves, residual):
    x, y = leaf(1, 0.0, 1.2), leaf(1, 0.0, 1.2)
    moves([x], lambda: residual(x), steps=6)
    optimizer = LMMM([y], solver="cg")
    for _ in range(6):
        optimizer.step(lambda: residual(y))
    torch.testing.assert_close(flat([x]), flat([y]))


def test_python_state_that_changes_in_mid_run_is_noticed(moves):
    x = leaf(1.0, 1.1)
    seen = x.detach().numpy()  # Read without any torch call, so only the residual can tell.
    log = moves([x], lambda: (1.0 if seen[0] < 1.9 else 0.5) * (x**3 - 8), 40)
    assert False in log
    assert x.tolist() == pytest.approx([2, 2])


def test_a_captured_tensor_that_is_replaced_between_runs():
    x, data = leaf(0.0), {"target": torch.ones(1)}
    optimizer = LMMM([x], solver="cg")
    optimizer.minimize(lambda: x - data["target"])
    data["target"] = torch.full((1,), 5.0)
    optimizer.minimize(lambda: x - data["target"])
    assert x.item() == pytest.approx(5)


def test_a_residual_that_is_a_view_of_a_parameter():
    x = leaf(3, 4)
    assert LMMM([x]).minimize(lambda: x[:1], tol=1e-9).success
    assert x.tolist() == pytest.approx([0, 4], abs=1e-9)
