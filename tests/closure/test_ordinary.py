"""Closures that have true derivatives, although torch's own are NaN, missing or of first order."""

import math
import threading

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from support import dense_jacobian, flat, leaf, linearized, regression
from torch_lmmm import LMMM, NonNegative
from torch_lmmm.closure import tape

T = torch.linspace(0, 10, 41, dtype=torch.float64)
# Each has a start and a true value. All meet 0·∞ at t = 0, or overflow on the way.
CURVES = {
    "stretched": (lambda p, t: torch.exp(-((t / p[0]) ** p[1])), [1, 1], [2, 0.6]),
    "by keyword": (lambda p, t: (-torch.pow(t / p[0], exponent=p[1])).exp(), [1, 1], [2, 0.6]),
    "float_power": (
        lambda p, t: (-torch.float_power(t / p[0], p[1])).exp().to(t),
        [1, 1],
        [2, 0.6],
    ),
    "in place": (lambda p, t: (t / p[0]).pow_(p[1]).neg().exp_(), [1, 1], [2, 0.6]),
    "hill": (lambda p, t: 1 / (1 + (p[0] / t) ** p[1]), [1, 1], [3, 2]),
    "root": (lambda p, t: p[0] * (p[1] * t).sqrt() + p[0], [1, 1], [2, 3]),
    "lognormal": (lambda p, t: (-(((t / p[0]).log() / p[1]) ** 2)).exp(), [2, 1], [3, 0.7]),
    "arrhenius": (lambda p, t: p[0] * (-p[1] / t).exp(), [1, 1], [2, 3]),
    "sinc": (lambda p, t: p[0] * torch.sinc(t / p[1]), [1, 4.5], [2, 5]),
    "branch": (lambda p, t: torch.where(t > 5, (p[0] * (t - 5)).sqrt(), p[1]), [1, 1], [2, 3]),
    "logistic": (lambda p, t: 1 / (1 + torch.exp(-p[1] * (t - p[0]))), [4.5, 2], [9.1, 12]),
    "scaled": (lambda p, t: 1 / (1 + p[0] * torch.exp(p[1] * (t - 1))), [1, 2], [2, 12]),
    "planck": (lambda p, t: p[0] / torch.expm1(p[1] / (t + 0.01)), [1, 6], [2, 9]),
    "sech": (lambda p, t: p[0] / torch.cosh(p[1] * t) ** 2, [1, 2], [2, 9.5]),
}


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cg", "apg"])
@pytest.mark.parametrize("name", CURVES)
def test_a_curve_with_a_singular_intermediate_result(name, solver, dtype):
    model, start, truth = CURVES[name]
    t, p = T.to(dtype), leaf(*start, dtype=dtype)
    y = model(torch.tensor(truth, dtype=dtype), t)
    optimizer = LMMM([p], projection=NonNegative(), solver=solver)
    result = optimizer.minimize(lambda: model(p, t) - y)
    assert result.success, result.message
    assert p.tolist() == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("name", ["stretched", "hill", "lognormal"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_fit_and_its_covariance_are_scipys(name):
    model, start, truth = CURVES[name]
    y, p = model(torch.tensor(truth), T) + 0.01 * torch.randn_like(T), leaf(*start)
    best, covariance = scipy.optimize.curve_fit(
        lambda _, *q: model(torch.tensor(q), T).numpy(), T.numpy(), y.numpy(), truth
    )
    optimizer = LMMM([p])
    assert optimizer.minimize(lambda: model(p, T) - y).success
    assert p.tolist() == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(optimizer.covariance(lambda: model(p, T) - y), covariance, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [1, 2])
def test_a_parameter_on_a_singularity_keeps_its_derivative_beside_a_constant_on_one(blocks):
    p = leaf(0, 1)
    closures = [
        lambda t=t: p[0].sqrt() + (p[1] * t).sqrt() - 2 - (3 * t).sqrt() for t in T.chunk(blocks)
    ]
    assert LMMM([p], projection=NonNegative()).minimize(closures).success
    assert p.tolist() == pytest.approx([4, 3])


def test_a_network_with_a_sigmoid_written_out():
    model, x, y = regression(3, 40, 2, dtype=torch.float32)
    x[0] *= 1e4
    optimizer = LMMM(model.parameters(), solver="cg")

    def closure():
        return model[2](1 / (1 + torch.exp(-model[0](x)))) - y

    first = optimizer.step(closure)
    assert optimizer.minimize(closure, max_steps=20).loss < 0.2 * first


@pytest.mark.parametrize(
    "activation",
    [
        nn.Hardsigmoid(),
        nn.Hardsigmoid(inplace=True),
        lambda h: checkpoint(nn.functional.hardsigmoid, h, use_reentrant=False),
    ],
)
def test_hardsigmoid_has_its_true_products_at_any_size(activation):
    model, x, _ = regression(3, 5, 1, samples=3000)

    def closure(x=x):
        return model[2](activation(9 * model[0](x)))

    parameters = list(model.parameters())
    jacobian = dense_jacobian(lambda: closure(x[:30]), parameters)
    with linearized(parameters, closure) as linearization:
        u = torch.randn_like(linearization.point)
        torch.testing.assert_close(linearization.graph.jvp(u)[:30], jacobian @ u)


class OnceOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].exp()


class ThroughNumPy(OnceOnly):
    @staticmethod
    def backward(ctx, gradient):
        (x,) = ctx.saved_tensors
        return torch.from_numpy(gradient.detach().numpy() * np.exp(x.detach().numpy()))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cg", "apg"])
@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.parametrize("function", [OnceOnly, ThroughNumPy])
def test_a_first_order_backward_fits_as_the_built_in_one_does(function, blocks, solver):
    y, fits = 2 * (-0.5 * T).exp() + 0.01 * torch.randn_like(T), []
    for exp in (function.apply, torch.exp):
        p, parts = leaf(1, 1), zip(T[::4].chunk(blocks), y[::4].chunk(blocks), strict=True)
        closures = [lambda t=t, y=y, p=p, f=exp: p[0] * f(-p[1] * t) - y for t, y in parts]
        optimizer = LMMM([p], solver=solver)
        assert optimizer.minimize(closures).success
        fits.append((p.detach(), optimizer.covariance(closures)))
    torch.testing.assert_close(*fits)


def test_a_built_in_operation_without_a_second_derivative():
    bag, words = nn.EmbeddingBag(5, 3), torch.tensor([[1, 2], [2, 4]])
    assert LMMM(bag.parameters()).minimize(lambda: bag(words) - 1).loss < 1e-12


@pytest.mark.parametrize("name", ["EmbeddingBag", "OnceOnly"])
def test_too_many_rows_of_first_order_name_the_operation_and_the_parameter(name):
    model = nn.ModuleDict({"bag": nn.EmbeddingBag(5, 1), "head": nn.Linear(1, 1)})
    words, before = torch.randint(5, (3000, 2)), flat(model.parameters())
    first = model.bag if name == "EmbeddingBag" else lambda w: OnceOnly.apply(model.bag.weight[w])
    with pytest.raises(
        ValueError, match=rf"{name} \(which follows 'bag.weight'\).*smaller batches"
    ):
        LMMM(model.named_parameters()).step(lambda: model.head(first(words)))
    assert torch.equal(flat(model.parameters()), before)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("solver", ["auto", "cg", "apg"])
@pytest.mark.parametrize("layout", ["to_sparse", "to_sparse_csr", "to_sparse_csc"])
@pytest.mark.parametrize(
    "product",
    [lambda a, x: a @ x, lambda a, x: (a @ x[:, None])[:, 0], lambda a, x: (x[None] @ a.t())[0]],
)
def test_sparse_products_reach_the_non_negative_solution(product, layout, solver):
    dense, y = torch.randn(40, 8).double() * (torch.rand(40, 8) < 0.4), torch.randn(40).double()
    matrix, x = getattr(dense, layout)(), leaf(*[0] * 8)
    optimizer = LMMM([x], projection=NonNegative(), solver=solver)
    assert optimizer.minimize(lambda: product(matrix, x) - y).success
    assert x.tolist() == pytest.approx(scipy.optimize.nnls(dense, y)[0], abs=1e-7)


@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_a_sparse_matrix_made_of_the_parameters(solver):
    places, v, values = torch.tensor([[0, 1, 2], [2, 0, 1]]), T[1:4, None], leaf(1, 1, 1)

    def closure():
        matrix = torch.sparse_coo_tensor(places, values**3, (3, 3), check_invariants=True)
        return torch.sparse.mm(matrix, v) - 8 * v[places[1]]

    assert LMMM([values], solver=solver).minimize(closure).success
    assert values.tolist() == pytest.approx([2, 2, 2])


@pytest.mark.slow
@pytest.mark.parametrize("part", ["_run_all", "_tensors"])
def test_a_fit_goes_on_whatever_the_replay_raises(part, monkeypatch):
    failures = []

    def fail(*_):
        failures.append(part)
        raise IndexError

    monkeypatch.setattr(tape, part, fail)
    x = leaf(1, 5)
    assert LMMM([x], solver="cg").minimize(lambda: x.cumsum(0) ** 3 - 8).success
    assert failures
    assert x.tolist() == pytest.approx([2, 0], abs=1e-9)


def on_a_thread(function):
    results = []
    worker = threading.Thread(target=lambda: results.append(function()))
    worker.start()
    worker.join()
    return results[0]


@pytest.mark.slow
@pytest.mark.parametrize("dropout", [0, 0.05])
def test_a_forward_pass_on_another_thread(dropout):
    model, x, y = regression(3, 8, 1)
    model.insert(2, nn.Dropout(dropout))
    optimizer, error = LMMM(model.parameters()), (model(x) - y).square().sum()
    optimizer.minimize(lambda: on_a_thread(lambda: model(x) - y), max_steps=15)
    assert (model.eval()(x) - y).square().sum() < 0.2 * error
    stale = on_a_thread(lambda: model(x))
    with pytest.raises(ValueError, match="outside the closure"):
        optimizer.step(lambda: stale - y)


def test_gaps_in_the_data_that_are_masked_afterwards():
    t, p = T.where(T != 5, math.nan), leaf(1, 1)
    assert (
        LMMM([p]).minimize(lambda: (p[0] * (-p[1] * t).exp() - 2 * (-t / 2).exp())[T != 5]).success
    )
    assert p.tolist() == pytest.approx([2, 0.5])
