"""Steps have the right length in long runs, on trained models, and after a standstill."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.optim.lr_scheduler import CosineAnnealingLR

from support import descend, flat, network, train
from torch_lmmm import LMMM, Sphere, losses

pytestmark = pytest.mark.slow


def samples(count, size, noise, seed=1):
    """Batches of inputs, and a fixed teacher's noisy outputs."""
    generator = torch.Generator().manual_seed(0)
    first, second = (torch.randn(s, generator=generator) / 3 for s in [(20, 32), (32, 10)])
    x = torch.randn(count, size, 20, generator=generator.manual_seed(seed))
    y = (x @ first).tanh() @ second + noise * torch.randn(count, size, 10, generator=generator)
    return list(zip(x, y, strict=True))


@pytest.mark.parametrize("normalisation", [nn.Identity, nn.BatchNorm1d])
def test_early_in_a_long_schedule_weights_stay_small_and_the_held_out_loss_near_adams(
    normalisation,
):
    def run(make):
        torch.manual_seed(0)
        blocks = [(nn.Linear(inputs, 64), normalisation(64), nn.ReLU()) for inputs in (20, 64)]
        model = nn.Sequential(*blocks[0], *blocks[1], nn.Linear(64, 10))
        scheduler = CosineAnnealingLR(optimizer := make(model.parameters()), 10_000)
        for x, y in samples(1100, 64, 0.5):
            descend(model, optimizer, [(x, y.argmax(1))], functional.cross_entropy)
            scheduler.step()
        ((x, y),) = samples(1, 2000, 0.5, seed=9)
        return model, functional.cross_entropy(model.eval()(x), y.argmax(1))

    (model, ours), (_, adams) = run(LMMM), run(torch.optim.Adam)
    assert max(p.square().mean().sqrt() for p in model.parameters()) < 1.5
    assert ours < 1.15 * adams


@pytest.mark.parametrize("loop", [descend, train])
def test_a_new_optimizer_does_not_spoil_a_trained_model(loop):
    model, ((x, y),) = network(20, 128, 10, dtype=torch.float32), samples(1, 2000, 0, seed=9)
    scheduler = CosineAnnealingLR(optimizer := LMMM(model.parameters()), 300)
    for pair in samples(300, 64, 0.3):
        descend(model, optimizer, [pair])
        scheduler.step()
    before, optimizer = functional.mse_loss(model(x), y), LMMM(model.parameters())
    for number, pair in enumerate(samples(30, 64, 0.3, seed=5)):
        loop(model, optimizer, [pair])
        assert functional.mse_loss(model(x), y) < (1.5 if number else 1.02) * before


class Adapted(nn.Linear):
    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)
        self.requires_grad_(False).weight.mul_(2.5)
        self.down, self.up = nn.Linear(inputs, 8, False), nn.Parameter(torch.zeros(outputs, 8))

    def forward(self, x):
        return super().forward(x) + self.down(x) @ self.up.T


@pytest.mark.parametrize("loop", [descend, train])
def test_lora_on_noisy_batches_keeps_up_with_tuned_adam_even_without_a_schedule(loop):
    model = nn.Sequential(
        Adapted(64, 128), nn.GELU(), Adapted(128, 128), nn.GELU(), Adapted(128, 32)
    )
    teacher, rival = copy.deepcopy(model).requires_grad_(False), copy.deepcopy(model)
    for layer in teacher[::2]:
        layer.up.normal_(0, 0.05)
        layer.down.reset_parameters()
    data = [(x, teacher(x) + 0.5 * torch.randn(16, 32)) for x in torch.randn(150, 16, 64)]
    scheduler = CosineAnnealingLR(adam := torch.optim.Adam(rival.parameters(), 5e-3), 150)
    for pair in data:
        descend(rival, adam, [pair])
        scheduler.step()
    loop(model, LMMM(model.parameters()), data)
    x = torch.randn(1000, 64)
    ours, adams = (functional.mse_loss(m(x), teacher(x)) for m in (model, rival))
    assert ours < 1.3 * adams


def test_spare_rows_of_a_table_do_not_lengthen_the_steps_of_the_others():
    def late_move(rows):
        torch.manual_seed(0)
        truth, pairs = functional.normalize(torch.randn(200, 8)), torch.randint(200, (80, 256, 2))
        table = functional.normalize(torch.randn(4000, 16))[:rows].clone().requires_grad_()
        optimizer = LMMM([table], projection=Sphere(dim=1))
        for batch in pairs:
            before = table.detach().clone()
            descend(
                lambda p: table[p].prod(1).sum(1), optimizer, [(batch, truth[batch].prod(1).sum(1))]
            )
        return (table - before).norm().item()

    assert late_move(4000) == pytest.approx(late_move(200), rel=0.5)


def test_a_bias_that_has_far_to_go_gets_there_and_stops():
    bias, targets = torch.zeros(3, requires_grad=True), 500 + torch.randn(300, 16, 3)
    descend(lambda y: bias.expand_as(y), LMMM([bias]), zip(targets, targets, strict=True))
    assert (bias - 500).abs().max() < 1


def test_new_data_after_a_spell_without_any_loss_are_learned_at_once():
    model = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 1))
    optimizer, inputs = LMMM(model.parameters(), solver="stochastic"), torch.randn(660, 32, 20)
    inputs[..., 0] += 8 * inputs[..., 0].sign()
    found = []
    for number, x in enumerate(inputs):
        labels = x[:, int(number >= 600), None].sign()
        found.append(optimizer.step(lambda x=x, y=labels: (1 - y * model(x)).relu()) / 32)
    assert sum(loss == 0 for loss in found[400:600]) > 190 and sum(found[-10:]) / 10 < 0.2


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(_, x):
        return x.clone()

    @staticmethod
    def backward(_, gradient):
        return -gradient


def temporal_difference(model, x):
    following = 0.9 * x + 0.4 * x.roll(1, 0)
    return model(x) - (1 + x[:, :1] + 0.95 * model(following).detach())


def adversary(model, x):
    return losses.binary_cross_entropy(
        model[2:](Reversed.apply(model[:2](x))), (x[:, :1] > 0).float()
    )


def warnings_of(residual):
    model = nn.Sequential(
        nn.Linear(4, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 1)
    )
    optimizer, lost = LMMM(model.parameters(), solver="stochastic"), 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for x in torch.randn(300, 64, 4):
            before = flat(model.parameters())
            optimizer.step(lambda x=x: residual(model, x))
            lost += torch.equal(flat(model.parameters()), before)
    return [str(warning.message) for warning in caught], lost


@pytest.mark.parametrize("residual", [temporal_difference, adversary])
def test_a_gradient_that_is_not_the_derivative_gets_one_warning_with_the_other_way(residual):
    (message,), _ = warnings_of(residual)
    assert "not the residual's derivative" in message and "loss.backward()" in message


def test_steps_that_are_lost_for_other_reasons_get_none():
    messages, lost = warnings_of(lambda model, x: (model(x[:1]) - x[:1, :1]).abs())
    assert lost and not messages


@pytest.mark.slow
def test_with_a_residual_steps_slow_down_while_they_fit_their_batches_noise():
    truth, table = nn.functional.normalize(torch.randn(300, 8)), nn.Embedding(2000, 16)
    optimizer = LMMM(table.parameters(), projection=Sphere(dim=1))

    def errors(i, j):
        return (table(i) * table(j) - nn.functional.pad(truth[i] * truth[j], (0, 8))).sum(1)

    for pairs in torch.randint(300, (300, 2, 256)):
        noise = 0.1 * torch.randn(256)
        optimizer.step(lambda pairs=pairs, noise=noise: errors(*pairs) - noise)
    assert errors(*torch.randint(300, (2, 4000))).square().mean() < 0.4 * 0.1**2
