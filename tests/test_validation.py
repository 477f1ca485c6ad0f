"""`minimize(validation=...)` ends at the point with the lowest score."""

import copy
import math

import pytest
import torch
from torch import nn

from support import flat, leaf, regression
from torch_lmmm import LMMM, NonNegative


def scripted(*scores):
    """A model with buffers, a validation that gives these scores, and the states that it saw."""
    (model, x, y), seen = regression(3, 6, 1), []
    model.insert(1, nn.BatchNorm1d(6).double())

    def validation():
        assert not torch.is_grad_enabled()
        seen.append(copy.deepcopy(model))
        if isinstance(score := scores[len(seen) - 1], BaseException):
            raise score
        return score

    return model, lambda m=model: m(x) - y, validation, seen


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The validation score is nan")
@pytest.mark.parametrize(
    ("scores", "options", "best", "status"),
    [
        ([5, 4, 2, 3, 2, 9], {"patience": 3}, 2, "stopped"),
        ([1, 4, 2], {"patience": 2}, 0, "stopped"),
        ([math.nan, 4, math.nan, 5], {"patience": 2}, 1, "stopped"),
        ([5, 1, 2, 3], {"max_steps": 3}, 1, "max_steps"),
        ([5, 4, 3], {"max_steps": 2}, 2, "max_steps"),
        ([5], {"max_steps": 0}, 0, "max_steps"),
        ([1, 2], {"callback": lambda _: True}, 0, "stopped"),
    ],
)
def test_parameters_buffers_and_result_are_those_of_the_lowest_score(scores, options, best, status):
    model, closure, validation, seen = scripted(*scores)
    optimizer = LMMM(model.named_parameters(), projection={"3.weight": NonNegative()})
    result = optimizer.minimize(closure, validation=validation, **options)
    assert (result.status, result.steps, len(seen)) == (status, len(scores) - 1, len(scores))
    assert torch.equal(flat(model.state_dict().values()), flat(seen[best].state_dict().values()))
    assert result.loss == pytest.approx(0.5 * closure(seen[best]).square().sum().item())
    assert (model[3].weight >= 0).all()
    assert optimizer.state_dict()["lmmm"]["state"]["steps"] == best


def test_an_exception_leaves_the_best_point_too():
    model, closure, validation, seen = scripted(3, 1, 2, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        LMMM(model.parameters()).minimize(closure, validation=validation)
    assert torch.equal(flat(model.state_dict().values()), flat(seen[1].state_dict().values()))


def test_only_the_point_that_is_returned_can_have_converged():
    x = leaf(0)
    result = LMMM([x]).minimize(lambda: x - 2, validation=lambda: (x + 1).abs(), patience=math.inf)
    assert (result.status, x.item(), result.loss, result.stationarity) == ("stopped", 0, 2, 2)
    assert LMMM([x]).minimize(lambda: x - 2, validation=lambda: (x - 2).abs()).success


@pytest.mark.slow
def test_stopping_early_generalises_better_on_noisy_data():
    def held_out_error(stops_early):
        torch.manual_seed(0)
        model, x, y = regression(3, 30, 1, samples=600)
        noisy = y + 0.3 * torch.randn_like(y)
        score = (lambda: (model(x[60:120]) - noisy[60:120]).square().sum()) if stops_early else None
        LMMM(model.parameters()).minimize(
            lambda: model(x[:60]) - noisy[:60], max_steps=60, validation=score
        )
        return (model(x[120:]) - y[120:]).square().mean()

    assert held_out_error(True) < 0.3 * held_out_error(False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"validation": 3}, "validation must be a function.*got 3"),
        ({"validation": lambda: torch.ones(2)}, r"one number.*shape \(2,\)"),
        ({"validation": lambda: None}, "one number.*None"),
        ({"validation": lambda: 1, "patience": 0}, "patience.*at least 1, got 0"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    x = leaf(0)
    with pytest.raises((TypeError, ValueError), match=message):
        LMMM([x]).minimize(lambda: x - 2, **options)
    assert x.item() == 0
