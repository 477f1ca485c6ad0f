"""Products, Jacobians and moments against an explicit dense matrix."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from support import dense_jacobian, linearized, regression
from torch_lmmm.lm.model.layer_factors import Request, take_moments
from zoo import MODELS


def check_products(parameters, closure):
    state = torch.get_rng_state()
    jacobian = dense_jacobian(closure, parameters)
    torch.set_rng_state(state)
    with linearized(parameters, closure) as linearization:
        graph = linearization.graph
        u, v = torch.randn_like(linearization.point), torch.randn_like(graph.residual)
        torch.testing.assert_close(
            linearization.gradient * linearization.unit, graph.residual @ jacobian
        )
        for _ in range(4):  # Later products may be replayed from a recording of the first.
            u, v = torch.randn_like(u), torch.randn_like(v)
            torch.testing.assert_close(graph.repeated_jvp(u), jacobian @ u)
            torch.testing.assert_close(graph.repeated_vjp(v), v @ jacobian)
        linearization.try_point(linearization.point + 0.1 * u)
        curvature = linearization.curvature(u)
        torch.testing.assert_close(curvature.value, (jacobian @ u).square().sum())
        torch.testing.assert_close(curvature.product(), jacobian @ u @ jacobian)
        triangle = linearization.dense.triangle[:, :-1]
        torch.testing.assert_close(triangle.T @ triangle, jacobian.T @ jacobian)
        return graph.route


@given(st.lists(st.integers(1, 6), min_size=2, max_size=4), st.integers(1, 30))
def test_networks_use_torch_func(sizes, samples):
    model, x, y = regression(*sizes, samples=samples)
    assert check_products(list(model.parameters()), lambda: model(x) - y) == "func"


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model(name):
    parameters, closure = MODELS[name]()
    check_products([p for p in parameters if p.requires_grad], closure)


def test_products_do_not_run_the_closure():
    model, x, y = regression(3, 4, 2)
    calls = []
    with linearized(
        model.parameters(), lambda: (calls.append(1), model(x) - y)[1]
    ) as linearization:
        calls.clear()
        linearization.curvature(torch.ones_like(linearization.point)).product()
    assert not calls


@pytest.mark.parametrize(
    "mix", [lambda h: h - h.mean(0), lambda h: h.flip(0), lambda h: h.T, lambda h: h.cumsum(0)]
)
def test_samples_that_interact_do_not_get_the_per_sample_jacobian(mix):
    model, x, _ = regression(3, 8, 2)
    check_products(list(model.parameters()), lambda: mix(model(x)))


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (lambda: nn.Linear(3, 2), (4, 5, 3)),
        (lambda: nn.Conv1d(2, 3, 3, stride=2), (4, 2, 9)),
        (lambda: nn.Conv2d(2, 3, (2, 3), dilation=(2, 1)), (4, 2, 6, 5)),
        (lambda: nn.Conv3d(1, 2, 2, bias=False), (1, 3, 3, 3)),
    ],
)
def test_the_input_moment_is_the_curvature_of_a_lone_layer(layer, shape):
    module, x = layer().double(), torch.randn(shape, dtype=torch.float64)
    jacobian = dense_jacobian(lambda: module(x), list(module.parameters()))
    first_row = list(range(module.weight[0].numel()))
    first_row += [] if module.bias is None else [module.weight.numel()]
    with linearized(module.parameters(), lambda: module(x)) as linearization:
        (found,) = linearization.layers
        _, (moments,) = take_moments(linearization, [Request(found, True, None, False)], 0, 1.0)
    columns, positions = jacobian[:, first_row], len(jacobian) // len(module.weight)
    torch.testing.assert_close(moments.inputs * positions, columns.T @ columns)
    assert moments.outputs.diagonal().mean() == pytest.approx(positions, rel=0.3)
