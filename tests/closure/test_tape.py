"""Taped products, and graphs that one step hands to the next, never go stale."""

import pytest
import torch

from support import dense_jacobian, flat, leaf, linearized
from torch_lmmm import LMMM
from zoo import MODELS

# These need plain autograd, whose backward pass may run the user's Python.
NOT_TAPED = {
    "batch_norm",
    "checkpointing",
    "new_function",
    "numpy_logging",
    "old_function",
    "owned_by_another_optimizer",
    "pinn",
    "pinn_by_torch_func",
    "transformer",
}
# Older releases of torch cannot differentiate these twice, or not within torch.func.
NEWER = {"cdist", "grid_sample", "sparse_matrix"} if torch.__version__ < "2.14" else set()


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(MODELS) - NEWER))
def test_replayed_products_are_those_of_the_dense_jacobian(name):
    parameters, closure = MODELS[name]()
    with torch.random.fork_rng():
        jacobian = dense_jacobian(closure, [p for p in parameters if p.requires_grad])
    with linearized(parameters, closure) as at:
        for _ in range(3):
            u, v = torch.randn_like(at.gradient), torch.randn_like(at.graph.residual)
            torch.testing.assert_close(at.graph.repeated_jvp(u), jacobian @ u)
            torch.testing.assert_close(at.graph.repeated_vjp(v), v @ jacobian)
        products = getattr(at.graph, "_products", None) or ()
    assert sum(product._tape.usable for product in products) == 2 * (name not in NOT_TAPED)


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
def test_control_flow_and_shapes_that_depend_on_the_parameters(residual):
    x, y = leaf(1, 0.0, 1.2), leaf(1, 0.0, 1.2)
    LMMM([x], solver="cg").minimize(lambda: residual(x), max_steps=6)
    optimizer = LMMM([y], solver="cg")
    for _ in range(6):
        optimizer.step(lambda: residual(y))
    torch.testing.assert_close(flat([x]), flat([y]))


def test_python_state_that_changes_in_mid_run_is_noticed():
    x = leaf(1.0, 1.1)
    seen = x.detach().numpy()  # Read without any torch call, so only the residual can tell.
    LMMM([x], solver="cg").minimize(lambda: (1.0 if seen[0] < 1.9 else 0.5) * (x**3 - 8))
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
