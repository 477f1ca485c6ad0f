"""The example's closure over a compiled model, against the real DeepXDE."""

import importlib
import re
import sys

import numpy as np
import pytest
import torch

from torch_lmmm import LMMM, Box

pytestmark = pytest.mark.slow


@pytest.fixture
def example(monkeypatch):
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    module = importlib.import_module("deepxde_flow")
    torch.set_default_device(None)  # DeepXDE may have picked MPS, which has no float64.
    module.dde.config.set_default_float("float64")
    module.dde.config.set_random_seed(0)
    return module


def compiled(dde, equation, points=40, observed=None, auxiliary=None, **options):
    """On [0, 1], where the solution is sin πx."""
    line = dde.geometry.Interval(0, 1)
    conditions = [dde.icbc.DirichletBC(line, lambda _: 0, lambda _, on: on)]
    if observed is not None:
        conditions.append(dde.icbc.PointSetBC(observed, np.sin(np.pi * observed)))
    data = dde.data.PDE(
        line, equation, conditions, points, 2, "pseudo", auxiliary_var_function=auxiliary
    )
    model = dde.Model(data, dde.nn.FNN([1, 16, 16, 1], "tanh", "Glorot normal"))
    model.compile("adam", lr=1e-3, **options)
    return model


def error_of(model):
    x = np.linspace(0, 1, 200)[:, None]
    return np.abs(model.predict(x) - np.sin(np.pi * x)).max()


@pytest.mark.parametrize("resamples", [False, True])
def test_a_forward_problem_has_deepxdes_own_loss_and_is_solved(example, resamples):
    dde = example.dde
    model = compiled(
        dde,
        lambda x, u, source: dde.grad.hessian(u, x) + source,
        auxiliary=lambda x: np.pi**2 * np.sin(np.pi * x),
        loss_weights=[0.1, 3],
    )
    data, residual = model.data, example.closure_of(model)
    _, losses = model.outputs_losses_train(data.train_x, None, data.train_aux_vars)
    torch.testing.assert_close(torch.stack([term.square().sum() for term in residual()]), losses)
    optimizer = LMMM(model.net.parameters())
    for _ in range(50):
        if resamples:
            data.resample_train_points()
        optimizer.step(residual)
    assert error_of(model) < 1e-6


def test_forward_mode_derivatives(example, monkeypatch):
    dde = example.dde
    monkeypatch.setattr(dde.config, "autodiff", "forward")
    model = compiled(dde, lambda x, u: dde.grad.hessian(u, x)[0] + np.pi**2 * (np.pi * x).sin())
    LMMM(model.net.parameters()).minimize(example.closure_of(model), max_steps=25)
    assert error_of(model) < 1e-4


def test_an_inverse_problem(example):
    dde, stiffness = example.dde, example.dde.Variable(1.0)
    model = compiled(
        dde,
        lambda x, u: dde.grad.hessian(u, x) + stiffness * u,
        observed=np.linspace(0.1, 0.9, 5)[:, None],
        external_trainable_variables=stiffness,
    )
    groups = [{"params": model.net.parameters()}, {"params": [stiffness], "projection": Box(0, 20)}]
    LMMM(groups).minimize(example.closure_of(model), max_steps=80)
    assert stiffness.item() == pytest.approx(np.pi**2, rel=1e-6)
    assert error_of(model) < 1e-6


def test_the_example_solves_a_system_on_ever_new_points(example, monkeypatch, capsys):
    flags = "--widths 28 28 28 --points 240 --steps 32"
    monkeypatch.setattr(sys, "argv", ["deepxde_flow", *flags.split()])
    example.main()
    assert float(re.findall(r"relative error (\S+)", capsys.readouterr().out)[-1]) < 1e-3
