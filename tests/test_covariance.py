import math

import pytest
import scipy.optimize
import torch

from support import double, leaf
from torch_lmmm import LMMM, Box, L2Ball

T = torch.linspace(0, 3, 25, dtype=torch.float64)
Y = 2 * (-T).exp() + 0.5 + 0.02 * (11 * T).sin()


def fitted(parameters, closure, **options):
    optimizer = LMMM(parameters, **options)
    optimizer.minimize(closure)
    return optimizer.covariance(closure)


@pytest.mark.parametrize("unit", [1, 1e-12])
@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_equals_curve_fit_in_parameter_order_and_any_units(unit, solver):
    _, expected = scipy.optimize.curve_fit(
        lambda t, a, b, c: a * math.e ** (-b * t) + c, T.numpy(), Y.numpy()
    )
    a, rest, frozen = leaf(1), leaf(unit, 1), torch.ones(1)
    found = fitted(
        [a, frozen, rest], lambda: a * (-rest[0] / unit * T).exp() + rest[1] - Y, solver=solver
    )
    units = double(1, unit, 1)
    torch.testing.assert_close(
        found / units / units[:, None], torch.tensor(expected), rtol=1e-4, atol=0
    )


def test_an_entry_on_a_bound_counts_as_fixed():
    p = leaf(0, 0)
    with pytest.warns(RuntimeWarning, match=r"entries \[0\].*on a bound"):
        found = fitted([p], lambda: p[0] * T + p[1] - Y, projection=Box(lower=0))
    torch.testing.assert_close(found, double([0, 0], [0, Y.var().item() / len(T)]))


def test_an_entry_fixed_by_equal_bounds_is_no_surprise():
    p = leaf(0, 0)
    box = Box(double(0, -9), double(0, 9))
    assert fitted([p], lambda: p[0] * T + p[1] - Y, projection=box)[0, 0] == 0


def test_undetermined_entries_get_infinite_variance_and_the_rest_stay_right(dtype):
    p, line, t, y = leaf(1, 2, 0, 5, dtype=dtype), leaf(0, 0, dtype=dtype), T.to(dtype), Y.to(dtype)
    with pytest.warns(RuntimeWarning, match=r"rank 2 for 4.*entries \[0, 1, 3\]"):
        found = fitted([p], lambda: (p[0] + 3 * p[1]) * t + p[2] - y)
    expected = fitted([line], lambda: line[0] * t + line[1] - y)[1, 1].item()
    assert found.diagonal().tolist() == pytest.approx(
        [math.inf, math.inf, expected, math.inf], rel=1e-4
    )
    assert found[0, 2].isnan()


def test_only_an_active_ball_is_warned_of():
    p = leaf(0, 0)
    inside = fitted([p], lambda: p[0] * T + p[1] - Y, projection=L2Ball(100))
    torch.testing.assert_close(inside, fitted([p], lambda: p[0] * T + p[1] - Y))
    with pytest.warns(RuntimeWarning, match="group 0 is active"):
        fitted([p], lambda: p[0] * T + p[1] - Y, projection=L2Ball(0.1))


def test_too_few_residuals_or_too_many_parameters():
    p, large = leaf(1, 2), torch.ones(6000, requires_grad=True)
    with pytest.raises(ValueError, match="more residuals than parameters"):
        LMMM([p]).covariance(lambda: p - 3)
    with pytest.raises(ValueError, match="6,000 parameters"):
        LMMM([large]).covariance(lambda: large - 3)
