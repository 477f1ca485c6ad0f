"""Projections by the parameters' names."""

import copy

import pytest
import torch

from support import flat, leaf, regression
from torch_lmmm import LMMM, Box, Joint, L2Ball, NonNegative, Polyhedron, SpectralBall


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
