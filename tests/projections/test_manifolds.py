"""The sets that are not convex, against closed forms."""

import pickle

import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import leaf, regression
from torch_lmmm import LMMM, Box, Intersection, Joint, Monotone, NonNegative, Orthogonal, Sphere

SETS = [Sphere(), Sphere(2.5, dim=0), Sphere(dim=-1), Orthogonal()]
SHAPES = [(3, 3), (5, 2), (2, 4), (2, 3, 2)]


def misfit(projection, x):
    if isinstance(projection, Sphere):
        return (torch.linalg.vector_norm(x, dim=projection.dim) / projection.radius - 1).abs().max()
    return (torch.linalg.svdvals(x) - 1).abs().max()


@given(
    st.sampled_from(SETS),
    st.sampled_from(SHAPES),
    st.sampled_from([0, 1e-30, 1, 1e30]),
    st.booleans(),
)
def test_a_projection_lands_on_the_set_and_no_other_point_is_nearer(
    projection, shape, size, is_complex
):
    x, *others = torch.randn(20, *shape, dtype=torch.cdouble if is_complex else torch.double)
    found = pickle.loads(pickle.dumps(projection))(size * x)
    assert misfit(projection, found) < 1e-14
    for other in others if size else ():
        assert (found - x).norm() <= (projection(found + 0.1 * other) - x).norm() + 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "direct", "apg", "pg"])
@pytest.mark.parametrize("size", [0.3, 3])  # Inside and outside of the set.
@pytest.mark.parametrize("projection", SETS, ids=repr)
def test_a_fit_ends_at_the_projection_through_feasible_points(projection, size, solver, dtype):
    target = size * torch.randn(2, 3, 2, dtype=dtype)
    x, eps = (
        (target + 0.2 * size * torch.randn_like(target)).requires_grad_(),
        torch.finfo(dtype).eps,
    )

    def check(_):
        assert misfit(projection, x) < 10 * eps

    result = LMMM([x], projection=projection, solver=solver).minimize(
        lambda: x - target, callback=check
    )
    assert result.success, result.message
    torch.testing.assert_close(x.detach(), projection(target), rtol=0, atol=10 * eps**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("side", [3, 40])
def test_procrustes_equals_scipys(side):
    a, rotation = (
        torch.randn(200, side).double(),
        torch.linalg.matrix_exp(0.3 * (s := torch.randn(side, side).double()) - 0.3 * s.T),
    )
    b, x = a @ rotation + 0.05 * torch.randn_like(a), torch.eye(side).double().requires_grad_()
    assert LMMM([x], projection=Orthogonal()).minimize(lambda: a @ x - b).success
    expected = torch.tensor(scipy.linalg.orthogonal_procrustes(a, b)[0])
    torch.testing.assert_close(x.detach(), expected, rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [torch.double, torch.cdouble])
def test_the_shortest_image_of_a_unit_vector_is_the_least_singular_value(kind):
    matrix, x = torch.randn(9, 4, dtype=kind), torch.ones(4, dtype=kind, requires_grad=True)
    result = LMMM([x], projection=Sphere()).minimize(lambda: matrix @ x)
    assert result.success
    assert 2 * result.loss == pytest.approx(torch.linalg.svdvals(matrix)[-1].item() ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("projection", [Sphere(dim=1), Orthogonal()], ids=repr)
def test_a_wide_network_trains_and_its_loss_never_rises(projection):
    model, x, y = regression(30, 60, 3, samples=200, dtype=torch.float32)
    optimizer = LMMM(model.named_parameters(), projection={"0.weight": projection})
    values = [r.loss for r in optimizer.minimize(lambda: model(x) - y, max_steps=10).history]
    assert values == sorted(values, reverse=True) and values[-1] < 0.05 * values[0]
    assert misfit(projection, model[0].weight) < 1e-5


def test_a_joint_sphere_and_its_covariance():
    a, b = leaf(1), leaf(1)
    optimizer = LMMM([a, b], projection=Joint(Sphere(5)))
    assert optimizer.minimize(lambda: (a - 3, b - 4)).success
    found = optimizer.covariance(lambda: (a - 3, b - 4), absolute_sigma=True)
    assert found.flatten().tolist() == pytest.approx([0.64, -0.48, -0.48, 0.36])


def test_bad_arguments_are_named():
    for other in (Box(0, 0.5), Box(lower=0.1), Monotone(), Sphere(2), lambda x: x):
        with pytest.raises(TypeError, match=r"Sphere.*not convex.*L2Ball.*NonNegative"):
            Intersection(Sphere(), other)
    with pytest.raises(TypeError, match=r"Orthogonal.*not convex"):
        Intersection(Orthogonal(), NonNegative())
    with pytest.raises(ValueError, match="radius.*above 0, got 0"):
        Sphere(0)
    with pytest.raises(ValueError, match="needs a matrix"):
        LMMM([leaf(1)], projection=Orthogonal())
