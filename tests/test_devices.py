"""Other devices, emulated on the CPU."""

import contextlib

import pytest
import torch
from torch import nn

import emulation
from support import flat, leaf, regression
from torch_lmmm import (
    LMMM,
    PSD,
    Box,
    Halfspace,
    Intersection,
    L1Ball,
    L2Ball,
    Monotone,
    NonNegative,
    Simplex,
    SpectralBall,
    least_squares,
)
from torch_lmmm.core.numerics import REPEATABLE
from torch_lmmm.lm import step

SETUPS = [
    ("direct", Box(-0.5, 0.5)),
    ("cg", None),
    ("cg", NonNegative()),
    ("apg", L1Ball(2)),
    ("pg", Simplex()),
    ("auto", L2Ball(1, dim=1)),
    ("auto", Monotone()),
    ("auto", SpectralBall(1)),
    ("auto", Simplex(dim=1)),
    ("auto", Intersection(Box(-1, 1), Halfspace(torch.ones(12), 0.5))),
]


def train(solver, projection, model, x, y):
    weight, *others = model.parameters()
    groups = [{"params": [weight], "projection": projection}, {"params": others}]
    return LMMM(groups, solver=solver).minimize(lambda: model(x) - y, max_steps=4)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "projection"), SETUPS)
def test_tensors_follow_the_parameters_and_not_the_default_device(solver, projection):
    problem = regression(3, 4, 2)
    torch.manual_seed(0)
    twin = regression(3, 4, 2)
    with torch.device("meta"):
        result = train(solver, projection, *problem)
    assert result.loss == train(solver, projection, *twin).loss


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize(("solver", "projection"), SETUPS)
def test_cuda_takes_the_same_steps_as_the_cpu(solver, projection):
    on_gpu = [part.cuda() for part in regression(3, 4, 2)]
    torch.manual_seed(0)
    on_cpu = regression(3, 4, 2)
    train(solver, projection, *on_gpu)
    train(solver, projection, *on_cpu)
    found, expected = flat(on_gpu[0].parameters()).cpu(), flat(on_cpu[0].parameters())
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_recurrent_layers_and_dropout():
    model, x = torch.nn.LSTM(2, 4, 2, dropout=0.1).cuda(), torch.randn(5, 3, 2).cuda()
    optimizer = LMMM(model.parameters())
    first = optimizer.step(lambda: model(x)[0] - 0.3)
    assert optimizer.minimize(lambda: model(x)[0] - 0.3, max_steps=10).loss < 0.1 * first


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "projection"), [*SETUPS, ("auto", Halfspace(torch.ones(12), 0))]
)
def test_a_device_without_float64_or_eigh_trains_alike(solver, projection):
    expected = train(solver, projection, *regression(3, 4, 2, dtype=torch.float32))
    torch.manual_seed(0)
    problem = regression(3, 4, 2, dtype=torch.float32)
    with emulation.mps():
        result = train(solver, projection, *problem)
    assert result.loss == pytest.approx(expected.loss, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "projection", [None, NonNegative(), PSD(), L1Ball(9), Intersection(Box(-9, 9), L2Ball(9))]
)
@pytest.mark.parametrize("solver", ["auto", "apg"])
def test_a_device_without_float64_gives_verdicts_and_error_bars(projection, solver):
    x, t, y = torch.ones(2, 2, requires_grad=True), torch.randn(30, 2), 0.01 * torch.randn(30, 2)
    truth = torch.tensor([[2.0, 1], [1, 3]])
    optimizer = LMMM([x], projection=projection, solver=solver)
    with emulation.mps():
        assert optimizer.minimize(lambda: t @ (x - truth) - y).success
        errors = LMMM([x]).covariance(lambda: t @ (x - truth) - y).diagonal().sqrt()
    assert ((x - truth).flatten().abs() < 4 * errors).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("projection", "batches", "most"),
    [(None, 1, 5), (None, 4, 6.5), (NonNegative(), 1, 7), (L2Ball(1, dim=-1), 1, 8)],
)
def test_a_networks_step_waits_once_per_inner_iteration_and_a_few_times_more(
    projection, batches, most
):
    model, x, y = regression(40, 40, 40, 8, samples=400, dtype=torch.float32)
    is_new = None if batches > 1 else False
    optimizer, iterations = LMMM(model.parameters(), projection=projection, minibatches=is_new), 0
    parts = list(zip(x.chunk(batches), y.chunk(batches), strict=True)) * (8 // batches)
    for device in (contextlib.nullcontext(), accelerator := emulation.Accelerator()):
        with device:
            for a, b in parts:
                optimizer.step(lambda a=a, b=b: model(a) - b)
                iterations += optimizer.last_step.inner_iterations * (device is accelerator)
    assert iterations < accelerator.waits.total() <= iterations + most * len(parts), (
        accelerator.waits
    )


@pytest.fixture
def tensor_cores():
    torch.set_float32_matmul_precision("high")
    with emulation.TensorCores():
        assert torch.ones(2, 2).mm(torch.full((2, 2), 1.0001))[0, 0] == 2
        yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
@pytest.mark.parametrize("layer", [lambda: nn.Linear(6, 4), lambda: nn.Conv1d(3, 2, 3)])
def test_tf32_does_not_stall_a_fit(layer, tensor_cores):
    model, x = layer(), torch.randn(50, 3, 6)
    y = layer()(x).detach() + 0.01 * torch.randn_like(model(x))
    result = LMMM(model.parameters()).minimize(lambda: model(x) - y)
    assert result.success, result.message
    assert torch.backends.cuda.matmul.allow_tf32 and torch.backends.cudnn.allow_tf32


@pytest.mark.slow
def test_tf32_leaves_iterates_feasible(tensor_cores):
    w, target = torch.zeros(16, 16, requires_grad=True), torch.randn(16, 16)
    assert LMMM([w], projection=SpectralBall(1)).minimize(lambda: w - target).success
    assert torch.linalg.matrix_norm(w.double(), 2) < 1 + 1e-5


@pytest.fixture
def new_batches(monkeypatch):
    seen, carry = [], step.carry_damping
    monkeypatch.setattr(step, "carry_damping", lambda *a: seen.append(1) or carry(*a))
    return seen


def pooling(bins=100, terms=2000):
    places = torch.randint(bins, (terms,))
    return lambda values: values.new_zeros(bins, 1).index_add(0, places, values)


@pytest.mark.slow
@pytest.mark.parametrize("bins", [3, 100])
def test_sums_in_any_order_are_not_taken_for_a_new_batch(bins, new_batches):
    (model, x, y), pool = regression(3, 8, 1, samples=2000, dtype=torch.float32), pooling(bins)
    optimizer, y = LMMM(model.parameters(), solver="cg"), pool(y)
    with emulation.Atomics():
        for _ in range(30):
            optimizer.step(lambda: pool(model(x)) - y)
        assert not new_batches
        optimizer.step(lambda: pool(model(x)) - 1.1 * y)
    assert len(new_batches) == 1


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-4, 1])
@pytest.mark.parametrize("callback", [None, lambda _: False])
def test_sums_in_any_order_pass_the_audit_and_converge_at_a_good_fit(noise, callback):
    p, t, pool = leaf(2, 1, dtype=torch.float32), torch.rand(2000, 1), pooling()
    y = pool(2 * (-t).exp()) + noise * torch.randn(100, 1)
    with emulation.Atomics():
        result = LMMM([p]).minimize(lambda: pool(p[0] * (-p[1] * t).exp()) - y, callback=callback)
    assert result.success, result.message
    assert result.steps < 30


@pytest.mark.parametrize(("minibatches", "count"), [(None, 9), (True, 9), (False, 0)])
def test_a_named_solver_can_be_told_what_a_change_means(minibatches, count, new_batches):
    model, x, y = regression(3, 8, 1)
    optimizer = LMMM(model.parameters(), solver="direct", minibatches=minibatches)
    for number in range(10):
        optimizer.step(lambda n=number: (model(x) - y, 0.5**n * model[0].weight))
    assert len(new_batches) == count


def test_the_user_can_say_that_batches_with_one_loss_are_new(new_batches):
    model, x, y = regression(3, 8, 1)
    LMMM(model.parameters(), minibatches=True).minimize(lambda: model(x) - y, max_steps=3)
    assert len(new_batches) >= 2


@pytest.mark.parametrize(
    "projection", [Simplex(9), L1Ball(9), Monotone(), Intersection(Simplex(9), Box(0, 1))]
)
def test_ranks_project_alike_although_cumsum_varies(projection):
    point, token = torch.randn(300), REPEATABLE.set(True)
    with emulation.Atomics():
        first, *others = (projection(point) for _ in range(20))
    REPEATABLE.reset(token)
    assert all(torch.equal(first, other) for other in others)
    torch.testing.assert_close(first, projection(point))


@pytest.mark.slow
@pytest.mark.parametrize("device", [emulation.mps, lambda: torch.device("meta")])
@pytest.mark.parametrize(("in_dims", "projection"), [((None, 0), Box(0, 1.5)), (None, L2Ball(9))])
def test_fits_and_their_gradients_need_neither_float64_nor_the_default_device(
    device, in_dims, projection
):
    t, start = torch.linspace(0, 3, 20), torch.ones(2)
    data = (torch.tensor([[1.0], [1.2]]) * (-t).exp() + 0.01 * torch.randn(2, 20)).requires_grad_()

    def run():
        def residual(p, y):
            return p[0] * (-p[1] * t).exp() - y

        fit = least_squares(residual, start, (data,), projection=projection, in_dims=in_dims)
        return fit.x, fit.covariance(), *torch.autograd.grad(fit.x.sum(), data)

    with device():
        found = run()
    torch.testing.assert_close(found, run(), rtol=1e-3, atol=1e-5)


def test_no_call_of_eigh_gets_more_matrices_than_cusolver_takes(monkeypatch):
    matrices, eigh, counts = torch.randn(2, 20_000, 2, 2), torch.linalg.eigh, []
    monkeypatch.setattr(
        torch.linalg, "eigh", lambda m: counts.append(m.shape[:-2].numel()) or eigh(m)
    )
    found = PSD()(matrices)
    assert sum(counts) == 40_000 and max(counts) < 32_000
    torch.testing.assert_close(found[1, -9:], PSD()(matrices[1, -9:]))
