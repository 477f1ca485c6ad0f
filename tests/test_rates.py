"""`lr`, and torch's schedulers."""

import warnings

import pytest
import torch
from torch.optim import lr_scheduler

from stored import RUNS
from support import ROOT, batches, flat, leaf, regression, train
from torch_lmmm import LMMM, Box

STEPS = ["direct", "cg", "stochastic"]


def first_move(solver, rates, **options):
    torch.manual_seed(0)
    model, x, y = regression(3, 6, 1)
    layers = model[0], model[2]
    groups = [{"params": m.parameters(), "lr": lr} for m, lr in zip(layers, rates, strict=True)]
    before = [flat(layer.parameters()) for layer in layers]
    optimizer = LMMM(groups, solver=solver, **options)
    loss = optimizer.step(lambda: model(x) - y)
    assert optimizer.last_step.loss <= loss
    return [flat(m.parameters()) - start for m, start in zip(layers, before, strict=True)]


@pytest.mark.parametrize("solver", STEPS)
@pytest.mark.parametrize("rates", [(0.5, 0.5), (0.25, 0), (0, 0)])
def test_each_groups_rate_multiplies_its_minibatch_step(solver, rates):
    whole, found = (first_move(solver, each, minibatches=True) for each in [(1, 1), rates])
    assert all(move.any() for move in whole)
    torch.testing.assert_close(found, [lr * m for lr, m in zip(rates, whole, strict=True)])


@pytest.mark.parametrize("solver", STEPS)
def test_a_huge_rate_neither_raises_the_loss_nor_leaves_the_set(solver):
    model, x, y = regression(3, 6, 1, samples=200)
    optimizer = LMMM(model.parameters(), solver=solver, lr=100, projection=Box(-0.5, 0.5))
    for a, b in zip(x.split(20), y.split(20), strict=True):
        before = optimizer.step(lambda a=a, b=b: model(a) - b)
        assert 0.5 * (model(a) - b).square().sum() <= before * (1 + 1e-12)
        assert flat(model.parameters()).abs().max() <= 0.5


def test_a_scheduler_multiplies_the_decay_as_a_rate_that_is_set_by_hand_does():
    def run(is_scheduled):
        torch.manual_seed(0)
        model, x, y = regression(3, 6, 1, samples=200)
        optimizer = LMMM(model.parameters(), solver="stochastic", lr=1 if is_scheduled else 0.5)
        if is_scheduled:
            lr_scheduler.ConstantLR(optimizer, 0.5)
        train(model, optimizer, batches(x, y, 20, 20))
        return flat(model.parameters())

    assert torch.equal(run(True), run(False))


def test_steps_on_a_fixed_objective_ignore_the_rate_from_the_second_on():
    def run(is_scheduled):
        torch.manual_seed(0)
        model, x, y = regression(3, 6, 1)
        optimizer = LMMM(model.parameters())
        scheduler = lr_scheduler.StepLR(optimizer, 1, 0.1 if is_scheduled else 1)
        for _ in range(5):
            optimizer.step(lambda: model(x) - y)
            scheduler.step()
        return flat(model.parameters())

    assert torch.equal(run(True), run(False))


def test_a_rate_meant_for_adam_gets_one_warning():
    x, y = leaf(1), leaf(2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer = LMMM([{"params": [x]}, {"params": [y]}], lr=1e-3)
        optimizer.step(lambda: x - y)
    assert len(caught) == 1
    assert "lr=0.001 looks like a rate for Adam" in str(caught[0].message)
    assert "Use lr=1" in str(caught[0].message)


def test_so_does_the_peak_of_one_cycle():
    x = leaf(1)
    optimizer = LMMM([x])
    lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=10, cycle_momentum=False)
    with pytest.warns(UserWarning, match="max_lr=0.01 looks like"):
        optimizer.step(lambda: x - 2)
    optimizer.step(lambda: x - 3)


def test_a_rate_that_a_scheduler_has_lowered_loads_without_a_warning():
    x = leaf(1)
    optimizer, resumed = LMMM([x]), LMMM([x])
    lr_scheduler.ConstantLR(optimizer, 1e-4)
    resumed.load_state_dict(optimizer.state_dict())
    resumed.step(lambda: x - 2)
    assert resumed.param_groups[0]["lr"] == 1e-4


@pytest.mark.parametrize("release", ["f983d68", "de006d7"])
def test_old_checkpoints_load_with_a_rate_of_one_and_keep_the_scheduler(release):
    folder = ROOT / "tests/fixtures" / release
    saved = torch.load(folder / "state_dicts.pt")["minibatches"]
    loaded = RUNS["minibatches"][0](saved["parameters"])
    lr_scheduler.ConstantLR(loaded, 0.5)
    loaded.load_state_dict(saved["optimizer"])
    assert (loaded.param_groups[0]["lr"], loaded.param_groups[0]["initial_lr"]) == (1, 1)
    unpickled = torch.load(folder / "pickles.pt", weights_only=False)["optimizers"]["minibatches"]
    unpickled.add_param_group({"params": [leaf(1)]})
    assert [group["lr"] for group in unpickled.param_groups] == [1, 1]


def test_a_rate_that_has_gone_bad_is_named_and_loses_nothing():
    x = leaf(1)
    optimizer = LMMM([x])
    optimizer.param_groups[0]["lr"] = float("nan")
    with pytest.raises(ValueError, match="lr of group 0.*nan"):
        optimizer.step(lambda: x - 2)
    assert x.item() == 1
