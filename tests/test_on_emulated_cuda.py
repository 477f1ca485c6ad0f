"""Fused kernels, float16 and waits, as a GPU has them."""

import copy
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.nn import functional

import emulation
from support import flat, regression
from time_steps import Operations
from torch_lmmm import LMMM, Box, losses


class Recurrent(nn.LSTM):
    def forward(self, x):
        return super().forward(x)[0]


def attention():
    layer = nn.TransformerEncoderLayer(16, 2, 16, dropout=0.0, batch_first=True)
    layer.self_attn.dropout = 0.3
    return layer


def behind_zeros():
    nn.init.zeros_((layer := attention()).self_attn.out_proj.weight)
    return layer


@pytest.mark.slow
@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize(
    "layer", [attention, behind_zeros, lambda: Recurrent(16, 16, 2, dropout=0.3)]
)
def test_a_trial_has_the_masks_of_a_fused_kernel(layer, is_mixed, monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)  # Its LSTM may refuse 16 bits.
    model = nn.Sequential(nn.Linear(4, 16), layer(), nn.Linear(16, 4))
    optimizer, call = LMMM(model.parameters()), torch.autocast("cpu", torch.bfloat16, is_mixed)
    with emulation.FusedKernels():
        for number, x in enumerate(torch.randn(9, 8, 6, 4)):
            optimizer.param_groups[0]["lr"] = float(number < 6)  # A step of length 0 shows it.
            before = optimizer.step(call(lambda x=x: model(x).float() - x))
            assert optimizer.last_step.accepted
            assert number < 6 or optimizer.last_step.loss == pytest.approx(float(before), rel=1e-6)
        assert not torch.equal(model(x), model(x))


@pytest.mark.parametrize("way", ["a residual", "a closure with backward"])
def test_no_step_on_new_batches_holds_all_of_attentions_scores(way):
    model, kernels = attention(), set()
    optimizer = LMMM(model.parameters())

    def closure():
        kernels.add(torch.backends.cuda.flash_sdp_enabled())
        if way == "a residual":
            return model(x) - x.roll(1, 1)
        optimizer.zero_grad()
        (loss := functional.mse_loss(model(x), x.roll(1, 1))).backward()
        return loss

    for x in torch.randn(5, 8, 6, 16):  # noqa: B007
        optimizer.step(closure)
    assert kernels == {True}


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1, 300])
def test_float16_trains_like_float32_on_many_residuals(scale):
    start, x = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 64)), torch.randn(2048, 8)
    y, reached = 1 + (x @ torch.randn(8, 64)).sin(), []
    for is_mixed in False, True:
        model, call = copy.deepcopy(start), torch.autocast("cpu", torch.float16, is_mixed)
        optimizer = LMMM(model.parameters(), solver="stochastic")
        for _ in range(12):
            optimizer.step(call(lambda m=model: scale * (m(x).float() - y)))
        reached.append((model(x) - y).square().mean().item())
    assert reached[0] < 0.8 * (start(x) - y).square().mean()
    assert reached[1] == pytest.approx(reached[0], rel=0.02)


@pytest.mark.slow
def test_lm_steps_in_float16_on_many_residuals():
    model, x = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 64)), torch.randn(2048, 8)
    closure = torch.autocast("cpu", torch.float16)(lambda: model(x) - 1)
    LMMM(model.parameters()).minimize(closure, max_steps=8)
    assert (model(x) - 1).square().mean() < 1e-3


def test_an_overflow_in_float16_is_not_blamed_on_the_data():
    model, x = nn.Linear(8, 16), 1000 * torch.rand(4096, 8)
    optimizer = LMMM(model.parameters(), solver="stochastic")
    before = optimizer.step(torch.autocast("cpu", torch.float16)(lambda: model(x).float()))
    assert optimizer.last_step.vjps > 1 and optimizer.last_step.loss < before


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_autocast_forgets_the_weights_of_a_rejected_trial():
    model, x = nn.Linear(16, 16), torch.randn(32, 16)
    optimizer, start = LMMM(model.parameters(), solver="stochastic"), flat(model.parameters())
    expected = torch.autocast("cpu", torch.bfloat16)(model)(x)
    with torch.autocast("cpu", torch.bfloat16):
        optimizer.step(lambda: model(x) + 1e3 * (flat(model.parameters()) != start).any())
        assert not optimizer.last_step.accepted and torch.equal(model(x), expected)


@pytest.mark.slow
def test_a_step_with_cross_entropy_waits_once():
    model, x, y = regression(20, 30, 5, samples=64, dtype=torch.float32)
    optimizer, labels = LMMM(model.parameters(), solver="stochastic"), y.argmax(1)
    for number in range(35):
        with emulation.Accelerator() if number == 34 else nullcontext() as accelerator:
            optimizer.step(lambda: losses.cross_entropy(model(x), labels))
    assert accelerator.waits.total() == 1, accelerator.waits


@pytest.mark.parametrize("earlier_steps", [0, 3])
@pytest.mark.parametrize(
    ("residual", "right", "wrong"),
    [
        (losses.cross_entropy, 1, 5),
        (losses.cross_entropy, 1, -1),
        (lambda out, y: losses.cross_entropy(out, y, label_smoothing=0.1), 1, 5),
        (lambda out, y: losses.cross_entropy(out, y[:, None].expand(-1, 5)), 0.2, -0.2),
        (lambda out, y: losses.binary_cross_entropy(out[:, 0], y), 1.0, 2.0),
        (lambda out, y: losses.binary_cross_entropy(out[:, 0], y), 1.0, -1.0),
        (lambda out, y: losses.from_loss(out.square().sum(1) + y), 1.0, -99.0),
    ],
)
def test_a_step_that_does_not_wait_still_names_a_wrong_value(residual, right, wrong, earlier_steps):
    model, x, _ = regression(20, 30, 5, dtype=torch.float32)
    optimizer, y = LMMM(model.parameters(), solver="stochastic"), torch.full((len(x),), right)
    for _ in range(earlier_steps):
        optimizer.step(lambda: residual(model(x), y))
    y[3], before = wrong, flat(model.parameters())
    with pytest.raises(ValueError, match="holds|negative loss"):
        optimizer.step(lambda: residual(model(x), y))
    assert torch.equal(flat(model.parameters()), before)


def test_cross_entropy_adds_few_operations_to_a_step():
    model, x, y = regression(20, 30, 5, dtype=torch.float32)
    optimizer, labels, counts = LMMM(model.parameters(), solver="stochastic"), y.argmax(1), []

    def closure():
        logits = model(x)
        with Operations() as operations:
            residual = losses.cross_entropy(logits, labels)
        counts.append(operations.count)
        return residual

    for _ in range(2):
        optimizer.step(closure)
    assert counts[-1] <= 22


@pytest.mark.parametrize("way", ["a residual", ".grad"])
def test_stochastic_steps_need_nothing_that_mps_lacks(way):
    model, x, y = regression(20, 30, 5, dtype=torch.float32)
    optimizer = LMMM(model.parameters(), projection=Box(-1, 1), solver="stochastic")
    first = functional.mse_loss(model(x), y)
    with emulation.mps():
        for _ in range(10):
            if way == ".grad":
                optimizer.zero_grad()
                functional.mse_loss(model(x), y).backward()
            optimizer.step(None if way == ".grad" else lambda: model(x) - y)
    assert functional.mse_loss(model(x), y) < first
