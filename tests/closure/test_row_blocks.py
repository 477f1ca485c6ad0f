"""A list of closures is their concatenation."""

import random

import pytest
import torch
from torch import nn

from support import flat, leaf, regression
from torch_lmmm import LMMM, L1Ball, L2Ball, NonNegative
from torch_lmmm.lm.tuning import TUNED


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "cg"},
        {"solver": "cg", "projection": NonNegative()},
        {"solver": "apg"},
        {"projection": L2Ball(1, dim=-1)},
        {"projection": L1Ball(2)},
    ],
)
def test_blocks_take_the_step_of_their_concatenation(options):
    def run(sizes):
        torch.manual_seed(0)
        model, x, y = regression(3, 5, 2)
        blocks = [
            lambda a=a, b=b: model(a) - b
            for a, b in zip(x.split(sizes), y.split(sizes), strict=True)
        ]
        result = LMMM(model.parameters(), **options).minimize(blocks, max_steps=5)
        return flat(model.parameters()), result.loss

    torch.testing.assert_close(run([17, 0, 1, 22]), run([40]), rtol=1e-6, atol=1e-8)


def test_blocks_may_use_different_parameters_or_none(dtype):
    a, b = leaf(0, dtype=dtype), leaf(0, dtype=dtype)
    blocks = [lambda: a - 1, lambda: torch.ones(3), lambda: (b - a, b - 3), lambda: 0 * a]
    optimizer = LMMM([a, b])
    assert optimizer.minimize(blocks).success
    assert flat([a, b]).tolist() == pytest.approx([5 / 3, 7 / 3])
    whole = optimizer.covariance(lambda: [block() for block in blocks])
    torch.testing.assert_close(optimizer.covariance(blocks), whole)


def test_each_block_keeps_its_own_random_draw():
    model, x, y = regression(3, 8, 1)
    model.insert(2, nn.Dropout(0.3))
    blocks = [lambda: model(x[:20]) - y[:20], lambda: model(x[20:]) - y[20:]]
    optimizer, state = LMMM(model.parameters(), solver="cg"), torch.get_rng_state()
    optimizer.step(blocks)
    after = torch.get_rng_state()
    torch.set_rng_state(state)
    loss = sum(0.5 * block().square().sum().item() for block in blocks)
    assert optimizer.last_step.loss == pytest.approx(loss)
    assert torch.equal(torch.get_rng_state(), after)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (lambda a, b: b.detach() - 5, "autograd cannot see"),
        (lambda a, b: b - random.random(), "two different residuals"),
        (lambda a, b: b - torch.nan, "NaN"),
    ],
)
def test_a_fault_in_a_later_block_is_found_and_placed(second, words):
    a, b = leaf(0), leaf(0)
    with pytest.raises(ValueError, match=words) as caught:
        LMMM([a, b]).step([lambda: a - 1.0, lambda: second(a, b)])
    assert "index 1" in caught.value.__notes__[0]


def test_counts_and_the_solver_do_not_depend_on_the_blocks(monkeypatch):
    def run(rows, blocks):
        x, w = torch.rand(rows, 3, dtype=torch.float64), leaf(0, 0, 0)
        optimizer = LMMM([w])
        optimizer.step([lambda part=part: part @ w - 1 for part in x.chunk(blocks)])
        return optimizer.last_step

    whole, split = run(40, 1), run(40, 5)
    assert (split.solver, split.jvps) == ("direct", whole.jvps)
    monkeypatch.setitem(vars(TUNED), "affordable_flops", 1000)
    assert run(200, 1).solver == run(200, 5).solver == "cg"
