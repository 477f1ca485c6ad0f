"""A new batch at every step."""

import pytest
import torch

from support import leaf, regression
from torch_lmmm import LMMM, NonNegative


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.parametrize("batch_size", [33, 199])  # Both leave a short last batch.
def test_a_network_learns_the_function_and_not_each_batchs_noise(solver, batch_size):
    model, x, y = regression(3, 30, 1, samples=900, dtype=torch.float32)
    noisy, optimizer, steps = (
        y + 0.2 * torch.randn_like(y),
        LMMM(model.parameters(), solver=solver),
        0,
    )
    while steps < 150:
        for rows in torch.randperm(400).split(batch_size):
            before = optimizer.step(lambda rows=rows: model(x[rows]) - noisy[rows])
            assert optimizer.last_step.loss <= before * (1 + 1e-5)
            steps += 1
    assert (model(x[400:]) - y[400:]).square().mean() < 0.5 * 0.2**2


@pytest.mark.slow
def test_steps_average_over_batches_that_disagree():
    x, errors = leaf(5.0), []
    optimizer = LMMM([x])
    for _ in range(300):
        batch = torch.randn(1)
        optimizer.step(lambda batch=batch: x - batch)
        errors.append(x.item() ** 2)
    # Fitting each batch would leave a mean square of 1.
    assert sum(errors[100:]) / 200 < 0.75


def test_batches_that_agree_are_still_fitted_exactly():
    t, p = torch.linspace(0, 3, 200, dtype=torch.float64), leaf(1, 3)
    optimizer = LMMM([p], projection=NonNegative())
    for _ in range(100):
        s = t[torch.randint(200, (10,))]
        optimizer.step(lambda s=s: p[0] * (-p[1] * s).exp() - 2 * (-s).exp())
    assert p.tolist() == pytest.approx([2, 1], rel=1e-8)


@pytest.mark.slow
def test_two_alternating_batches_do_not_freeze_the_steps():
    x = leaf(5.0)
    optimizer = LMMM([x])
    for number in range(400):
        optimizer.step(lambda number=number: x - (-1) ** number * (1 + number % 3))
    assert optimizer.last_step.damping < 10
    assert optimizer.minimize(lambda: x - 7).success
    assert x.item() == pytest.approx(7)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("misfit", [1e-6, 1e-14, 1e-15, 1e-16, 0])  # Down to rounding, and beyond.
@pytest.mark.parametrize("seed", [0, 1, 5])  # Some fit the tiny batch to exactly 0.
def test_one_tiny_and_easy_batch_does_not_stifle_the_steps_after_it(solver, misfit, seed):
    def run(interrupted):
        torch.manual_seed(seed)
        model, x, y = regression(4, 20, 1, samples=1200)
        optimizer = LMMM(model.parameters(), solver=solver)
        for number, rows in enumerate(torch.arange(1200).split(100)):
            optimizer.step(lambda rows=rows: model(x[rows]) - y[rows])
            if interrupted and number == 5:
                nearly = model(x[:1]).detach() + misfit
                optimizer.step(lambda nearly=nearly: model(x[:1]) - nearly)
        return optimizer.last_step.damping, (model(x) - y).square().sum().item()

    assert run(True) == pytest.approx(run(False), rel=0.5)


@pytest.mark.parametrize("minibatches", [False, True])
def test_the_first_batch_too_gets_no_corrections(minibatches):
    model, x, y = regression(3, 8, 1)
    optimizer = LMMM(model.parameters(), solver="direct", minibatches=minibatches)
    optimizer.step(lambda: model(x) - y)
    trials = optimizer.last_step.rejections + 1
    assert (optimizer.last_step.evaluations == 1 + trials) == minibatches
