"""Intersections that iterate, against special projections. Work is counted, and never timed."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from suite.intersections import (
    correlations,
    doubly_stochastic,
    onto_correlations,
    onto_doubly_stochastic,
)
from torch_lmmm import (
    LMMM,
    Box,
    Halfspace,
    Intersection,
    L1Ball,
    L2Ball,
    Monotone,
    NonNegative,
    Polyhedron,
)
from torch_lmmm.projections.quadratic_program import Program
from torch_lmmm.projections.splitting import Splitting

KINDS = [(correlations, onto_correlations), (doubly_stochastic, onto_doubly_stochastic)]
every_kind = pytest.mark.parametrize(("make", "special"), KINDS, ids=["curved", "linear"])


def counted(monkeypatch, owner, name, most):
    calls, original = [], getattr(owner, name)

    def wrapper(*arguments):
        calls.append(None)
        assert len(calls) <= most
        return original(*arguments)

    monkeypatch.setattr(owner, name, wrapper)
    return calls


@every_kind
@pytest.mark.parametrize("size", [0.01, 0.3, 2])
def test_a_projection_equals_the_special_one(make, special, size, dtype, monkeypatch):
    counted(monkeypatch, Splitting, "_onto_others", 150)
    x = size * torch.randn(40, 40, dtype=dtype)
    tolerance = 1e-12 if dtype == torch.float64 else 2e-6
    torch.testing.assert_close(make(40)(x).double(), special(x.double()), rtol=0, atol=tolerance)


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("side", [12, 40])
def test_a_weighted_fit_converges_in_few_sweeps(make, special, side, monkeypatch):
    target, logs = 2 * torch.rand(2, side, side, dtype=torch.float64) - 1
    x, weights = torch.eye(side).double().requires_grad_(), (0.5 * logs).exp()
    counted(monkeypatch, Splitting, "_onto_others", 15_000)
    counted(monkeypatch, Program, "_solve", 500)
    assert LMMM([x], projection=make(side)).minimize(lambda: weights * (x - target)).success
    x = x.detach()
    torch.testing.assert_close(special(x - weights**2 * (x - target)), x, rtol=0, atol=1e-5)


def test_within_a_step_a_solve_starts_from_the_last(monkeypatch):
    x, nudge = torch.randn(2, 20, 20, dtype=torch.float64)
    calls, local = counted(monkeypatch, Splitting, "_onto_others", 500), correlations(20)._around(x)
    local(x)
    cold, found = len(calls), local(x + 1e-10 * nudge)
    assert len(calls) - cold < 0.6 * cold
    torch.testing.assert_close(found, onto_correlations(x + 1e-10 * nudge), rtol=0, atol=1e-12)


def test_a_result_does_not_depend_on_earlier_calls():
    (x, other), projection = torch.randn(2, 8, 8, dtype=torch.float64), correlations(8)
    first, _ = projection(x), projection(x + 0.01 * other)
    assert torch.equal(projection(x), first)


@given(power=st.integers(2, 15), unit=st.sampled_from([1e-100, 1, 1e100]))
def test_a_distant_point_ends_in_both_sets_at_their_furthest_point(power, unit):
    direction = torch.tensor([3.0, 2, 1], dtype=torch.float64)
    found = Intersection(L1Ball(1.4 * unit), L2Ball(unit))(direction * unit * 10**power) / unit
    # Both norms are at their limits, and the third entry is above 0.
    expected = 1.4 / 3 + (direction - 2) * ((1 - 1.4**2 / 3) / 2) ** 0.5
    assert found.abs().sum() <= 1.4 + 1e-13 and found.norm() <= 1 + 1e-13
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-13 * 10**power)


@pytest.mark.parametrize("depth", [1e-2, 1e-4, 1e-6])
def test_a_thin_cap_of_a_ball(depth):
    axis = torch.full((4,), 0.5, dtype=torch.float64)
    across = torch.tensor([0.5, -0.5, 0.5, -0.5], dtype=torch.float64)
    found = Intersection(L2Ball(1), Halfspace(-axis, depth - 1))(2 * across)
    expected = (1 - depth) * axis + (2 * depth - depth**2) ** 0.5 * across
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)


def test_a_table_that_rises_both_ways_equals_the_exact_projection():
    x = torch.linspace(0, 2, 144).view(12, 12).double() + 0.3 * torch.randn(12, 12)
    projection = Intersection(Monotone(0), Monotone(1), Box(0, 1.5))
    assert projection._sweeps_before_program(x)
    torch.testing.assert_close(projection(x), projection._nearest(x), rtol=0, atol=1e-12)


@pytest.mark.parametrize("ulps", [16, 64, 1000])
def test_a_program_ends_where_many_bounds_only_just_touch(ulps, monkeypatch):
    eye, ones = torch.eye(30).double(), torch.ones(1, 30).double()
    sums = Polyhedron(torch.cat([eye.kron(ones), ones.kron(eye)]), 1, 1)
    x = onto_doubly_stochastic(torch.rand(30, 30, dtype=torch.float64))
    counted(monkeypatch, Program, "_solve", 50)
    found = Intersection(sums, NonNegative())(x * (1 + ulps * 2**-52))
    assert (found - x).abs().max() < 1e-12 and found.min() == 0
    assert (torch.cat([found.sum(0), found.sum(1)]) - 1).abs().max() < 4e-15


def test_a_large_empty_intersection_needs_no_program(monkeypatch):
    counted(monkeypatch, Program, "_solve", 0)
    with pytest.raises(ValueError, match=r"is empty.*\(40, 41\)"):
        doubly_stochastic(40)(torch.randn(40, 41, dtype=torch.float64))


def moment_miss(seed, count):
    torch.manual_seed(seed)
    rows = torch.linspace(0, 1, 30).double() ** torch.arange(count)[:, None]
    moments = rows @ (torch.rand(30).double() * (torch.rand(30) < 0.3))
    found = Intersection(Polyhedron(rows, moments, moments), NonNegative())(
        torch.randn(30).double()
    )
    assert found.min() >= 0
    return (rows @ found - moments).abs().max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(20), 630860])
def test_nearly_dependent_equations_are_met(seed):
    assert moment_miss(seed, 14) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(18, 42))
def test_those_that_rounding_cannot_tell_apart_are_met_or_refused_as_such(seed):
    try:
        assert moment_miss(seed, 18) < 1e-4
    except ValueError as error:
        assert "too near to dependent" in str(error)


@pytest.mark.parametrize("digits", [0, 4, 9])
def test_a_contradiction_is_refused_however_nearly_dependent_the_equations_are(digits):
    for _ in range(10):
        rows, turns = torch.rand(8, 20).double(), torch.linalg.qr(torch.randn(2, 8, 8).double())[0]
        levels = rows @ torch.rand(20).double()
        levels[0] = -0.1
        mixing = turns[0] * torch.logspace(0, -digits, 8).double() @ turns[1]
        equations = Polyhedron(mixing @ rows, mixing @ levels, mixing @ levels)
        with pytest.raises(ValueError, match="empty|dependent" if digits > 4 else "empty"):
            Intersection(equations, NonNegative())(torch.randn(20).double())
