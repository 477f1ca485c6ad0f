"""One suite of invariants that every set must pass, and a check against an independent solver."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import double, leaf
from torch_lmmm import (
    LMMM,
    PSD,
    Affine,
    Box,
    Halfspace,
    Intersection,
    Joint,
    L1Ball,
    L2Ball,
    Monotone,
    NonNegative,
    NuclearBall,
    Polyhedron,
    Simplex,
    SpectralBall,
)

ROWS = torch.arange(18.0).view(2, 9).sin().double()
LOWER = double(-1, 0, 0.5)
SIGNS = torch.cartesian_prod(*[double(-1, 1)] * 3)

# Each set for 3×3 tensors, with a function that is ≥ 0 exactly on it.
SETS = [
    (NonNegative(), lambda x: x),
    (Box(LOWER, 0.5), lambda x: torch.cat([x - LOWER, 0.5 - x])),
    (L1Ball(2), lambda x: 2 - x.abs().sum()),
    (L1Ball(1, dim=0), lambda x: 1 - SIGNS @ x),
    (L1Ball(0), lambda x: -x.abs()),
    (L2Ball(1.5), lambda x: 1.5**2 - x.square().sum()),
    (L2Ball(1, dim=1), lambda x: 1 - x.square().sum(1)),
    (Simplex(2), lambda x: [x, x.sum() - 2, 2 - x.sum()]),
    (Simplex(dim=-1), lambda x: [x, x.sum(1) - 1, 1 - x.sum(1)]),
    (Monotone(), lambda x: x.diff(dim=1)),
    (Monotone(0, increasing=False), lambda x: -x.diff(dim=0)),
    (SpectralBall(1), lambda x: 1 - torch.linalg.svdvals(x)),
    (NuclearBall(2), lambda x: 2 - torch.linalg.svdvals(x).sum()),
    (PSD(), lambda x: [torch.linalg.eigvalsh(x), x - x.T]),
    (Affine(ROWS, double(1, 2)), lambda x: (ROWS @ x.flatten() - double(1, 2)) * double([1], [-1])),
    (Halfspace(ROWS[0], -1), lambda x: -1 - ROWS[0] @ x.flatten()),
    (Intersection(NonNegative(), L2Ball(1)), lambda x: [x, 1 - x.square().sum()]),
    (
        Intersection(Box(-0.5, 1), Monotone(), Halfspace(ROWS[1], 0)),
        lambda x: [x + 0.5, 1 - x, x.diff(dim=1), -ROWS[1] @ x.flatten()],
    ),
    (
        Polyhedron(torch.cat([ROWS, ROWS.sum(0, True)]), [-1, 0.5, 0], [0, 0.5, math.inf]),
        lambda x: [(ROWS @ x.flatten() - double(-0.5, 0.5)), double(0, 0.5) - ROWS @ x.flatten()],
    ),
    (
        Intersection(Simplex(dim=0), Box(LOWER / 2, 0.6)),
        lambda x: [x, x - LOWER / 2, 0.6 - x, x.sum(0) - 1, 1 - x.sum(0)],
    ),
    (Intersection(Monotone(0), Box(LOWER, 0.7)), lambda x: [x.diff(dim=0), x - LOWER, 0.7 - x]),
    (Intersection(Monotone(), Box(LOWER, 0.7)), lambda x: [x.diff(dim=1), x - LOWER, 0.7 - x]),
    (
        Intersection(L1Ball(1, dim=0), Box(-5, double(0, 1, 9))),
        lambda x: [1 - SIGNS @ x, -x[:, 0]],
    ),
    (Intersection(Box(-0.3, 0.6), L2Ball(1)), lambda x: [x + 0.3, 0.6 - x, 1 - x.square().sum()]),
    (Joint(Monotone()), lambda x: x.flatten().diff()),
]
every_set = pytest.mark.parametrize(("project", "slack"), SETS, ids=[repr(s) for s, _ in SETS])


def slacks(slack, x):
    values = slack(x.double())
    return torch.cat([v.flatten() for v in (values if isinstance(values, list) else [values])])


@pytest.mark.slow
@every_set
@given(seed=st.integers(0, 10**6), size=st.sampled_from([0.01, 1, 30]), ties=st.booleans())
def test_invariants(project, slack, dtype, seed, size, ties):
    generator = torch.Generator().manual_seed(seed)
    x, *others = torch.randn(6, 3, 3, generator=generator, dtype=dtype)
    x = size * (x.round() if ties else x)
    original, found = x.clone(), project(x)
    tolerance = 200 * torch.finfo(dtype).eps * max(1, size)
    assert torch.equal(x, original)
    assert (found.shape, found.dtype) == (x.shape, dtype)
    assert slacks(slack, found).min() >= -tolerance
    assert (project(found) - found).abs().max() <= tolerance
    for other in others:
        inside = project(found + other)
        assert ((x - found) * (inside - found)).sum() <= 10 * tolerance * max(1, size)


@every_set
def test_against_an_independent_solver(project, slack):
    x = 1.5 * torch.randn(3, 3, dtype=torch.float64)
    found = project(x)
    if isinstance(project, SpectralBall | NuclearBall | PSD) or repr(project).startswith(
        ("L1Ball(radius=2", "L1Ball(radius=0")
    ):
        # These have no smooth description, but their support function has a closed form. A
        # feasible point at which it is attained for the direction x − found is the projection.
        normal = (x - found).numpy()
        values = np.linalg.svd(normal, compute_uv=False)
        support = {
            SpectralBall: lambda: project.radius * values.sum(),
            NuclearBall: lambda: project.radius * values[0],
            L1Ball: lambda: project.radius * np.abs(normal).max(),
            PSD: lambda: 0 if np.linalg.eigvalsh(normal + normal.T)[-1] < 1e-12 else math.inf,
        }[type(project)]()
        assert (normal * found.numpy()).sum() == pytest.approx(support, abs=1e-10)
        return
    target = x.flatten().numpy()
    reference = scipy.optimize.minimize(
        lambda y: (0.5 * ((y - target) ** 2).sum(), y - target),
        np.zeros(9),
        jac=True,
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda y: slacks(slack, torch.tensor(y).view(3, 3)).numpy() + 1e-9,
        },
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert found.flatten().tolist() == pytest.approx(reference.x, abs=1e-5)


@pytest.mark.slow
@every_set
@pytest.mark.parametrize("solver", ["auto", "apg"])
def test_a_fit_ends_at_the_projection(project, slack, solver):
    x, target = (
        torch.zeros(3, 3, dtype=torch.float64, requires_grad=True),
        torch.randn(3, 3).double(),
    )
    result = LMMM([x], projection=project, solver=solver).minimize(lambda: x - 2 * target)
    assert result.status == "converged", result.message
    torch.testing.assert_close(x.detach(), project(2 * target), rtol=0, atol=1e-7)


@every_set
def test_empty_tensors(project, slack):
    if isinstance(project, Affine | Halfspace | Polyhedron) or "Halfspace" in repr(project):
        with pytest.raises(ValueError, match="is for 9 entries"):
            project(torch.zeros(0, 3, 3))
    else:
        assert project(torch.zeros(0, 3, 3)).shape == (0, 3, 3)


@given(st.integers(1, 70), st.integers(0, 1000), st.booleans())
def test_monotone_equals_scipys_isotonic_regression(length, seed, ties):
    x = torch.randn(3, length, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    x = (x.round() if ties else x) + torch.linspace(0, 2, length)
    for row, found in zip(x, Monotone()(x), strict=True):
        assert found.tolist() == pytest.approx(scipy.optimize.isotonic_regression(row).x, abs=1e-12)
        assert (found.diff() >= 0).all()


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_balls_at_extreme_scales(size):
    x = torch.tensor([3.0, -4.0]) * size
    assert (L2Ball(size)(x) / size).tolist() == pytest.approx([0.6, -0.8])
    assert (L1Ball(2 * size)(x) / size).tolist() == pytest.approx([0.5, -1.5])


def test_the_simplex_keeps_its_digits_far_away_and_in_large_sizes():
    assert Simplex()(torch.tensor([1e8, 1e8, 0])).tolist() == [0.5, 0.5, 0]
    assert Simplex()(torch.rand(10**6) / 1e5).double().sum().item() == pytest.approx(1, abs=1e-6)


def test_an_intersection_is_not_merely_a_common_point():
    sets = Halfspace(double(0, 1), 0), Halfspace(double(1, 1), 0)
    assert sets[1](sets[0](double(1, 1))).tolist() == pytest.approx([0.5, -0.5])
    assert Intersection(*sets)(double(1, 1)).tolist() == pytest.approx([0, 0], abs=1e-12)


@pytest.mark.parametrize(
    "sets",
    [
        (Box(upper=0), Box(lower=1)),
        (Simplex(), Box(upper=0.2)),
        (L2Ball(1), Halfspace(torch.ones(3), -5), Monotone()),
    ],
)
def test_an_empty_intersection_is_reported(sets):
    x = leaf(1, 2, 3)
    with pytest.raises(ValueError, match="empty"):
        LMMM([x], projection=Intersection(*sets)).step(lambda: x)
    assert x.tolist() == [1, 2, 3]


@given(st.integers(0, 10**6), st.integers(1, 10), st.integers(1, 25), st.sampled_from([0, 6]))
def test_degenerate_polyhedra_in_any_units(seed, size, count, decades):
    """Many rows pass through one point. Past that point, the rows' sum is a contradiction."""
    torch.manual_seed(seed)
    rows, corner = torch.randn(count, size).double().round(), torch.randn(size).double()
    units = 10 ** (decades * (2 * torch.rand(size).double() - 1))
    limits = rows @ corner + torch.rand(count) * (torch.rand(count) < 0.5)
    target = corner + 3 * torch.randn(size)
    found = Polyhedron(rows / units, upper=limits)(target * units) / units
    slack = limits - rows @ found
    assert slack.min() >= -1e-12 * (1 + found.abs().max())
    if not decades:  # The move must be a positive combination of the active rows.
        normals = torch.cat([rows[slack < 1e-9], 0 * rows[:1]])
        assert scipy.optimize.nnls(normals.T, target - found)[1] < 1e-9
    with pytest.raises(ValueError, match="empty") as caught:
        beyond = torch.cat([limits, -limits.sum(0, True) - 1e-3])
        Polyhedron(torch.cat([rows, -rows.sum(0, True)]) / units, upper=beyond)
    assert len(str(caught.value)) < 120


def test_the_usual_intersections_with_a_box_need_no_iteration(monkeypatch):
    monkeypatch.delattr(Intersection, "_iterated")
    x = torch.randn(20_000, dtype=torch.float64)
    budget = Intersection(NonNegative(), Halfspace(torch.ones(20_000), 5))
    torch.testing.assert_close(budget(x), Simplex(5)(x))
    torch.testing.assert_close(Intersection(Monotone(), Box(0, 1))(x), Monotone()(x).clamp(0, 1))
    assert torch.equal(Intersection(NonNegative(), L2Ball(1))(x), L2Ball(1)(x.clamp(min=0)))
    capped = Intersection(Simplex(dim=1), Box(upper=0.4))(x.view(-1, 4))
    assert capped.max() == 0.4
    assert (capped.sum(1) - 1).abs().max() < 1e-15


def test_limits_of_two_dtypes_are_merged_only_if_they_cross():
    assert Polyhedron([1], torch.tensor(0.1), 0.1)(double(5)).item() == pytest.approx(0.1)
    assert Polyhedron([1], torch.tensor(1e8), 1e8 + 3)(double(2e8)).item() == 1e8 + 3


def test_redundant_equations_are_fine():
    assert Affine([[1, 1], [2, 2]], [2, 4])(torch.zeros(2)).tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box(2, 1), "lower=2.0 and upper=1.0"),
        (lambda: Box(torch.tensor([0, 3]), 1.5), "lower=3.0 and upper=1.5"),
        (lambda: Box(math.nan), "lower.*nan"),
        (lambda: Box("0"), "lower.*'0'"),
        (lambda: Box(torch.zeros(2), torch.ones(3)), r"\(2,\).*\(3,\)"),
        (lambda: L1Ball(-1), "radius.*-1"),
        (lambda: L2Ball(math.nan), "radius.*nan"),
        (lambda: L2Ball(1, dim=0.5), "dim.*0.5"),
        (lambda: Simplex(-1), "total.*-1"),
        (lambda: SpectralBall(1)(torch.ones(3)), r"matrix.*\(3,\)"),
        (lambda: PSD()(torch.ones(2, 3)), "square"),
        (lambda: Affine([[1, 1], [1, 1]], [1, 2]), "empty"),
        (lambda: Affine(torch.ones(2, 3), torch.ones(3)), r"\(2, 3\).*\(3,\)"),
        (lambda: Halfspace([0, 0], -1), "empty"),
        (
            lambda: Polyhedron([[1, 1], [1, 0]], [0, 3], 2),
            "empty: row 1 has lower=3.0 and upper=2.0",
        ),
        (lambda: Polyhedron([[1, 1], [-1, 0], [0, -1e-9]], [1, 0, 0]), "polyhedron is empty"),
        (lambda: Polyhedron([[1, 1], [2, 2]], [1, 1], [1, 1]), "empty"),
        (lambda: Polyhedron([[0, 0]], lower=1), "empty"),
        (lambda: Polyhedron(torch.ones(2, 3), upper=torch.ones(3)), r"\(2, 3\).*upper.*\(3,\)"),
        (lambda: Polyhedron([[1, math.inf]], 0), "A must be finite"),
        (lambda: Polyhedron([[1, 1]], math.nan), "lower.*nan"),
        (lambda: Affine([[1, 0], [0, 1], [0, 1]], torch.tensor([1e4, 1, 2])), "empty"),
        (lambda: Intersection(), "at least one"),
        (lambda: Joint(NonNegative), "Joint needs a set"),
        (lambda: NonNegative()(torch.ones(1, dtype=torch.complex64)), "complex64"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
