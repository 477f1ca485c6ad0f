"""Every iterate is feasible: each set under each solver, at sizes that reach each kind of step."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_lmmm as lmmm
from torch_lmmm import LMMM
from torch_lmmm.projections.base import ConvexSet


def excess(values, limit):
    return (values - limit).clamp(min=0)


def norms(x, order, dim):
    return torch.linalg.vector_norm(x, order, dim)


def sets(side):
    """For square matrices: each set, and how far a matrix is outside it."""
    a = torch.linspace(-1, 2, side**2).double().sin() / side
    singular = torch.linalg.svdvals
    return {
        "NonNegative": (lmmm.NonNegative(), lambda x: excess(-x, 0)),
        "Box": (lmmm.Box(-0.1, 0.2), lambda x: excess(x, 0.2) + excess(-x, 0.1)),
        "L1Ball": (lmmm.L1Ball(1, dim=1), lambda x: excess(norms(x, 1, 1), 1)),
        "L2Ball": (lmmm.L2Ball(0.3, dim=0), lambda x: excess(norms(x, 2, 0), 0.3)),
        "Simplex": (lmmm.Simplex(dim=1), lambda x: (x.sum(1) - 1).abs() + excess(-x, 0)),
        "Monotone": (lmmm.Monotone(), lambda x: excess(-x.diff(), 0)),
        "SpectralBall": (lmmm.SpectralBall(0.5), lambda x: excess(singular(x), 0.5)),
        "NuclearBall": (lmmm.NuclearBall(1), lambda x: excess(singular(x).sum(), 1)),
        "PSD": (lmmm.PSD(), lambda x: excess(-torch.linalg.eigvalsh(x), 0) + (x - x.T).abs()),
        "Sphere": (lmmm.Sphere(dim=1), lambda x: norms(x, 2, 1) - 1),
        "Orthogonal": (lmmm.Orthogonal(), lambda x: singular(x) - 1),
        "Affine": (lmmm.Affine(a[None], [1.0]), lambda x: a @ x.flatten() - 1),
        "Halfspace": (lmmm.Halfspace(a, -1), lambda x: excess(a @ x.flatten(), -1)),
        "Polyhedron": (
            lmmm.Polyhedron(a[None], 1, 2),
            lambda x: excess(abs(a @ x.flatten() - 1.5), 0.5),
        ),
        "Intersection": (
            lmmm.Intersection(lmmm.NonNegative(), lmmm.L2Ball(1)),
            lambda x: excess(-x, 0) + excess(x.norm(), 1),
        ),
        "Joint": (lmmm.Joint(lmmm.Sphere()), lambda x: x.norm() - 1),
        "function": (torch.triu, lambda x: x.tril(-1)),
    }


def fit(x):
    data, target = torch.randn(2, 3 * len(x), len(x)).double()
    return [], lambda _: (data @ x).tanh() - target


def product(x):
    target = torch.randn(2**15 // len(x) + 1, len(x)).double()
    other = torch.randn_like(target, requires_grad=True)
    return [other], lambda _: other @ x - target


def batches(x):
    data, target = torch.randn(2, 9, 20, len(x)).double()
    head = torch.randn_like(x, requires_grad=True)
    return [head], lambda step: (data[step] @ x).tanh() @ head - target[step]


class Wild:
    def solve(self, subproblem):
        return subproblem.point - subproblem.gradient / (10 + subproblem.damping)


# The problem, its side, the options, and the solvers that it is there to reach.
PATHS = {
    "dense": (fit, 3, {}, {"direct", "active-set", "apg", "projected-cg"}),
    "preconditioned": (product, 17, {"minibatches": True}, {"cg", "projected-cg"}),
    "factorisation": (product, 17, {}, {"factorisation"}),
    "apg": (fit, 5, {"solver": "apg"}, {"apg"}),
    "pg": (fit, 3, {"solver": "pg"}, {"pg"}),
    "custom": (fit, 3, {"solver": Wild()}, {"custom"}),
    "stochastic": (batches, 6, {"solver": "stochastic"}, {"stochastic"}),
    "scaled by lr": (batches, 6, {"solver": "apg", "lr": 1.7}, {"apg"}),
    "paper": (fit, 3, None, {"apg"}),
}


def test_no_public_set_is_left_out():
    classes = [value for value in vars(lmmm).values() if isinstance(value, type)]
    assert {kind.__name__ for kind in classes if issubclass(kind, ConvexSet)} < set(sets(3))


@pytest.mark.slow
@pytest.mark.parametrize("name", sets(3))
@pytest.mark.parametrize("path", PATHS)
@settings(max_examples=2)
@given(seed=st.integers(0, 99))
def test_every_iterate_is_in_its_set(name, path, seed):
    torch.manual_seed(seed)
    make, side, options, solvers = PATHS[path]
    x, (projection, outside) = torch.randn(side, side).double().requires_grad_(), sets(side)[name]
    others, closure = make(x)
    groups = [{"params": [x], "projection": projection}, {"params": others}][: 1 + len(others)]
    optimizer = LMMM.paper(groups) if options is None else LMMM(groups, **options)
    used = set()
    for step in range(3):
        if path == "preconditioned":  # On new samples, a loop would take stochastic steps.
            optimizer.minimize(lambda step=step: closure(step), max_steps=1)
        else:
            optimizer.step(lambda step=step: closure(step))
        used |= {optimizer.last_step.solver} if optimizer.last_step.accepted else set()
        assert outside(x.detach()).abs().max() < 1e-9
    assert used & solvers


@pytest.mark.slow
def test_a_long_run_on_a_large_product_stays_orthogonal():
    data, left, right = torch.randn(600, 64), torch.randn(600, 16), torch.randn(16, 64)
    groups = [{"params": [left.requires_grad_()]}]
    optimizer = LMMM(
        [*groups, {"params": [right.requires_grad_()], "projection": lmmm.Orthogonal()}]
    )
    used = set()
    for _ in range(25):
        optimizer.step(lambda: left @ right - data)
        used.add(optimizer.last_step.solver)
        assert (right @ right.T - torch.eye(16)).abs().max() < 1e-5
    assert used == {"stochastic", "factorisation", "projected-cg"}
