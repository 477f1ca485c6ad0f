"""Projections by the parameters' names."""

import copy
import pickle
from collections import OrderedDict

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from support import flat, leaf, regression
from torch_lmmm import LMMM, Box, Joint, L2Ball, NonNegative, Polyhedron, Simplex, SpectralBall


def test_patterns_take_the_steps_of_the_groups_that_they_stand_for():
    model, x, y = regression(3, 5, 2)
    twin = copy.deepcopy(model)
    sets = {"0.weight": SpectralBall(1), "0.bias": None, "2.weight": NonNegative(), "2.bias": None}
    groups = [{"params": [twin.get_parameter(n)], "projection": s} for n, s in sets.items()]
    LMMM(groups).minimize(lambda: twin(x) - y, max_steps=5)
    patterns = {"0.w*": SpectralBall(1), "[1-9].weight": NonNegative()}
    LMMM(model.named_parameters(), projection=patterns).minimize(lambda: model(x) - y, max_steps=5)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))
    assert (model[2].weight >= 0).all() and (model[0].weight < 0).any()


def test_a_joint_set_ties_the_tensors_of_its_pattern_and_the_covariance_keeps_their_order():
    named = {"a.x": leaf(0), "b": leaf(0), "c.x": leaf(0)}
    a, b, c = named.values()
    optimizer = LMMM(named.items(), projection={"*.x": Joint(Polyhedron([[1, -1]], 0, 0))})

    def closure():
        return a - 1, 10 * (b - 5), c - 3

    assert optimizer.minimize(closure).success
    assert flat([a, b, c]).tolist() == pytest.approx([2, 5, 2])
    expected = torch.tensor([[0.5, 0, 0.5], [0, 0.01, 0], [0.5, 0, 0.5]]).double()
    torch.testing.assert_close(optimizer.covariance(closure, absolute_sigma=True), expected)


def test_patterns_reach_across_groups_into_later_ones_and_through_a_checkpoint():
    a, b, c = leaf(0), leaf(0), leaf(0).requires_grad_(False)
    groups = [{"params": [("a", a)]}, {"params": [("b1", b)]}]
    optimizer = LMMM(groups, projection={"a": Box(upper=1), "b*": Box(upper=2)})
    optimizer.add_param_group({"params": [("b2", c)]})
    optimizer.load_state_dict(optimizer.state_dict())
    c.requires_grad_()
    optimizer.minimize(lambda: torch.cat([a, b, c]) - 9)
    assert flat([a, b, c]).tolist() == [1, 2, 2]


@pytest.mark.parametrize(("key", "value"), [("projection", L2Ball(1)), ("l2_penalty", 0.1)])
@pytest.mark.parametrize("in_group", [False, True])
@pytest.mark.parametrize(
    ("patterns", "message"),
    [
        (["*.wieght"], r"'\*.wieght' matches no parameter.*'0.weight', '0.bias', '2.weight'"),
        (["*.weight", "2.*"], r"'\*.weight' and '2.\*' both match '2.weight'\."),
        ([0], "must be patterns"),
    ],
)
def test_a_bad_pattern_lists_the_names(key, value, in_group, patterns, message):
    named, setting = (
        list(regression(3, 5, 2)[0].named_parameters()),
        {key: dict.fromkeys(patterns, value)},
    )
    with pytest.raises((TypeError, ValueError), match=message):
        LMMM([{"params": named, **setting}]) if in_group else LMMM(named, **setting)


def test_patterns_need_names_and_sets():
    with pytest.raises(ValueError, match=r"no names.*named_parameters\(\)"):
        LMMM([leaf(1)], projection={"*": NonNegative()})
    with pytest.raises(TypeError, match="must be a set.*got 3"):
        LMMM([("x", leaf(1))], projection={"*": 3})


def tied():
    w = torch.zeros(3, requires_grad=True)
    return w, [("encoder.weight", w), ("decoder.weight", w)]


@pytest.mark.filterwarnings("ignore:.*duplicate parameters")
@pytest.mark.parametrize("pattern", ["encoder.*", "decoder.*", "*"])
def test_any_name_of_a_tied_tensor_gives_it_its_set_and_its_penalty_once(pattern):
    w, named = tied()
    optimizer = LMMM(named, projection={pattern: NonNegative()}, l2_penalty={pattern: 1.0})
    optimizer.minimize(lambda: w - torch.tensor([-1, 1, 2]))
    assert w.tolist() == pytest.approx([0, 0.5, 1])


@pytest.mark.filterwarnings("ignore:.*duplicate parameters")
def test_two_settings_for_a_tied_tensor_are_refused_unless_they_are_equal():
    LMMM(tied()[1], projection={"encoder.*": NonNegative(), "decoder.*": NonNegative()})
    with pytest.raises(ValueError, match="'encoder.weight' and 'decoder.weight'.*tied"):
        LMMM(tied()[1], l2_penalty={"encoder.*": 1.0, "decoder.*": 2.0})


@pytest.mark.parametrize("solver", ["auto", "stochastic"])
def test_a_joint_pattern_spans_groups(solver):
    a, b, c = (torch.zeros(size, requires_grad=True) for size in (2, 3, 1))
    groups = [{"params": [("share.a", a), ("c", c)]}, {"params": [("share.b", b)], "lr": 0.5}]
    optimizer = LMMM(groups, projection={"share.*": Joint(Simplex())}, solver=solver)
    for _ in range(8):
        optimizer.step(lambda: (a - 1, b - 1, c - 1))
    assert torch.cat([a, b]).tolist() == pytest.approx([0.2] * 5, abs=0.02)
    assert (a.sum() + b.sum()).item() == pytest.approx(1)


@pytest.mark.parametrize("has_own", [False, True])
@pytest.mark.parametrize("has_saved", [False, True])
def test_a_patterned_penalty_outlives_loading_under_other_names(has_own, has_saved):
    w, b = torch.zeros(2, requires_grad=True), torch.zeros(1, requires_grad=True)

    def make(prefix, penalised):
        named, name = [(f"{prefix}w[0]", w), (f"{prefix}b", b)], f"{prefix}w*"
        return LMMM(
            named, projection={name: NonNegative()}, l2_penalty={name: 1.0} if penalised else None
        )

    resumed = make("_orig_mod.", has_own)
    resumed.load_state_dict(make("", has_saved).state_dict())
    resumed.minimize(lambda: (w - torch.tensor([1, -1]), b - 1))
    assert [*w.tolist(), b.item()] == pytest.approx([0.5 if has_own or has_saved else 1, 0, 1])


def test_numpy_settings_give_a_state_dict_that_torch_loads(tmp_path):
    w, value = torch.zeros(2, requires_grad=True), np.logspace(-3, 0, 4)[-1]
    group = {"params": [(np.str_("w"), w)], "l2_penalty": {np.str_("w"): value}}
    optimizer = LMMM([group], lr=value, minibatches=np.False_, solver=np.str_("cg"))
    optimizer.step(lambda: w - 1)
    torch.save(optimizer.state_dict(), tmp_path / "state.pt")
    assert torch.load(tmp_path / "state.pt")["param_groups"][0]["l2_penalty"] == {"w": 1}


def autoencoder(bias=True):
    layers = [nn.Linear(4, 4, bias=bias) for _ in range(3)]
    layers[2].weight = layers[0].weight
    return nn.Sequential(OrderedDict(encoder=layers[0], decoder=nn.Sequential(*layers[1:])))


@pytest.mark.parametrize("way", ["alone", "in a group", "resumed", "pickled"])
def test_a_pattern_reaches_a_weight_by_a_name_that_torch_leaves_out(way):
    model, x = autoencoder(bias=False), torch.randn(20, 4)
    named, sets = model.named_parameters(), {"decoder.*.weight": NonNegative()}
    optimizer = LMMM([{"params": named}] if way == "in a group" else named, projection=sets)
    if way == "resumed":
        optimizer.load_state_dict(LMMM(list(model.named_parameters())).state_dict())
    if way == "pickled":
        model, optimizer = pickle.loads(pickle.dumps((model, optimizer)))
    optimizer.step(lambda: model(x) + x)
    assert model.encoder.weight.min() >= 0


def test_a_list_that_hides_a_tied_weight_gets_a_warning():
    with pytest.warns(UserWarning, match="would match 'decoder.1.weight'"):
        LMMM(list(autoencoder().named_parameters()), projection={"decoder.*.weight": Box(0)})


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("key", ["projection", "l2_penalty"])
@pytest.mark.parametrize(
    "wrap",
    [
        nn.utils.parametrizations.weight_norm,
        nn.utils.parametrizations.spectral_norm,
        nn.utils.weight_norm,
        nn.utils.spectral_norm,
        lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
    ],
)
def test_a_pattern_for_a_computed_weight_is_refused(wrap, key):
    model, value = nn.Sequential(nn.Linear(3, 3), wrap(nn.Linear(3, 3))), Box(0)
    patterns = {"*.weight": value if key == "projection" else 0.1}
    with pytest.raises(ValueError, match="matches '1.weight', which is no parameter"):
        LMMM(model.named_parameters(), **{key: patterns})
    LMMM(model.named_parameters(), **{key: patterns | {"1.*weight?*": None}})


def test_a_misspelt_pattern_is_refused_in_a_hook_and_after_an_edit():
    model = nn.Linear(2, 1)
    optimizer = LMMM(model.named_parameters(), projection={"weight": Box(0, 1)})
    with pytest.raises(ValueError, match="'weights' matches no parameter"):
        optimizer.register_projection_hook(0, {"weights": NonNegative()})
    optimizer.param_groups[0]["projection"] = {"weights": NonNegative()}
    with pytest.raises(ValueError, match="'weights' matches no parameter"):
        optimizer.step()
