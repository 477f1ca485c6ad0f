"""The benchmark's references are right, and all optimizers get the same objective."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.integrate
import torch

from suite import factorisations, large_problems, small_networks, wide_pinns


def derivatives(solution, points):
    """u, u_t, u_x and u_xx."""
    u = solution(points.requires_grad_())
    (first,) = torch.autograd.grad(u.sum(), points, create_graph=True)
    (second,) = torch.autograd.grad(first[:, 0].sum(), points)
    return u[:, 0], first[:, 1], first[:, 0], second[:, 0]


@pytest.mark.slow
def test_the_spectral_allen_cahn_solution_agrees_with_finite_differences():
    x, t, u = (part.numpy() for part in small_networks.allen_cahn_solution())

    def rate(_, v):
        curvature = (np.roll(v, 1) - 2 * v + np.roll(v, -1)) / (x[1] - x[0]) ** 2
        return 1e-4 * curvature + 5 * (v - v * v * v)

    start = x**2 * np.cos(np.pi * x)
    found = scipy.integrate.solve_ivp(rate, (0, 1), start, t_eval=t, rtol=1e-8, atol=1e-10).y.T
    assert np.linalg.norm(found - u) < 2e-5 * np.linalg.norm(u)


@pytest.mark.slow
def test_the_spectral_allen_cahn_solution_has_converged():
    coarse = small_networks.allen_cahn_solution()[2]
    fine = small_networks.allen_cahn_solution(8192, 4000)[2][:, ::2]
    assert (coarse - fine).norm() < 2e-7 * fine.norm()


def test_cole_hopf_solves_burgers_equation_from_its_start():
    viscosity, points = 0.01 / torch.pi, 0.05 + 0.9 * torch.rand(200, 2, dtype=torch.float64)
    u, u_t, u_x, u_xx = derivatives(lambda p: small_networks.cole_hopf(p, viscosity), points)
    assert (u_t + u * u_x - viscosity * u_xx).abs().max() < 1e-8
    start = points.detach() * torch.tensor([1, 0])
    expected = -torch.sin(torch.pi * start[:, :1])
    torch.testing.assert_close(small_networks.cole_hopf(start, viscosity), expected)


@pytest.mark.parametrize(
    ("name", "parameters", "rows"),
    [("kovasznay", 7953, 9000), ("solitons", 7851, 4300), ("reaction_in_a_cube", 12801, 6200)],
)
def test_a_wide_pinns_reference_solves_its_equation(name, parameters, rows, monkeypatch):
    found, with_exact = [], wide_pinns._with_exact
    monkeypatch.setattr(wide_pinns, "_with_exact", lambda *a: found.append(a[0]) or with_exact(*a))
    problem = getattr(wide_pinns, name)(0)
    assert sum(p.numel() for p in problem.model.parameters()) == parameters
    problem.model.forward = found[0]
    residual = torch.cat([term.flatten() for term in problem.closure()])
    assert len(residual) == rows
    assert residual.norm() < 1e-10


def test_the_front_solves_fishers_equation():
    points = torch.rand(200, 2, dtype=torch.float64)
    u, u_t, _, u_xx = derivatives(lambda p: small_networks.fisher_front(p, 0.02), points)
    torch.testing.assert_close(u_t, 0.02 * u_xx + 5 * u * (1 - u))


@pytest.mark.parametrize(
    ("name", "parameters", "rows"),
    [
        ("burgers", 921, 3300),
        ("helmholtz", 697, 1740),
        ("poisson", 4417, 1020),
        ("allen_cahn", 1321, 3256),
        ("inverse", 922, 2100),
    ],
)
def test_a_pinn_has_its_stated_size_in_either_dtype(name, parameters, rows, dtype):
    problem = getattr(small_networks, name)(0, dtype)
    residual = torch.cat(problem.closure())
    assert (len(residual), residual.dtype) == (rows, dtype)
    assert sum(p.numel() for p in problem.model.parameters()) == parameters


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0.0, 0.3])
@pytest.mark.parametrize(
    "build",
    [
        small_networks.helmholtz,
        small_networks.convex,
        large_problems.transformer,
        lambda seed: large_problems.autoencoder("decoder weights ≥ 0", seed, 60),
        lambda seed: factorisations.nmf(seed, missing=0.5, indexed=True),
    ],
    ids=["pinn", "regression", "classifier", "autoencoder", "nmf"],
)
def test_the_peers_batches_add_up_to_lmmms_objective(build, penalty):
    plain = build(0)
    plain.optimizer().minimize(plain.closure, max_steps=0)  # It projects the start.
    problem = replace(plain, penalty=penalty)
    weights = sum(p.square().sum() for p in plain.model.parameters() if p.ndim > 1)
    expected = pytest.approx((plain.loss() + penalty / 2 * weights).item(), rel=1e-4)
    assert problem.optimizer().minimize(problem.closure, max_steps=0).loss == expected
    assert (
        sum(problem.loss(rows).item() for rows in torch.arange(plain.samples).chunk(3)) == expected
    )
