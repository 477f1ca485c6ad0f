"""Saving and resuming."""

import copy
import io

import pytest
import torch
from torch.nn.utils import prune

from stored import assert_migrated_whole
from support import ROOT, flat, leaf, network, regression
from torch_lmmm import LMMM, Box, L2Ball


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()))


def same(first, second):
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, dict):
        keys = [key for key in first if not isinstance(first[key], bytes)]  # They hold addresses.
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in keys)
    return torch.equal(first, second) if isinstance(first, torch.Tensor) else first == second


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda p: LMMM(p),
        lambda p: LMMM(p, solver="cg"),
        lambda p: LMMM(p, solver="cg", projection=Box(-0.3, 0.3)),
        lambda p: LMMM(p, projection=L2Ball(1, dim=-1)),
        lambda p: LMMM(p, projection=lambda t: t.clamp(min=-0.2)),
        lambda p: LMMM(p, solver="apg"),
        lambda p: LMMM.paper(p),
    ],
)
@pytest.mark.parametrize("batched", [False, True])
def test_a_resumed_run_is_the_same_bit_for_bit(make, dtype, batched):
    model, x, y = regression(3, 6, 2, dtype=dtype)
    optimizer = make(model.named_parameters())

    def step(optimizer, model, number):
        rows = slice(number % 3, None, 3) if batched else slice(None)
        return optimizer.step(lambda: model(x[rows]) - y[rows])

    for number in range(10):
        step(optimizer, model, number)
    twin_model = copy.deepcopy(model)
    twin = make(twin_model.named_parameters())
    twin.load_state_dict(through_a_file(optimizer.state_dict()))
    for number in range(10, 18):
        assert step(optimizer, model, number) == step(twin, twin_model, number)
        assert torch.equal(flat(model.parameters()), flat(twin_model.parameters()))
    assert same(optimizer.state_dict(), twin.state_dict())


def trained():
    model, x, y = regression(3, 4, 2)
    optimizer = LMMM(model.parameters(), solver="cg", projection=Box(-1, 1))
    optimizer.minimize(lambda: model(x) - y, max_steps=2)
    return optimizer, lambda: model(x) - y


def test_a_state_dict_is_a_snapshot():
    optimizer, closure = trained()
    saved = optimizer.state_dict()
    frozen = copy.deepcopy(saved)
    optimizer.step(closure)
    assert same(saved, frozen)
    assert not same(saved, optimizer.state_dict())
    assert isinstance(optimizer.param_groups[0]["projection"], Box)


def test_options_come_from_the_checkpoint_as_in_torch_optim():
    x = leaf(1)
    optimizer = LMMM([x])
    optimizer.load_state_dict(LMMM.paper([x], initial_damping_factor=3).state_dict())
    optimizer.step(lambda: x + 1)
    assert (optimizer.last_step.solver, optimizer.last_step.damping) == ("apg", 6)


def edited(state_dict, **changes):
    return state_dict | {"lmmm": state_dict["lmmm"] | changes}


class Idle:
    def solve(self, subproblem):
        return subproblem.point


def with_scale(state, scale):
    return state | {"lm_state": state["lm_state"] | {"scaling": {"scale": scale}}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda own: torch.optim.Adam([leaf(1)]).state_dict(), "not saved by LMMM"),
        (lambda own: LMMM(network(3, 5, 2).parameters()).state_dict(), r"shapes \[\[\[5, 3\]"),
        (lambda own: LMMM(network(3, 4, 2).parameters(), solver=Idle()).state_dict(), "solver"),
        (lambda own: edited(own, format_version=99), "version 99"),
        (lambda own: edited(own, state={}), "damaged"),
        (
            lambda own: edited(own, state=with_scale(own["lmmm"]["state"], torch.ones(2))),
            "scale",
        ),
        (lambda own: own | {"param_groups": []}, "parameter groups"),
    ],
)
def test_a_checkpoint_that_does_not_fit_changes_nothing(spoil, message):
    optimizer, closure = trained()
    before = optimizer.state_dict()
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(spoil(before))
    assert same(optimizer.state_dict(), before)
    assert isinstance(optimizer.param_groups[0]["projection"], Box)
    optimizer.step(closure)
    assert optimizer.last_step.accepted


def test_state_dict_hooks_see_and_can_change_the_whole_dict():
    optimizer, _ = trained()
    optimizer.register_state_dict_post_hook(lambda _, state_dict: {"wrapped": state_dict})
    optimizer.register_load_state_dict_pre_hook(lambda _, state_dict: state_dict["wrapped"])
    saved = optimizer.state_dict()
    optimizer.load_state_dict(saved)
    assert saved["wrapped"]["lmmm"]["format_version"] == 4


def test_the_checkpoint_of_format_1_loads_whole():
    saved = torch.load(ROOT / "tests/fixtures/checkpoint_v1.pt")
    model = network(3, 4, 2)
    model.load_state_dict(saved["model"])
    optimizer = LMMM(model.parameters(), projection=Box(-1, 1))
    optimizer.load_state_dict(saved["optimizer"])
    assert_migrated_whole(saved["optimizer"], optimizer.state_dict())
    before = optimizer.step(lambda: model(saved["x"]) - saved["y"])
    assert before.item() == pytest.approx(saved["loss"])
    assert optimizer.last_step.loss < saved["loss"]
    assert optimizer.last_step.solver == "cg"


def test_resuming_without_the_projection_warns():
    x = leaf(0)
    optimizer = LMMM([x], projection=Box(0, 1))
    optimizer.step(lambda: x - 3)
    with pytest.warns(UserWarning, match=r"groups \[0\] had a projection"):
        LMMM([x]).load_state_dict(optimizer.state_dict())


@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:TypedStorage")
@pytest.mark.parametrize(("through_files", "full"), [(False, False), (False, True), (True, False)])
def test_torch_distributed_checkpoint_round_trips_the_state(through_files, full, tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import (
        StateDictOptions,
        get_state_dict,
        set_state_dict,
    )

    def build():
        model = network(3, 4, 2)
        model[0].weight.requires_grad_(False)
        groups = [{"params": model[0].parameters()}, {"params": model[2].parameters()}]
        return model, LMMM(groups, solver="cg", projection=Box(-0.4, 0.4))

    (model, optimizer), (twin_model, twin), (_, x, y) = build(), build(), regression(3, 2)
    optimizer.minimize(lambda: model(x) - y, max_steps=3)
    options = StateDictOptions(full_state_dict=full)
    saved = dict(zip("mo", get_state_dict(model, optimizer, options=options), strict=True))
    if through_files:
        dcp.save(saved, checkpoint_id=tmp_path)
        saved = dict(zip("mo", get_state_dict(twin_model, twin), strict=True))
        dcp.load(saved, checkpoint_id=tmp_path)
    set_state_dict(
        twin_model, twin, model_state_dict=saved["m"], optim_state_dict=saved["o"], options=options
    )
    assert same(optimizer.state_dict()["lmmm"], twin.state_dict()["lmmm"])
    optimizer.step(lambda: model(x) - y)
    twin.step(lambda: twin_model(x) - y)
    assert torch.equal(flat(model.parameters()), flat(twin_model.parameters()))


class Keeper(torch.nn.Module):
    def __init__(self, keep):
        super().__init__()
        self.keep = keep

    def forward(self, x):
        self.kept = self.keep(x)
        return x


def listed(x):
    return [x.unbind(1)[0]]


@pytest.mark.parametrize("keep", [None, torch.tanh, torch.ones_like, listed])
@pytest.mark.parametrize("run", ["step", "minimize"])
def test_a_model_that_keeps_tensors_can_be_saved_after_a_step(keep, run):
    model, x, y = regression(3, 8, 1)
    model.insert(2, Keeper(keep)) if keep else prune.l1_unstructured(model[0], "weight", 0.3)
    optimizer = LMMM(model.parameters())
    for _ in range(2):
        getattr(optimizer, run)(
            lambda: model(x) - y, **({"max_steps": 2} if run == "minimize" else {})
        )
    torch.save(model, file := io.BytesIO())
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(x), model(x))
