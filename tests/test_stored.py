"""What users stored with a release loads, and trains on."""

import io
import pickle

import pytest
import torch

import torch_lmmm
from stored import (
    LOOPS,
    RUNS,
    assert_migrated_whole,
    factoring,
    in_one_record,
    patterned,
    residual,
    train_in_batches,
)
from support import ROOT
from torch_lmmm import Result

releases = pytest.mark.parametrize(
    "release", sorted((ROOT / "tests/fixtures").glob("*/")), ids=lambda folder: folder.name
)


def pickles(release):
    return torch.load(release / "pickles.pt", weights_only=False)


def from_state_dict(release, name):
    saved = torch.load(release / "state_dicts.pt")[name]
    optimizer = RUNS[name][0](saved["parameters"])
    optimizer.load_state_dict(saved["optimizer"])
    return optimizer, saved


def train_on(optimizer, saved):
    parameters = optimizer.param_groups[0]["params"]
    return [
        optimizer.step(lambda: residual(parameters, saved["x"], saved["y"])).item()
        for _ in range(3)
    ]


@pytest.mark.slow
@releases
@pytest.mark.parametrize("name", RUNS)
def test_a_state_dict_and_a_pickled_optimizer_train_on_alike(release, name):
    loaded, saved = from_state_dict(release, name)
    unpickled = pickles(release)["optimizers"][name]
    solver = "projected-cg" if name == "active_set" else unpickled.last_step.solver
    losses = train_on(loaded, saved)
    assert losses[0] == pytest.approx(saved["loss"], rel=1e-12)
    assert losses[2] < losses[1] < losses[0]
    assert train_on(unpickled, saved) == losses
    assert loaded.last_step.solver == unpickled.last_step.solver == solver


@releases
def test_pickled_sets_project_as_they_did(release):
    saved = pickles(release)
    for project, expected in zip(saved["sets"], saved["projections"], strict=True):
        torch.testing.assert_close(project(saved["point"]), expected, rtol=0, atol=1e-12)


@releases
def test_a_pickled_result_and_a_projection_hook(release):
    saved = pickles(release)
    result, optimizer = saved["result"], saved["hooked"]
    assert isinstance(result, Result)
    assert (result.success, result.status, result.loss) == (True, "converged", pytest.approx(16))
    assert result.history[-1] == optimizer.last_step
    (x,) = optimizer.param_groups[0]["params"]
    optimizer.minimize(lambda: x - 7)
    assert x.tolist() == [1, 1]


@pytest.mark.parametrize("name", RUNS)
def test_format_1_loses_nothing(name):
    release = ROOT / "tests/fixtures/f983d68"
    loaded, saved = from_state_dict(release, name)
    for optimizer in loaded, pickles(release)["optimizers"][name]:
        assert_migrated_whole(saved["optimizer"], optimizer.state_dict())


def leaves(data):
    if not isinstance(data, dict):
        return [data.tolist() if isinstance(data, torch.Tensor) else data]
    return [leaf for entry in data.values() for leaf in leaves(entry)]


@pytest.mark.parametrize("name", RUNS)
def test_format_2_loses_nothing(name):
    release = ROOT / "tests/fixtures/de006d7"
    loaded, saved = from_state_dict(release, name)
    moved = {"jitter": "norm_noise", "retried": "restarted", "endgame": "stall_counter"}
    for optimizer in loaded, pickles(release)["optimizers"][name]:
        memory = in_one_record(optimizer.state_dict())
        for key, value in saved["optimizer"]["lmmm"]["state"].items():
            assert leaves(memory[moved.get(key, key)]) == leaves(value), key


@pytest.mark.parametrize("name", RUNS)
def test_format_3_loses_nothing_of_an_lm_run(name):
    unused = {"changes", "rows", "progress", "level", "handover"}  # They served the old choice.
    release = ROOT / "tests/fixtures/f159064"
    loaded, saved = from_state_dict(release, name)
    for optimizer in loaded, pickles(release)["optimizers"][name]:
        memory = in_one_record(optimizer.state_dict())
        for key, value in saved["optimizer"]["lmmm"]["state"].items():
            assert key in unused or leaves(memory.get(key)) == leaves(value), key


def loop_of_format_3(name, make, is_pickled):
    folder = ROOT / "tests/fixtures/f159064"
    saved = torch.load(folder / "loop_state_dicts.pt")[name]
    if is_pickled:
        optimizer = torch.load(folder / "loop_pickles.pt", weights_only=False)[name]
        found = [p for group in optimizer.param_groups for p in group["params"]]
        by_shape = {parameter.shape: parameter for parameter in found}
        return optimizer, [by_shape[p.shape] for p in saved["parameters"]], saved
    optimizer = make(saved["parameters"])
    optimizer.load_state_dict(saved["optimizer"])
    return optimizer, saved["parameters"], saved


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.parametrize("is_pickled", [False, True])
def test_stochastic_steps_of_format_3_go_on_without_a_jump_in_the_loss(name, is_pickled):
    optimizer, parameters, saved = loop_of_format_3(name, LOOPS[name], is_pickled)
    found = list(train_in_batches(optimizer, parameters, saved["x"], saved["y"], 100))
    assert found[0] == pytest.approx(saved["loss"], rel=0.01)
    assert max(found) < 1.1 * saved["loss"] and found[-1] < saved["loss"]
    state = optimizer.state_dict()["lmmm"]["state"]
    assert (state["evidence"]["kind"], state["steps"]) == ("stochastic", 400)
    assert (
        state["stochastic_state"]["cohorts"][0]["head_start"]
        == saved["optimizer"]["lmmm"]["state"]["age"]
        >= 200
    )


@pytest.mark.parametrize("is_pickled", [False, True])
def test_factorisation_steps_of_format_3_go_on(is_pickled):
    optimizer, (left, right), saved = loop_of_format_3(
        "factors", lambda p: factoring(*p), is_pickled
    )
    before = optimizer.step(lambda: left @ right - saved["matrix"])
    assert before.item() == pytest.approx(saved["loss"], rel=1e-3)
    assert optimizer.last_step.solver == "factorisation" and optimizer.last_step.loss < before


def test_patterns_a_penalty_and_fits_of_format_2():
    saved = pickles(ROOT / "tests/fixtures/de006d7")
    loaded = patterned(torch.ones(2, dtype=torch.float64, requires_grad=True))
    loaded.load_state_dict(saved["state_dict"])
    for optimizer in loaded, saved["patterned"]:
        (weight,) = optimizer.param_groups[0]["params"]
        result = optimizer.minimize(lambda weight=weight: weight - torch.tensor([3, 4]))
        assert weight.tolist() == pytest.approx([1.2, 1.6])
        assert result.loss == pytest.approx(0.5 * 3**2 + 0.25 * 2**2)
    assert saved["fits"].x.flatten().tolist() == pytest.approx([0.5, 0.5])


@releases
def test_new_pickles_name_no_internal_class(release):
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.update([name] if module.startswith("torch_lmmm") else [])
            return super().find_class(module, name)

    saved = pickles(release)
    again = Recorder(io.BytesIO(pickle.dumps(saved))).load()
    assert {"LMMM", "Result", "Affine"} <= names <= set(torch_lmmm.__all__)
    assert again["result"] == saved["result"]
    assert type(again["result"].status) is type(saved["result"].status) is str
