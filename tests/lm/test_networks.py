"""Small networks reach many digits from the bare closure, also under constraints."""

import pytest
import scipy.optimize
import torch
from torch import nn

from support import dense_jacobian, flat, network, regression
from torch_lmmm import LMMM, Box, Halfspace, Intersection, Monotone, NonNegative, Simplex
from torch_lmmm.lm.tuning import TUNED

pytestmark = pytest.mark.slow


def poisson(width, dtype=torch.float64):
    """u″ = −π² sin πx, between zeros."""
    model, x = network(1, width, width, 1, dtype=dtype), torch.linspace(-1, 1, 200, dtype=dtype)
    x, exact = x[:, None].requires_grad_(), (torch.pi * x[:, None]).sin()

    def closure():
        (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return (bend / torch.pi**2 + exact) / 14, model(x.detach()[[0, -1]])

    return model, closure, lambda: (model(x) - exact).abs().max()


@pytest.mark.parametrize("width", [10, 32, 100])  # The last two have more parameters than rows.
def test_a_pinn_reaches_many_digits_at_a_few_passes_a_step(width, dtype):
    model, closure, error = poisson(width, dtype)
    result = LMMM(model.parameters()).minimize(closure, max_steps=60)
    assert {record.solver for record in result.history} == {"direct"}
    assert result.history[5].jvps + result.history[5].vjps <= 6
    assert error() < (1e-7 if dtype == torch.float64 else 1e-5)


def test_qr_takes_over_where_the_rounding_of_the_gram_matrix_ends_progress(monkeypatch):
    def loss(steps_before_qr):
        monkeypatch.setitem(vars(TUNED), "steps_before_qr", steps_before_qr)
        torch.manual_seed(0)
        model, closure, _ = poisson(10)
        return LMMM(model.parameters()).minimize(closure, max_steps=150).loss

    assert loss(5) < 0.1 * loss(1000)


def rising(samples=300):
    model, x = network(2, 12, 8, 1), 2 * torch.rand(samples, 2, dtype=torch.float64) - 1
    return model, x, (2 * x[:, :1] + x[:, 1:]).tanh() + x[:, 1:] ** 3


@pytest.mark.parametrize("samples", [60, 300])
def test_a_monotone_network_stays_alive_from_a_start_on_its_bounds(samples):
    model, x, y = rising(samples)
    weights, biases = ([getattr(k, name) for k in model[::2]] for name in ("weight", "bias"))
    groups = [{"params": weights, "projection": NonNegative()}, {"params": biases}]
    optimizer = LMMM(groups, minibatches=False)
    for _ in range(80):
        before = optimizer.step(lambda: model(x) - y)
        assert optimizer.last_step.loss <= before + 1e-27
        assert flat(weights).min() >= 0
    assert (model(x) - y).norm() < 1e-3 * y.norm()


@pytest.mark.parametrize(
    "projection",
    [
        NonNegative(),
        Box(-0.1, 0.2),
        Simplex(dim=1),
        Monotone(),
        Intersection(NonNegative(), Halfspace(torch.ones(120), 3)),
    ],
)
def test_interior_steps_end_exactly_on_the_active_set(projection):
    """With the other layer frozen by its bounds the fit is convex, so SLSQP's answer is the one."""
    model, x = (
        nn.Sequential(nn.Linear(10, 12, bias=False), nn.Linear(12, 14)).double(),
        torch.randn(30, 10).double(),
    )
    y, weight = torch.randn(30, 14).double(), model[0].weight
    fixed = [
        {"params": [p], "projection": Box(p.data.clone(), p.data.clone())}
        for p in model[1].parameters()
    ]
    optimizer = LMMM([{"params": [weight], "projection": projection}, *fixed])
    result = optimizer.minimize(lambda: model(x) - y)
    assert result.success, result.message
    assert "multipliers" in optimizer.state_dict()["lmmm"]["state"]["lm_state"]["solver_memory"]

    jacobian = dense_jacobian(lambda: model(x), [weight])
    gradient = ((model(x) - y).detach().flatten() @ jacobian).view_as(weight)
    torch.testing.assert_close(
        projection(weight - 0.01 * gradient), weight.detach(), rtol=0, atol=1e-9
    )
    if isinstance(projection, Box):
        bounds, target = (projection.lower, projection.upper), (y - model[1].bias.data).flatten()
        best = torch.tensor(scipy.optimize.lsq_linear(jacobian, target, bounds, "bvls", 1e-14).x)
        on_bound = (best - bounds[0]).abs() < 1e-12
        assert on_bound.sum() > 10
        assert torch.equal(weight.flatten() == bounds[0], on_bound)


def test_one_bounded_coefficient_gets_exact_steps():
    model, x, y = regression(2, 30, 1)
    c = torch.ones(1, dtype=torch.float64, requires_grad=True)
    optimizer = LMMM([{"params": model.parameters()}, {"params": [c], "projection": Box(0.5, 2)}])
    optimizer.minimize(lambda: (model(x) - y, c), max_steps=10)
    assert c.item() == 0.5
