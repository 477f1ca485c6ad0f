import math

import numpy as np
import pytest
import scipy.optimize
import torch

from support import double, leaf
from torch_lmmm import LMMM, Affine, Box, L2Ball, Monotone, Polyhedron, least_squares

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


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_an_active_row_gives_the_covariance_of_the_fit_with_one_parameter_eliminated(unit):
    def model(a, b, c):
        return a * (-b * T).exp() + c - Y

    q, spread = leaf(1, 1), double([1, 0], [0, 1], [-unit, 0])
    expected = spread @ fitted([q], lambda: model(q[0], q[1], 2.4 - q[0])) @ spread.T
    p, row = leaf(1, 1, unit), [1, 0, 1 / unit]

    def closure():
        return model(p[0], p[1], p[2] / unit)

    torch.testing.assert_close(
        fitted([p], closure, projection=Affine(row, 2.4)), expected, atol=0, rtol=1e-7
    )
    with pytest.warns(RuntimeWarning, match=r"entries \[0, 2\].*active linear inequality"):
        found = fitted([p], closure, projection=Polyhedron(row, upper=2.4))
    torch.testing.assert_close(found, expected, atol=0, rtol=1e-7)
    inactive = fitted([p], closure, projection=Polyhedron(row, upper=9))
    torch.testing.assert_close(inactive, fitted([p], closure), atol=0, rtol=1e-7)


def test_tied_levels_of_a_monotone_fit_share_their_variance():
    levels, data = leaf(0, 0, 0), double([1, 0.8], [0.1, 0.3], [2, 2.2])
    with pytest.warns(RuntimeWarning, match="active linear"):
        found = fitted([levels], lambda: levels[:, None] - data, projection=Monotone())
    variance = (data[:2].var(correction=0) * 4 + 0.02) / 4
    torch.testing.assert_close(found, variance * double([1, 1, 0], [1, 1, 0], [0, 0, 2]) / 4)


def test_a_fit_that_its_constraints_fix_has_no_variance():
    p = leaf(0, 0)
    assert not fitted([p], lambda: p[0] * T + p[1] - Y, projection=Affine(torch.eye(2), 1)).any()


def test_too_few_residuals_or_too_many_parameters():
    p, large = leaf(1, 2), torch.ones(6000, requires_grad=True)
    with pytest.raises(ValueError, match="more residuals than parameters"):
        LMMM([p]).covariance(lambda: p - 3)
    with pytest.raises(ValueError, match="6,000 parameters"):
        LMMM([large]).covariance(lambda: large - 3)


@pytest.mark.parametrize("points", [2, 20])
def test_known_errors_give_scipys_absolute_covariance(points):
    t, p = torch.linspace(0, 2, points, dtype=torch.float64), leaf(1, 1)
    sigma = 0.01 + 0.02 * t
    y = 2 * (-t).exp() + 3 * sigma * torch.randn_like(t)
    _, expected = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t),
        t.numpy(),
        y.numpy(),
        [1, 1],
        sigma.numpy(),
        absolute_sigma=True,
    )

    def closure():
        return (p[0] * (-p[1] * t).exp() - y) / sigma

    optimizer = LMMM([p])
    optimizer.minimize(closure)
    found = optimizer.covariance(closure, absolute_sigma=True)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("way", ["optimizer", "blocks", "one fit", "batch"])
def test_masked_rows_are_no_degrees_of_freedom(way):
    t = torch.linspace(0, 2, 12, dtype=torch.float64)
    y, valid, start = (
        2 * (-t).exp() + 0.1 * torch.randn_like(t),
        torch.arange(12) % 2 == 0,
        t.new_ones(2),
    )
    data = t[valid].numpy(), y[valid].numpy()
    expected = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), *data, [1, 1])[1]

    def residual(p, y):
        return (p[0] * (-p[1] * t).exp() - y) * valid

    if way in ("one fit", "batch"):
        found = (
            least_squares(
                residual, start, (y[None],), in_dims=(None, 0) if way == "batch" else None
            )
            .covariance()
            .view(2, 2)
        )
    else:
        optimizer, parts = (
            LMMM([start.requires_grad_()]),
            torch.arange(12).chunk(1 + (way == "blocks")),
        )
        closures = [lambda rows=rows: residual(start, y)[rows] for rows in parts]
        optimizer.minimize(closures)
        found = optimizer.covariance(closures)
    torch.testing.assert_close(found, torch.from_numpy(expected), rtol=1e-4, atol=0)


def test_a_row_that_is_fitted_exactly_at_zero_still_counts():
    data = torch.tensor([[-1.0, 0, 1], [0, 0, 2]])
    valid = torch.tensor([[1, 1, 1], [0, 0, 1]])
    fits = least_squares(
        lambda x, y, v: (x - y) * v, torch.zeros(1), (data, valid), in_dims=(None, 0, 0)
    )
    with pytest.warns(RuntimeWarning, match=r"\[1\].*too few unmasked"):
        found = fits.covariance().flatten()
    assert found[0].item() == pytest.approx(1 / 3) and found[1].isnan()
