"""All calls of a step meet one draw, and nobody else's random numbers come twice."""

import contextlib
import threading

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from support import flat, regression
from torch_lmmm import LMMM

NOISES = {
    "none": lambda h: h,
    "dropout": nn.Dropout(0.3),
    "in place": lambda h: nn.functional.dropout(h.clone(), 0.3, inplace=True),
    "channels": lambda h: nn.functional.dropout1d(h, 0.3),
    "alpha": nn.AlphaDropout(0.3),
    "as on CUDA": lambda h: torch.native_dropout(h, 0.3, True)[0],
    "randn_like": lambda h: h + 0.1 * torch.randn_like(h),
    "rand": lambda h: h * torch.rand(h.shape[1]),
    "randperm": lambda h: h[torch.randperm(len(h))],
    "randint": lambda h: h * torch.randint(2, h.shape),
    "normal": lambda h: h + torch.normal(0.0, 0.1, h.shape),
    "rsample": lambda h: torch.distributions.Normal(h, 0.1).rsample(),
    "gumbel": lambda h: nn.functional.gumbel_softmax(h),
    "attention": lambda h: nn.functional.scaled_dot_product_attention(
        *[h[None]] * 3, dropout_p=0.3
    )[0],
}


def problem(noise):
    model, x, y = regression(3, 6, 1)
    return model, lambda: model[2](noise(model[:2](x))) - y


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.parametrize("name", [*NOISES, "checkpoint"])
def test_a_step_draws_what_one_call_draws_and_is_tested_on_that(name, blocks):
    dropped = lambda h: checkpoint(nn.functional.dropout, h, use_reentrant=False)  # noqa: E731
    model, closure = problem(NOISES.get(name, dropped))
    optimizer = LMMM(model.parameters(), solver="cg")
    for _ in range(3):
        start = torch.get_rng_state()
        optimizer.step([closure] * blocks)
        end = torch.get_rng_state()
        torch.set_rng_state(start)
        loss = sum(0.5 * closure().square().sum().item() for _ in range(blocks))
        assert optimizer.last_step.accepted
        assert optimizer.last_step.loss == pytest.approx(loss)
        assert torch.equal(torch.get_rng_state(), end)


def test_checkpointed_dropout_takes_the_steps_of_plain_dropout():
    def run(noise):
        torch.manual_seed(0)
        model, closure = problem(noise)
        LMMM(model.parameters(), solver="cg").minimize([closure] * 2, max_steps=3)
        return flat(model.parameters())

    dropout = nn.Dropout(0.3)
    torch.testing.assert_close(
        run(lambda h: checkpoint(dropout, h, use_reentrant=False)), run(dropout)
    )


@contextlib.contextmanager
def loader(draws, busy):
    """A function that waits for another thread's draw. If `busy`, that thread never rests."""
    done = threading.Event()

    def draw():
        draws.append(tuple(torch.rand(2, dtype=torch.float64).tolist()))

    def wait():
        (thread := threading.Thread(target=draw)).start()
        thread.join()

    background = threading.Thread(target=lambda: [draw() for _ in iter(done.is_set, busy)])
    background.start()
    try:
        yield wait
    finally:
        done.set()
        background.join()


@pytest.mark.slow
@pytest.mark.parametrize("busy", [False, True])
@pytest.mark.parametrize("name", ["none", "dropout", "randn_like", "as on CUDA"])
def test_another_threads_numbers_never_come_twice(name, busy):
    draws = []
    with loader(draws, busy) as wait:
        model, closure = problem(lambda h: (wait(), NOISES[name](h), wait())[1])
        result = LMMM(model.parameters(), solver="cg").minimize(closure, max_steps=3)
        wait()
    assert all(record.accepted for record in result.history)
    assert len(set(draws)) == len(draws) > 10
