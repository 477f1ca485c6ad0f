"""Slips after which a run must not report success, or lose its work, in silence."""

import math

import pytest
import torch
from torch import nn

from support import double, regression
from torch_lmmm import LMMM, NonNegative, least_squares, losses

T = torch.linspace(-3, 3, 61, dtype=torch.float64)
PEAK = 2 * (-((T - 0.35) ** 2) / 2).exp()


@pytest.fixture(params=["alone", "in a batch"])
def fit(request):
    def fit(residual, start, **options):
        if request.param == "alone":
            return least_squares(residual, start, **options)
        return least_squares(residual, start[None], in_dims=0, **options)

    return fit


@pytest.mark.parametrize("first", [math.nan, 0.0])
@pytest.mark.parametrize("later", [math.nan, math.inf])
def test_a_score_that_is_not_finite_does_not_discard_the_run(first, later):
    (model, x, y), scores = regression(3, 8, 1), iter([first])
    start = 0.5 * (model(x) - y).square().sum()
    with pytest.warns(RuntimeWarning, match="validation score is (nan|inf)"):
        result = LMMM(model.parameters()).minimize(
            lambda: model(x) - y, max_steps=6, validation=lambda: next(scores, later), patience=2
        )
    assert result.steps == 6 and 0.5 * (model(x) - y).square().sum() < 0.1 * start


@pytest.mark.parametrize("wrap", [lambda r: r / 0.5, losses.huber, lambda r: (T * r, r[0])])
def test_a_broadcast_shows_behind_any_weight_or_loss(fit, wrap):
    with pytest.warns(UserWarning, match=r"\(61, 1\) and \(61,\)"):
        fit(lambda p: wrap(p[0] + p[1] * T - T[:, None]), double(1, 1), max_steps=1)


def test_distances_between_parameters_are_no_slip(fit):
    squares = (T[:5, None] - T[:5]) ** 2
    assert fit(lambda p: (p[:, None] - p) ** 2 - squares, 2 * T[:5]).loss < 1e-20


@pytest.mark.parametrize(
    "start",
    [(0, 0, 0, 0), (0, 0, 0, 0.5), (1, 0.09, 0.001, 0), (1, 900, 1, 0)],
)
def test_a_peak_that_starts_on_a_plateau_is_found_or_reported(fit, start):
    offset = start[3] > 0

    def residual(p):
        return p[0] * (-((T + 0.04 - p[1]) ** 2) / (2 * p[2] ** 2)).exp() + offset * p[3] - PEAK

    result = fit(residual, double(*start))
    assert not result.success or result.loss < 1e-20


def peak(p):
    return p[0] * (-((T - p[1]) ** 2) / (2 * p[2] ** 2)).exp()


def decay(p):
    return p[0] * (-p[1] * (T + 3.05)).exp() + p[2]


def step(p):
    return p[0] * ((T - p[1]) / p[2]).sigmoid()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        (peak, (2, 0.35, 1), (1, 1e-15, 2e-14)),
        (peak, (2, 0.35, 1), (1, 0.09, 0.001)),
        (peak, (2, 0.35, 1), (1, 0.06, 0.01)),
        (decay, (2, 1, 0), (1, 600, 0)),
        (step, (1, 0, 1), (1, 0.3, 0.001)),
    ],
)
def test_a_term_that_collapses_onto_a_sample_is_no_success(fit, model, truth, start):
    data = model(double(*truth))
    result = fit(lambda p: model(p) - data, double(*start))
    assert not result.success or result.loss < 1e-20


def test_the_message_names_a_collapsed_term():
    p = double(1, 0.09, 0.001).requires_grad_()
    result = LMMM([("shape", p)]).minimize(lambda: peak(p) - PEAK)
    assert result.status == "stalled" and "'shape' act on too few rows" in result.message


def test_a_redundant_factor_in_a_poor_model_is_no_collapse(fit):
    data = (-8 * (T + 3)).exp() + 0.1
    assert fit(lambda p: p[0] * p[1] * (-p[2] * (T + 3)).exp() - data, double(1, 1, 5)).success


def test_nor_is_a_group_with_more_parameters_than_samples(fit):
    def residual(p):
        return torch.cat([p[0] - PEAK, (p[1] * p[2].exp() - 3)[None]])

    assert fit(residual, double(1, 1, 1)).success


def test_a_rate_whose_amplitude_is_held_at_zero_is_no_plateau(fit):
    result = fit(lambda p: p[0] * (-p[1] * T).exp() + 1, double(1, 1), projection=NonNegative())
    assert result.success and result.x.flatten()[0] == 0


@pytest.mark.parametrize(("year", "is_resolved"), [(0, True), (10, True), (2000, False)])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_float32_parameters_that_cannot_follow_float64_data(fit, year, is_resolved, noise):
    t = year + (T + 3) / 6
    y = 3 + 0.5 * (t - year) + 0.2 * (t - year) ** 2 + noise * torch.randn_like(t)
    result = fit(lambda p: p[0] + p[1] * t + p[2] * t**2 - y, torch.zeros(3))
    assert result.success == is_resolved == (result.loss < 1e-4)


@pytest.mark.parametrize("solver", ["auto", "stochastic"])
def test_row_blocks_that_share_their_loops_variable(solver):
    model, data = nn.Linear(1, 1), torch.rand(4, 25, 1)
    optimizer = LMMM(model.parameters(), solver=solver)
    with pytest.raises(ValueError, match="index 0 and 1 .* lambda x=x"):
        optimizer.step([lambda: model(x) - x**2 for x in data])  # noqa: B023
    with pytest.warns(UserWarning, match="lambda x=x"):
        optimizer.step([lambda: nn.functional.dropout(model(x)) - x for x in data])  # noqa: B023
    optimizer.step([lambda x=x: model(x) - x**2 for x in data])
    optimizer.step([lambda: model(data[0]) - 1] * 2)
