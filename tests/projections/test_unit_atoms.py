"""A sphere within a box that fixes signs, against a search over all of its faces."""

import itertools
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import double, regression
from torch_lmmm import LMMM, Box, Intersection, NonNegative, Sphere, least_squares

ATOMS = Intersection(NonNegative(), Sphere(dim=0))
BOXES = [
    NonNegative(),
    Box(0, 2),
    Box(upper=0),
    Box(double(0, -math.inf, 0, -3), double(math.inf, 0, 0, math.inf)),
    Box(double(0, -2, 0, 0), double(2, 0, 0, 5)),
]


def distance_by_search(x, box, radius):
    """The nearest point is ± a part of x, rescaled."""
    parts = torch.tensor(list(itertools.product([0, 1], repeat=len(x)))[1:]) * x
    points = radius * torch.cat([parts, -parts]) / parts.norm(dim=1).repeat(2)[:, None]
    is_inside = ((box(points) - points).abs() < 1e-14).all(1)
    return (points[is_inside] - x).norm(dim=1).min()


@given(st.sampled_from(BOXES), st.integers(0, 10**6), st.sampled_from([0.01, 1, 30]))
def test_the_projection_is_the_nearest_point(box, seed, size):
    x = size * torch.randn(30, 4, generator=torch.Generator().manual_seed(seed)).double()
    found = pickle.loads(pickle.dumps(Intersection(Sphere(2, dim=1), box)))(x)
    assert torch.equal(box(found), found) and (found.norm(dim=1) - 2).abs().max() < 1e-15
    expected = torch.stack([distance_by_search(row, box, 2) for row in x])
    torch.testing.assert_close((found - x).norm(dim=1), expected, rtol=0, atol=1e-12)


@given(st.sampled_from(BOXES), st.integers(0, 10**6))
def test_the_tangent_set_equals_its_quadratic_program(box, seed):
    x, target = torch.randn(2, 5, 4, generator=torch.Generator().manual_seed(seed)).double()
    atoms = Intersection(box, Sphere(2, dim=1))
    local = atoms._around(atoms(x))
    torch.testing.assert_close(local(3 * target), local._nearest(3 * target), rtol=0, atol=1e-11)


def test_zeros_go_to_equal_entries_and_an_empty_slice_is_refused():
    assert ATOMS(torch.zeros(4, 1)).flatten().tolist() == [0.5] * 4
    with pytest.raises(ValueError, match="whole slice of Sphere"):
        Intersection(Box(0, double(0, 1)), Sphere(dim=0))(torch.ones(3, 2))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "direct", "apg"])
def test_a_fit_ends_at_the_projection(solver, dtype):
    target, x = torch.randn(12, 3, dtype=dtype), torch.ones(12, 3, dtype=dtype, requires_grad=True)
    result = LMMM([x], projection=ATOMS, solver=solver).minimize(lambda: x - target)
    assert result.success and x.min() == 0
    tolerance = 10 * torch.finfo(dtype).eps ** 0.5
    torch.testing.assert_close(x.detach(), ATOMS(target), rtol=0, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [20, 800])  # LM steps, and factorisation steps.
def test_a_dictionary_is_as_good_as_without_the_norms(rows):
    data = (torch.randn(rows, 4).relu() @ torch.randn(4, 50).relu()).double()
    data += 0.01 * torch.randn_like(data)
    starts, losses = (torch.rand(rows, 4).double(), torch.rand(4, 50).double()), []
    for atoms in (NonNegative(), ATOMS):
        d, c = (start.clone().requires_grad_() for start in starts)
        optimizer = LMMM([("d", d), ("c", c)], projection={"d": atoms, "c": NonNegative()})
        losses.append(optimizer.minimize(lambda: d @ c - data, max_steps=60).loss)  # noqa: B023
    assert losses[1] < 1.01 * losses[0]
    assert d.min() == 0 and (d.norm(dim=0) - 1).abs().max() < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "stochastic"])
def test_a_network_trains_through_feasible_points(solver):
    model, x, y = regression(30, 60, 3, samples=200, dtype=torch.float32)
    projection = {"0.weight": Intersection(NonNegative(), Sphere(dim=1))}
    optimizer = LMMM(model.named_parameters(), projection=projection, solver=solver)
    values = [optimizer.step(lambda: model(x) - y) for _ in range(15 if solver == "auto" else 200)]
    assert values[-1] < 0.2 * values[0]
    assert model[0].weight.min() >= 0 and (model[0].weight.norm(dim=1) - 1).abs().max() < 1e-5


def test_the_gradient_and_the_covariance_keep_to_the_face():
    y = double(3, -1, 4).requires_grad_()
    fit = least_squares(lambda x, y: x - y, torch.ones(3).double(), (y,), projection=ATOMS)
    fit.x[0].backward()
    assert y.grad.tolist() == pytest.approx([0.64 / 5, 0, -0.48 / 5], abs=1e-5)
    with pytest.warns(RuntimeWarning, match="on a bound"):
        found = fit.covariance(absolute_sigma=True)
    assert found.flatten().tolist() == pytest.approx(
        [0.64, 0, -0.48, 0, 0, 0, -0.48, 0, 0.36], abs=1e-6
    )
