"""`l1_penalty` gives the minimum and its exact zeros, in every kind of step."""

import copy
import io

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import decomposition, linear_model

from support import batches, descend, double, factors, flat, leaf, regression, solvers_of, train
from torch_lmmm import (
    LMMM,
    Box,
    GroupLasso,
    Intersection,
    Joint,
    L1Ball,
    L2Ball,
    Monotone,
    NonNegative,
    Simplex,
    Sphere,
    losses,
)
from torch_lmmm.projections.sparsity import Lasso

TIGHT = {"fit_intercept": False, "tol": 1e-13, "max_iter": 10**5}


def linear(rows, columns):
    matrix = torch.randn(rows, columns).double()
    y = matrix[:, :4] @ double(3, -2, 1, -1) + 0.3 * torch.randn(rows)
    return matrix, y, torch.ones(columns, dtype=torch.float64, requires_grad=True)


def assert_same_with_its_zeros(found, expected, tolerance=1e-6):
    found, expected = found.detach().numpy(), np.reshape(expected, found.shape)
    assert found == pytest.approx(expected, abs=tolerance)
    assert (found == 0).tolist() == (expected == 0).tolist()
    assert 0 < (found == 0).sum() < found.size


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "l2", "is_positive"),
    [((20, 50), 0, False), ((40, 12), 3, False), ((20, 50), 1, True)],
)
def test_a_lasso_and_an_elastic_net_are_scikit_learns(shape, l2, is_positive):
    matrix, y, x = linear(*shape)
    projection = NonNegative() if is_positive else None
    optimizer = LMMM([x], l1_penalty=4, l2_penalty=l2, projection=projection)
    result = optimizer.minimize(lambda: matrix @ x - y)
    peer = linear_model.ElasticNet(
        (4 + l2) / len(y), l1_ratio=4 / (4 + l2), positive=is_positive, **TIGHT
    )
    assert_same_with_its_zeros(x, peer.fit(matrix, y).coef_)
    loss = 0.5 * (matrix @ x - y).square().sum() + 4 * x.abs().sum() + 0.5 * l2 * x.dot(x)
    assert result.success and result.loss == pytest.approx(loss.item())
    assert result.history[-1].loss == pytest.approx(result.loss)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["paper", "pg", "apg", "blocks", "tol", "steps"])
def test_each_way_to_call_reaches_that_lasso(way):
    matrix, y, x = linear(30, 8)
    make = LMMM.paper if way == "paper" else LMMM
    optimizer = make([x], l1_penalty=6, **({"solver": way} if "pg" in way else {}))
    parts = zip(matrix.chunk(2), y.chunk(2), strict=True)
    blocks = [lambda a=a, b=b: a @ x - b for a, b in parts]
    if way == "steps":
        for _ in range(30):
            optimizer.step(lambda: matrix @ x - y)
    else:
        closure = blocks if way == "blocks" else lambda: matrix @ x - y
        assert optimizer.minimize(closure, tol=1e-6 if way == "tol" else None).success
    assert_same_with_its_zeros(x, linear_model.Lasso(6 / 30, **TIGHT).fit(matrix, y).coef_)


@pytest.mark.slow
def test_a_logistic_lasso_is_scikit_learns():
    matrix, y, x = linear(100, 15)
    labels = torch.bernoulli(y.sigmoid())
    optimizer = LMMM([x], l1_penalty=3)
    assert optimizer.minimize(lambda: losses.binary_cross_entropy(matrix @ x, labels)).success
    peer = linear_model.LogisticRegression(
        C=1 / 3, l1_ratio=1, solver="saga", random_state=0, **TIGHT
    )
    assert_same_with_its_zeros(x, peer.fit(matrix, labels).coef_)


@pytest.mark.slow
def test_a_group_lasso_is_scikit_learns_multi_task_lasso():
    x, model = torch.randn(30, 10).double(), torch.nn.Linear(10, 3).double()
    y = x[:, :3] @ torch.randn(3, 3).double() + 0.3 * torch.randn(30, 3) + 2
    optimizer = LMMM(model.named_parameters(), l1_penalty={"weight": GroupLasso(5, dim=0)})
    assert optimizer.minimize(lambda: model(x) - y).success
    peer = linear_model.MultiTaskLasso(5 / 30, **TIGHT | {"fit_intercept": True}).fit(x, y)
    assert_same_with_its_zeros(model.weight, peer.coef_)


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "units"), [(100, (1, 1, 1)), (0, (1e-2, 1, 1e3))])
def test_raw_features_need_no_preparation(offset, units):
    x, model = torch.randn(100, 3).double(), torch.nn.Linear(3, 1).double()
    y, x = 2 * x[:, 1] + 0.1 * torch.randn(100), (x + offset) * double(*units)
    optimizer = LMMM(model.named_parameters(), l1_penalty={"weight": 5})
    assert optimizer.minimize(lambda: model(x)[:, 0] - y).success
    assert_same_with_its_zeros(model.weight, linear_model.LassoLars(0.05).fit(x, y).coef_)


@pytest.mark.slow
@pytest.mark.parametrize(("weight", "answer"), [(1, 0.7), (0, 0)])
def test_a_trained_tensor_or_one_without_a_slope_shrinks_from_its_gradient(weight, answer):
    w = torch.ones(10, requires_grad=True)
    optimizer = LMMM([w], l1_penalty=0.3)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
    for _ in range(500):
        w.grad = weight * (w.detach() - 1)
        optimizer.step()
        scheduler.step()
    assert w.tolist() == pytest.approx([answer] * 10, rel=0.02)


def test_a_penalty_above_every_slope_makes_all_zero():
    matrix, y, x = linear(10, 4)
    result = LMMM([x], l1_penalty=1.01 * (y @ matrix).abs().max()).minimize(lambda: matrix @ x - y)
    assert result.success and not x.any()


def test_an_exact_fit_is_not_taken_for_the_minimum():
    x = leaf(3, 0.5)
    assert LMMM([x], l1_penalty=1).minimize(lambda: x - double(3, 0.5)).success
    assert x.tolist() == [pytest.approx(2), 0]


JOINT_MAPS = [
    (0.7, Box(-0.5, 2)),
    (0.7, Box(0.2, 2)),
    (0.7, L2Ball(1, dim=1)),
    (0.7, L1Ball(1.5)),
    (0.7, Monotone(dim=1)),
    (0.7, Intersection(NonNegative(), L2Ball(1))),
    (GroupLasso(1.5, dim=1), NonNegative()),
    (GroupLasso(1.5, dim=0), L2Ball(1, dim=0)),
    (GroupLasso(1.5, dim=0), L2Ball(1)),
]


@pytest.mark.parametrize(("penalty", "own"), JOINT_MAPS, ids=repr)
@given(seed=st.integers(0, 10**6))
def test_no_feasible_point_is_below_the_joint_proximal_map(penalty, own, seed):
    torch.manual_seed(seed)
    target = 2 * torch.randn(3, 4).double()

    def value(x):
        lengths = x.norm(dim=penalty.dim) if isinstance(penalty, GroupLasso) else x.abs()
        return 0.5 * (x - target).square().sum() + getattr(penalty, "c", penalty) * lengths.sum()

    found = Lasso.of(penalty, target, own, "x").proximal(target, 1.0, own)
    torch.testing.assert_close(own(found), found)
    for size in (1, 0.1, 1e-3) * 3:
        assert value(found) <= value(own(found + size * torch.randn(3, 4))) + 1e-12


@pytest.mark.slow
def test_a_lasso_in_a_ball_is_slsqps():
    matrix, y, x = linear(20, 6)
    assert LMMM([x], l1_penalty=5, projection=L2Ball(2)).minimize(lambda: matrix @ x - y).success
    signed = torch.cat([matrix, -matrix], 1).numpy()
    peer = scipy.optimize.minimize(
        lambda z: (0.5 * np.sum((signed @ z - y.numpy()) ** 2) + 5 * z.sum()) / 100,
        np.zeros(12),
        bounds=[(0, None)] * 12,
        constraints={"type": "ineq", "fun": lambda z: 4 - np.sum((z[:6] - z[6:]) ** 2)},
        tol=1e-14,
    )
    assert x.tolist() == pytest.approx(peer.x[:6] - peer.x[6:], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("with_residual", [False, True])
@pytest.mark.parametrize("is_group", [False, True])
def test_stochastic_steps_come_close_to_the_minimum_and_its_zeros(with_residual, is_group):
    x, model = torch.randn(2000, 12), torch.nn.Linear(12, 2, bias=False)
    y = x[:, :3] @ torch.tensor([[1.0, -1], [-0.8, 0.7], [0.9, 1]]) + 0.1 * torch.randn(2000, 2)
    penalty = GroupLasso(20, dim=0) if is_group else 20
    optimizer = LMMM(model.parameters(), l1_penalty=penalty, solver="stochastic")
    for step, batch in enumerate(batches(x, y, 100, 300)):
        optimizer.param_groups[0]["lr"] = 1 - step / 300
        if with_residual:
            train(model, optimizer, [batch])
        else:
            descend(model, optimizer, [batch], lambda a, b: 0.5 * (a - b).square().sum())
    peer = (linear_model.MultiTaskLasso if is_group else linear_model.Lasso)(0.2, **TIGHT)
    assert_same_with_its_zeros(model.weight, peer.fit(x.double(), y.double()).coef_, 0.02)


def test_a_tested_step_reports_the_penalty():
    model, x, y = regression(3, 6, 2)
    optimizer = LMMM(model.parameters(), l1_penalty=0.5, solver="stochastic")

    def loss():
        return (0.5 * (model(x) - y).square().sum() + 0.5 * flat(model.parameters()).norm(1)).item()

    assert loss() == pytest.approx(optimizer.step(lambda: model(x) - y).item())
    assert optimizer.last_step.accepted and optimizer.last_step.loss == pytest.approx(loss())


@pytest.mark.slow
def test_sparse_nmf_reaches_scikit_learns_objective():
    random = np.random.default_rng(0)
    w, h = (
        random.random(shape) * (random.random(shape) < share)
        for shape, share in [((300, 6), 0.3), ((6, 150), 0.4)]
    )
    data = w @ h + 0.05 * random.random((300, 150))
    w, h = 0.3 * random.random((300, 6)), 0.3 * random.random((6, 150))
    settings = {"alpha_W": 0.5 / 150, "alpha_H": 0.5 / 300, "max_iter": 500, "tol": 1e-6}
    peer = decomposition.NMF(6, init="custom", l1_ratio=1, **settings)
    codes, parts = peer.fit_transform(data, W=w.copy(), H=h.copy()), peer.components_
    best = 0.5 * np.sum((codes @ parts - data) ** 2) + 0.5 * (codes.sum() + parts.sum())
    w, h, data = (torch.tensor(part, requires_grad=part is not data) for part in (w, h, data))
    optimizer = LMMM([w, h], projection=NonNegative(), l1_penalty=0.5)
    result = optimizer.minimize(lambda: w @ h - data, max_steps=8)
    loss = 0.5 * (w @ h - data).square().sum() + 0.5 * (w.sum() + h.sum())
    assert set(solvers_of(result)) == {"factorisation"}
    assert result.loss == pytest.approx(loss.item()) and result.loss <= 1.0001 * best
    assert (w == 0).double().mean().item() == pytest.approx((codes == 0).mean(), abs=0.01)
    with pytest.warns(UserWarning, match="Pass l1_penalty"):
        losses.from_loss(0.5 * w)


@pytest.mark.slow
def test_a_small_sparse_factorisation_converges_although_j_is_singular():
    w, h, data = factors(12, 4, rank=2)
    optimizer = LMMM([w, h], projection=NonNegative(), l1_penalty=0.05)
    assert optimizer.minimize(lambda: w @ h - data).success
    (0.5 * (w @ h - data).square().sum()).backward()
    for factor in w, h:
        assert torch.minimum(factor, factor.grad + 0.05).abs().max() < 1e-6


@pytest.mark.slow
def test_codes_on_unit_atoms_are_the_lasso_of_their_atoms():
    codes, atoms, data = factors()
    groups = [
        {"params": [codes], "l1_penalty": 0.3},
        {"params": [atoms], "projection": L2Ball(1, dim=1)},
    ]
    result = LMMM(groups).minimize(lambda: codes @ atoms - data, max_steps=15)
    best = decomposition.sparse_encode(
        data.numpy(), atoms.detach().numpy(), algorithm="lasso_cd", alpha=0.3, max_iter=10**4
    )
    least = 0.5 * (torch.tensor(best) @ atoms - data).square().sum() + 0.3 * np.abs(best).sum()
    assert solvers_of(result)[0] == "factorisation" and (codes == 0).any()
    assert result.loss == pytest.approx(least.item(), rel=1e-4)


@pytest.mark.parametrize("solver", ["stochastic", "apg"])
def test_a_checkpoint_keeps_the_penalties_and_resumes_to_the_last_bit(solver):
    model, x, y = regression(3, 6, 2)
    penalty = {"0.weight": GroupLasso(0.5, dim=(0,)), "2.*": 0.2}
    optimizer = LMMM(model.named_parameters(), l1_penalty=penalty, solver=solver)
    train(model, optimizer, [(x, y)] * 2)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    twin = copy.deepcopy(model)
    resumed = LMMM(twin.named_parameters())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert resumed.param_groups[0]["l1_penalty"] == penalty
    train(model, optimizer, [(x, y)] * 2), train(twin, resumed, [(x, y)] * 2)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"l1_penalty": -1}, "l1_penalty.*at least 0"),
        ({"l1_penalty": {"y": 1}}, "l1_penalty"),
        ({"l2_penalty": GroupLasso(1, dim=0)}, "l2_penalty"),
        ({"l1_penalty": GroupLasso(1, dim=2)}, "Change dim"),
        ({"l1_penalty": GroupLasso(1, dim=0), "projection": Box(-1, 1)}, "no exact"),
        ({"l1_penalty": GroupLasso(1, dim=0), "projection": L2Ball(1, dim=1)}, "no exact"),
        *[
            ({"l1_penalty": 1, "projection": own}, "no exact")
            for own in (Simplex(), Sphere(), Joint(L2Ball(1)), torch.relu)
        ],
    ],
)
def test_what_cannot_be_done_exactly_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        LMMM([("x", torch.ones(2, 3, requires_grad=True))], **options)


def test_other_solvers_and_error_bars_are_refused():
    x = leaf(1, 2)
    with pytest.raises(ValueError, match="solver='direct' cannot take this l1_penalty"):
        LMMM([x], l1_penalty=1, solver="direct").minimize(lambda: x - 3)
    with pytest.raises(ValueError, match="covariance.*l1_penalty"):
        LMMM([x], l1_penalty=1).covariance(lambda: x - 3)
    assert x.tolist() == [1, 2]
