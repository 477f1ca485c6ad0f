"""The preconditioned path for networks."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from support import linearized, products, regression
from torch_lmmm import LMMM, Box, Joint, L2Ball, NonNegative, Simplex, SpectralBall
from torch_lmmm.lm.model import QuadraticModel
from torch_lmmm.lm.solvers import preconditioner
from torch_lmmm.lm.solvers.kfac_cg import best_weights
from torch_lmmm.lm.tuning import TUNED


@given(st.integers(0, 10**6), st.integers(1, 8))
def test_the_best_point_of_a_hull_equals_scipys(seed, count):
    torch.manual_seed(seed)
    root, slopes = torch.randn(12, count).double(), 10 * torch.randn(count).double()
    matrix = root.T @ root
    b, B = slopes.numpy(), matrix.numpy()
    reference = scipy.optimize.minimize(
        lambda w: b @ w + w @ B @ w / 2,
        np.zeros(count),
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "ineq", "fun": lambda w: 1 - w.sum()},
        options={"ftol": 1e-13},
    )
    assert best_weights(slopes, matrix, True, 1e-16).tolist() == pytest.approx(
        reference.x, abs=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [5, 300])
@pytest.mark.parametrize("outputs", [3, 260])
@pytest.mark.parametrize("projection", [Box(-0.02, 0.02), L2Ball(0.1, dim=-1), L2Ball(0.3)])
def test_steps_are_projected_in_the_preconditioners_own_metric(
    inputs, outputs, projection, monkeypatch
):
    """At the projection z of u in the metric K, K(u − z) is normal to the set."""
    monkeypatch.setitem(vars(TUNED), "admm_iterations", 400)
    layer = nn.Linear(inputs, outputs, bias=False).double()
    x, weights = torch.randn(40, inputs).double(), torch.rand(outputs).double() + 0.2
    with linearized(
        [layer.weight], lambda: weights * layer(x), projection=projection
    ) as linearization:
        model = QuadraticModel(linearization, None)
        blocks = preconditioner.Preconditioner(model, model.kronecker_factors({}, 0, 0), True)
        blocks.set_damping(3.0)
        gradient = torch.randn_like(linearization.point)
        step = blocks.descend(torch.zeros_like(gradient), gradient)
        # K⁻¹ is all that is exposed, so find the normal K(u − z) by conjugate gradients on it.
        operator = scipy.sparse.linalg.LinearOperator(
            (len(step),) * 2, lambda v: blocks.solve(torch.from_numpy(v)).numpy(), dtype=float
        )
        pushed, _ = scipy.sparse.linalg.cg(operator, step.numpy(), rtol=1e-10)
        normal = -gradient - torch.from_numpy(pushed)
        assert (model.steps.project(step + 1e-3 * normal) - step).norm() < 1e-6 * gradient.norm()


def ill_conditioned():
    torch.manual_seed(0)
    model, x, y = regression(30, 24, 12, samples=300, dtype=torch.float32)
    return model, x.cumsum(1) / 3 + 1, y


def loss_after(products_allowed, groups, closure, solver):
    used = []

    def spent(record):
        used.append(record.jvps + record.vjps)
        return sum(used) >= products_allowed

    return LMMM(groups, solver=solver).minimize(closure, callback=spent)


@pytest.mark.slow
@pytest.mark.parametrize(
    "projection",
    [
        L2Ball(2, dim=1),
        Simplex(dim=1),
        SpectralBall(3),
        lambda t: t.clamp(-0.6, 0.6),
        Joint(L2Ball(6)),
    ],
)
def test_a_set_on_one_layer_leaves_the_others_their_preconditioner(projection):
    def run(solver):
        model, x, y = ill_conditioned()
        held = [model[2].weight] + [model[2].bias] * isinstance(projection, Joint)
        free = [p for p in model.parameters() if all(p is not q for q in held)]
        groups = [{"params": held, "projection": projection}, {"params": free}]
        return loss_after(400, groups, lambda: model(x) - y, solver)

    ours, plain = run("auto"), run("apg")
    assert ours.history[0].solver == "projected-cg"
    assert ours.loss < 0.8 * plain.loss


@pytest.mark.parametrize("projection", [None, NonNegative()])
def test_a_convex_layer_is_solved_to_the_end(projection):
    layer, x = nn.Linear(20, 3, bias=False).double(), torch.randn(80, 20).double() + 0.5
    y = torch.randn(80, 3).double() + x[:, :3]
    result = LMMM(layer.parameters(), projection=projection, solver="cg").minimize(
        lambda: layer(x) - y
    )
    columns = [
        scipy.optimize.lsq_linear(x, c, (0 if projection else -np.inf, np.inf), "bvls").x
        for c in y.T
    ]
    assert result.success
    torch.testing.assert_close(
        layer.weight.detach(), torch.tensor(np.array(columns)), rtol=1e-6, atol=1e-9
    )
    assert products(result) < 1000
