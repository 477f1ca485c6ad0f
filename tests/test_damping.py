"""The tuned damping rule, on scripted trials whose answers are worked out by hand."""

import math
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_lmmm.lm.damping import Attempt, Damping
from torch_lmmm.lm.tuning import DampingRule
from torch_lmmm.options import Options

SOLVER = SimpleNamespace(
    model=SimpleNamespace(gradient=torch.zeros(1, dtype=torch.float64)),
    curvature=50.0,
    damping_rule=DampingRule(first=0.1, decrease=0.25, margin=1.5),
)


def rule(least=0.0, **options):
    return Damping(Options(**options), SOLVER, 2.0, least)


def trial(damping, model_error, share=0.5):
    """A step with ‖u‖² = 2, which would just pass with the damping λ + model_error."""
    return Attempt(damping, damping / share, 2.0, model_error)


def test_a_run_of_rejections_and_a_success():
    damping, seen = rule().first(None), []
    for rejections, model_error in enumerate([1.0, 10.0, math.nan, 1.0], start=1):
        damping = rule().after_rejection(trial(damping, model_error), rejections)
        seen.append(damping)
    # From 5: at least doubled; 1.5 × the 20 needed; 3³ × the curvature 60; at least quadrupled.
    assert seen == pytest.approx([10, 30, 1620, 6480])
    assert rule().factor_after_success(trial(damping, -4480)) == pytest.approx(1.5 * 2000 / 2)


@pytest.mark.parametrize(
    ("model_error", "damping"), [(100, 12 * 2), (8 * 1000, 10 * 8), (1e30, 8000)]
)
def test_a_wild_trial_raises_the_damping_by_the_cube_root_of_its_overshoot(model_error, damping):
    assert rule().after_rejection(trial(4.0, model_error), 1) == pytest.approx(damping)


@pytest.mark.parametrize(
    ("model_error", "share", "damping"),
    [(-1, 0.5, 4), (-2, 0.5, 3), (-4, 0.5, 1), (1e-20, 0.5, 4), (-4, 1e-9, 4)],
    ids=["within the margin", "as needed", "at most fourfold", "rounding", "negligible"],
)
def test_a_success_never_raises_the_damping(model_error, share, damping):
    assert rule().factor_after_success(trial(4.0, model_error, share)) == pytest.approx(damping / 2)


def test_the_options_and_the_least_damping_override_the_rule():
    assert rule(initial_damping_factor=3).first(None) == 6
    assert rule(initial_damping_factor=3).first(0.5) == 1
    assert rule(least=7).first(0.5) == 7
    assert rule(damping_increase=5).after_rejection(trial(4.0, 1e9), 3) == 20
    assert rule(damping_decrease=0.9).factor_after_success(trial(4.0, -4)) == 1.8
    assert rule(min_damping_factor=1.5).factor_after_success(trial(4.0, -4)) == 1.5


POSITIVE = st.floats(1e-6, 1e6)


@given(POSITIVE, POSITIVE, POSITIVE | st.just(0.0), st.floats(-1e6, 1e12) | st.just(math.nan))
def test_the_formulas_give_the_same_for_tensors(damping, reduction, length_square, model_error):
    values = damping, reduction, length_square, model_error
    one, many = Attempt(*values), Attempt(*torch.tensor([values] * 2, dtype=torch.float64).T)
    rejections = torch.tensor([1.0, 4.0], dtype=torch.float64)
    expected = [one.raised(1, 1.1), one.raised(4, 1.1)]
    assert many.raised(rejections, 1.1).tolist() == pytest.approx(expected)
    assert many.lowered(0.1, 1.1).tolist() == pytest.approx([one.lowered(0.1, 1.1)] * 2)
