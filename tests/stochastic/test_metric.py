"""The metric, against dense matrices in float64."""

import pytest
import torch

from torch_lmmm.stochastic.metric import first_metric


def learned(shapes, is_held, draw, count=1, steps=65):
    metric = first_metric(torch.zeros(count, dtype=torch.float64), shapes, is_held)
    for age in range(steps):
        metric = metric.observe(draw(), age, 1.0)
    return metric


def root_of(side, index=0):
    """The dense A^½. It is 1 wherever no eigenvector is kept."""
    vectors = side.vectors[index]
    return torch.eye(len(vectors)) + vectors * (side.values[index] - 1) @ vectors.T


@pytest.mark.parametrize("is_held", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (3, 4), (3, 130), (130, 2), (129, 131)])
def test_a_solve_inverts_the_kronecker_product_for_each_tensor_of_a_stack(shape, is_held):
    v = torch.randn(2, *shape, dtype=torch.float64)
    metric = learned([shape], is_held, lambda: torch.randn_like(v) + 1, count=2)
    for index, solved in enumerate(metric.solve(v)):
        product = root_of(metric.left, index) @ solved @ root_of(metric.right, index)
        torch.testing.assert_close(product + is_held * solved, v[index], atol=1e-9, rtol=0)


@pytest.mark.parametrize("shape", [(40, 60), (60, 200)])
def test_the_factors_approach_those_of_the_gradients_covariance(shape):
    roots = []
    for size in shape:
        strong = torch.linalg.qr(torch.randn(size, 3, dtype=torch.float64))[0]
        roots.append(torch.eye(size) + 9 * strong @ strong.T)
    draw = lambda: roots[0] @ torch.randn(1, *shape, dtype=torch.float64) @ roots[1]  # noqa: E731
    metric = learned([shape], False, draw, steps=257)
    for side, exact in zip((metric.left, metric.right), roots, strict=True):
        found = root_of(side)
        assert (found / found.norm() - exact / exact.norm()).norm() < 0.15


def test_a_vector_gets_adams_denominator():
    gradients = torch.randn(50, 1, 1, 7, dtype=torch.float64)
    metric = learned([(7,)], False, iter(gradients).__next__, steps=50)
    torch.testing.assert_close(
        metric.solve(gradients[0]), gradients[0] / gradients.square().mean(0).sqrt()
    )


@pytest.mark.parametrize("shapes", [[(3, 4)], [(130, 140)], [(5,)], [(1, 3), (4,)]])
@pytest.mark.parametrize("is_held", [False, True])
def test_gradients_of_zero_leave_it_finite_and_positive(shapes, is_held):
    v = torch.randn(1, *shapes[0]) if len(shapes[0]) > 1 else torch.randn(1, 1, 5)
    v = (torch.randn(1, 1, 7) if shapes[1:] else v).double()
    solved = learned(shapes, is_held, lambda: 0 * v, steps=9).solve(v)
    assert solved.isfinite().all() and (solved * v).sum() > 0
