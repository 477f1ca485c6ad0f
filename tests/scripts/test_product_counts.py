"""Guards the benchmarks' gains by counting products, which no machine's speed affects."""

import pytest

from networks import build
from problems import NMF, SENSING, Draws
from suite import large_problems
from support import products
from torch_lmmm import LMMM

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "budget", "loss"),
    [
        ("unconstrained", 700, 3200),
        ("decoder weights ≥ 0", 1200, 7500),
        ("weights in [−0.5, 0.5]", 500, 12600),
        ("rows of norm ≤ 2", 400, 15100),
        ("convolutional", 300, 9000),
    ],
)
def test_networks_reach_a_loss_within_a_budget_of_products(name, budget, loss):
    task = build(name, seed=20)
    result = task.optimizer().minimize(
        task.residual, callback=lambda r: r.loss <= loss, max_steps=100
    )
    assert result.loss <= loss
    assert products(result) <= budget


@pytest.mark.parametrize(
    ("case", "budget", "steps"),
    [
        (NMF[0], 300, 10),
        (NMF[1], 700, 14),
        (NMF[4], 600, 12),
        (NMF[5], 1300, 25),
        (SENSING[3], 450, 8),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_small_problems_reach_the_tolerance_within_a_budget(case, budget, steps):
    results = []
    for seed in range(20, 23):
        instance = case.make(Draws(seed))
        optimizer = LMMM(instance.parameters, projection=instance.projection)
        results.append(optimizer.minimize(instance.closure, tol=1e-5))
    assert all(result.success for result in results)
    assert sum(map(products, results)) <= 3 * budget
    assert sum(result.steps for result in results) <= 3 * steps


def test_minibatches_leave_the_plateau_of_the_mean_image():
    """The mean image gives 26,400. A floor under the damping could hold the network there."""
    task = build("decoder weights ≥ 0", seed=20, samples=4000)
    optimizer = task.optimizer()
    for x in task.images.split(500) * 11:
        optimizer.step(lambda x=x: task.model(x) - x)
    assert task.loss(task.held_out) < 23_000


def test_a_penalty_does_not_take_a_non_negative_network_to_zero():
    """With all weights at 0 it gives the mean image, and a loss of 26,400."""
    problem = large_problems.penalised("decoder weights ≥ 0", seed=20)
    problem.optimizer().minimize(problem.closure, max_steps=40, validation=problem.error)
    assert problem.error() < 20_000
