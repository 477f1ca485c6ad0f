"""The dense factorisations and their corrections, against explicit matrices."""

import pytest
import scipy.linalg
import torch

from support import dense_jacobian, flat, leaf, linearized, regression, rosenbrock
from torch_lmmm import LMMM, Box
from torch_lmmm.core.numerics import gram
from torch_lmmm.lm.model import QuadraticModel, dense
from torch_lmmm.lm.solvers.systems import Barrier, Kernel, NormalEquations, Triangular
from torch_lmmm.lm.tuning import TUNED


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Triangular, NormalEquations, Kernel])
@pytest.mark.parametrize("samples", [9, 40])
@pytest.mark.parametrize("terms", ["none", "face", "barrier", "both"])
@pytest.mark.parametrize("blocks", [1, 3])
def test_newton_steps_and_corrections(kind, samples, terms, blocks):
    network, x, y = regression(3, 6, 2, samples=samples)
    parameters = list(network.parameters())
    pairs = zip(x.chunk(blocks), y.chunk(blocks), strict=True)
    closures = [lambda a=a, b=b: network(a) - b for a, b in pairs]
    scale, size = torch.rand(38).double() + 0.5, 38
    jacobian = dense_jacobian(lambda: network(x), parameters) / scale
    u, free, normals, barrier = 0.1 * torch.randn(size).double(), scale > 0, None, None
    hessian, slope = jacobian.T @ jacobian + 1e-3 * torch.eye(size).double(), 0 * u
    gradient = hessian @ u
    if terms in ("face", "both"):
        free = torch.rand(size) < 0.8
        normals = torch.linalg.qr(torch.randn(size, 3).double() * free[:, None]).Q * free[:, None]
    if terms in ("barrier", "both"):
        barrier = Barrier(torch.randn_like(u), torch.rand_like(u), torch.randn(2, size).double())
        hessian, slope = (
            hessian + barrier.diagonal.diag() + barrier.rows.T @ barrier.rows,
            barrier.slope,
        )
    walls = [
        torch.eye(size).double()[~free],
        *([] if normals is None else [normals.T]),
        0 * u[None],
    ]
    basis = torch.from_numpy(scipy.linalg.null_space(torch.cat(walls)))
    inverse = basis @ torch.linalg.inv(basis.T @ hessian @ basis) @ basis.T

    with linearized(parameters, closures, projection=Box(-9, 9)) as linearization:
        model, unit = QuadraticModel(linearization, scale, dense=True), linearization.unit
        system, residual = kind(model, model.jacobian()), (network(x) - y).flatten() / unit
        system.damping = 1e-3
        expected = -inverse @ (gradient + residual @ jacobian + slope)
        torch.testing.assert_close(system.newton_step(u, free, normals, barrier), expected)
        value = (
            (residual + jacobian @ u).square().sum() - residual.dot(residual) + 1e-3 * u @ u
        ) / 2
        assert system.value(u) == pytest.approx(value.item())

        trial = linearization.try_point(model.steps.point_at(u), keep_residual=True)
        with linearization.layout.holding(trial.point, model.point):
            error = (network(x) - y).flatten() / unit - residual - jacobian @ u
        torch.testing.assert_close(system.correction(u, trial), -inverse @ (error @ jacobian))


@pytest.mark.slow
def test_rows_that_are_not_kept_give_the_same_steps(monkeypatch):
    def run():
        torch.manual_seed(0)
        network, x, y = regression(3, 30, 1, samples=400)
        blocks = [lambda k=k: network(x[k::4]) - y[k::4] for k in range(4)]
        result = LMMM(network.parameters()).minimize(blocks, max_steps=4)
        return flat(network.parameters()), result.history[-1]

    kept, _ = run()
    monkeypatch.setattr(dense, "MAX_DENSE_ENTRIES", 20_000)
    streamed, record = run()
    assert record.solver == "direct"
    assert record.evaluations > 1 + record.rejections
    torch.testing.assert_close(streamed, kept)


def test_a_float32_network_has_its_gram_matrix_in_float64():
    network, x, y = regression(3, 30, 1, samples=400, dtype=torch.float32)
    with linearized(network.parameters(), lambda: network(x) - y) as linearization:
        gram, _ = linearization.dense.normal_equations(None)
    assert torch.linalg.eigvalsh(gram)[0] > -1e-15 * gram.trace()


@pytest.mark.slow
def test_corrections_follow_a_curved_valley(monkeypatch):
    def steps():
        x = leaf(-1.2, 1)
        result = LMMM([x]).minimize(lambda: rosenbrock(x) * torch.tensor([1, 100]))
        assert x.tolist() == pytest.approx([1, 1])
        return result.steps

    corrected = steps()
    monkeypatch.setitem(vars(TUNED), "max_corrections", 0)
    assert corrected < steps() / 4


@pytest.mark.parametrize("share", [0.001, 0.02, 1])
def test_the_gram_matrix_of_a_sparse_jacobian(share):
    matrix = torch.randn(500, 300, dtype=torch.float64) * (torch.rand(500, 300) < share)
    torch.testing.assert_close(gram(matrix, int), matrix.T @ matrix)
