"""The ways in which people write a factorisation, and the answers that each must reach."""

import pytest
import torch
from sklearn.decomposition import NMF
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from support import factors, regression, solvers_of
from torch_lmmm import LMMM, Joint, L2Ball, NonNegative, Orthogonal, Simplex, Sphere, losses
from torch_lmmm.factorisation.products import Part

OWN = "factorisation"
PRODUCTS = {
    "matmul": lambda w, h: w @ h,
    "transposed": lambda w, h: (h.T @ w.T).T,
    "linear": lambda w, h: functional.linear(w, h.T),
    "einsum": lambda w, h: torch.einsum("ik,kj->ij", w, h),
    "broadcast": lambda w, h: (w[:, :, None] * h).sum(1),
    "rows": lambda w, h: w[torch.arange(len(w))] @ h,
    "checkpoint": lambda w, h: checkpoint(torch.mm, w, h, use_reentrant=False),
}


def svd_loss(data, rank, penalty=0.0):
    """A penalty on both factors shrinks each singular value by that much."""
    values = torch.linalg.svdvals(data)
    kept = (values[:rank] - penalty).clamp(min=0)
    return float(0.5 * (values.square().sum() - kept.square().sum()))


def few_steps(parameters, closure, steps=5, **options):
    result = LMMM(parameters, **options).minimize(closure, max_steps=steps)
    assert solvers_of(result)[0] == OWN
    assert all(record.jvps == 0 for record in result.history if record.solver == OWN)
    return result


@pytest.mark.slow
@pytest.mark.parametrize("product", PRODUCTS.values(), ids=PRODUCTS)
def test_any_form_of_the_product_reaches_the_truncated_svd(product, dtype):
    left, right, data = factors(dtype=dtype)
    result = few_steps([left, right], lambda: product(left, right) - data, 3)
    assert result.loss == pytest.approx(svd_loss(data, 4), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("flips", [(0, 1), (1, 0), (1, 1)])
def test_square_factors_and_their_biases_are_told_apart(flips):
    pair = [torch.randn(190, 190, requires_grad=True) for _ in flips]
    by_column, by_row, gain = (torch.ones(190, requires_grad=True) for _ in range(3))

    def closure():
        first, second = (x.T if flip else x for x, flip in zip(pair, flips, strict=True))
        return gain * (first @ second + by_row[:, None] + by_column)

    (optimizer := LMMM([*pair, gain, by_column, by_row])).minimize(closure, max_steps=1)
    parts = [Part(2), Part(0, 1 - flips[0], bias=4), Part(1, flips[1], bias=3)]
    assert list(optimizer._stepper.memory.factorisation.parts.values()) == parts


@pytest.mark.parametrize("as_rows", [False, True])
def test_a_penalty_shrinks_the_singular_values(as_rows):
    left, right, data = factors()
    extra = (lambda: (left * 2**0.5, right * 2**0.5)) if as_rows else tuple
    penalty = None if as_rows else 2
    result = few_steps([left, right], lambda: (left @ right - data, *extra()), l2_penalty=penalty)
    assert result.loss == pytest.approx(svd_loss(data, 4, 2), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("projection", [None, {"h": Sphere(dim=1), "b": L2Ball(99)}])
def test_a_bias_makes_it_principal_component_analysis(projection):
    left, right, data = factors(rank=4)
    data, bias = data + 5 * torch.rand(170), torch.zeros(170).double().requires_grad_()
    named = [("w", left), ("h", right), ("b", bias)]
    result = few_steps(named, lambda: torch.addmm(bias, left, right) - data, projection=projection)
    assert result.loss == pytest.approx(svd_loss(data - data.mean(0), 4), rel=1e-3)


def test_weights_by_row_and_column_have_a_closed_form_too():
    left, right, data = factors()
    weights = torch.randn(200, 1).double().exp() * torch.randn(170).double().exp()
    result = few_steps([left, right], lambda: weights * (left @ right - data))
    assert result.loss == pytest.approx(svd_loss(weights * data, 4), rel=1e-4)


GAPS = {
    "product": lambda w, h, x, mask: mask * (w @ h - x),
    "index": lambda w, h, x, mask: (w @ h - x)[mask],
    "checkpoint": lambda w, h, x, mask: checkpoint(lambda: (w @ h - x)[mask], use_reentrant=False),
    "where": lambda w, h, x, mask: torch.where(mask, w @ h - x, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("residual", GAPS.values(), ids=GAPS)
def test_it_fills_the_gaps_of_a_matrix_of_low_rank(residual):
    left, right, data = factors(noise=0)
    mask = torch.rand(data.shape) < 0.5
    mask[0] = False
    closure = lambda: residual(left, right, data, mask)  # noqa: E731
    few_steps([left, right], closure, 8, projection=NonNegative())
    assert (left @ right - data)[1:].norm() < 0.01 * data.norm()


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_a_list_of_ratings_with_embeddings_and_biases_predicts_unseen_ones(sparse):
    shapes = (300, 3), (200, 3), (300, 1), (200, 1)
    tables = nn.ModuleList(nn.Embedding(*shape, sparse=sparse) for shape in shapes)
    users, items = (torch.multinomial(torch.randn(n).exp(), 22_000, True) for n in (300, 200))
    mean = nn.Parameter(torch.tensor(3.5))

    def predict(part):
        u, v, a, b = (
            table(ids[part]) for table, ids in zip(tables, 2 * [users, items], strict=True)
        )
        return (u * v).sum(1) + (a + b)[:, 0] + mean

    ratings = predict(...).detach() + 0.1 * torch.randn(22_000)
    for parameter in (parameters := [*tables.parameters(), mean]):
        nn.init.normal_(parameter, std=0.1)
    known, unseen = slice(20_000), slice(20_000, None)
    few_steps(parameters, lambda: predict(known) - ratings[known], 8, l2_penalty=0.1)
    assert (predict(unseen) - ratings[unseen]).abs().median() < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["frobenius", "kullback-leibler"])
def test_a_few_steps_match_hundreds_of_scikit_learns(loss):
    left, right, data = factors(dtype=torch.float32)
    is_poisson, counts = loss != "frobenius", torch.poisson(10 * data)
    peer = NMF(4, init="custom", solver="mu" if is_poisson else "cd", beta_loss=loss, tol=0)
    peer.fit_transform(
        counts.numpy(), W=left.detach().numpy().copy(), H=right.detach().numpy().copy()
    )
    misfit = losses.poisson if is_poisson else torch.sub
    closure = lambda: misfit(left @ right, counts)  # noqa: E731
    result = few_steps([left, right], closure, 6, projection=NonNegative())
    assert result.loss < 1.001 * 0.5 * peer.reconstruction_err_**2


@pytest.mark.slow
def test_a_topic_model_keeps_clear_of_the_logarithms_pole():
    left, right, data = factors()
    counts = torch.poisson(5 * data)
    right.data /= right.sum(1, keepdim=True)

    def loss(**options):
        pair = [
            ("w", left.detach().clone().requires_grad_()),
            ("h", right.detach().clone().requires_grad_()),
        ]
        result = LMMM(pair, **options).minimize(
            lambda: losses.poisson(pair[0][1] @ pair[1][1], counts), max_steps=8
        )
        assert solvers_of(result)[0] == OWN
        return result.loss

    # The simplex only fixes each component's scale.
    topics = loss(projection={"w": NonNegative(), "h": Simplex(dim=1)})
    assert topics == pytest.approx(loss(projection=NonNegative()), rel=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [losses.huber, losses.soft_l1, losses.cauchy])
def test_a_robust_loss_sees_through_outliers(loss):
    left, right, truth = factors(noise=0)
    data = truth + 10 * (torch.rand_like(truth) < 0.03)
    few_steps([left, right], lambda: loss(left @ right - data, 0.05), 8, projection=NonNegative())
    assert (left @ right - truth).abs().median() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(400, 60), (60, 30)])
@pytest.mark.parametrize(
    "atoms", [Sphere(dim=0), L2Ball(1, dim=0), Orthogonal(), Sphere()], ids=repr
)
@pytest.mark.parametrize("start", [torch.randn, torch.zeros])
def test_a_set_that_only_fixes_the_scale_costs_nothing(atoms, shape, start):
    rows, columns = shape
    data = torch.randn(rows, 5) * torch.logspace(0, -1, 5) @ torch.randn(5, columns)
    data = data.double() + 0.01 * torch.randn(shape)
    left = (torch.randn(rows, 5).double() / 20).requires_grad_()
    right = start(5, columns).double().requires_grad_()
    pair = [("atoms", left), ("codes", right)]
    result = few_steps(pair, lambda: left @ right - data, projection={"atoms": atoms})
    assert result.loss == pytest.approx(svd_loss(data, 5), rel=1e-3)


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_factors_end_balanced_from_a_start_of_the_wrong_size(size):
    left, right, data = factors()
    left.data *= size
    right.data *= size
    few_steps([left, right], lambda: left @ right - data, projection=NonNegative())
    assert (left.norm(dim=0) / right.norm(dim=1)).log().abs().max() < 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_random_start_does_not_collapse_where_most_data_are_negative(seed):
    torch.manual_seed(seed)
    left, right, data = factors(rank=2, noise=0)
    data[:, 12:] = 0
    data = 5 * data - 0.2
    result = few_steps([left, right], lambda: left @ right - data, projection=NonNegative())
    # No product is negative, and one of rank 2 can all but fit the positive entries.
    least, at_zero = (0.5 * x.square().sum() for x in (data.clamp(max=0), data))
    assert result.loss - least < 0.1 * (at_zero - least)


def test_a_closure_may_refuse_a_trial_outside_its_domain():
    left, right, data = factors(noise=0)

    def closure():
        if ((product := left @ right) <= 0).any():
            raise ValueError("The rate must be positive.")
        return product.log() - (data + 0.1).log()

    start = 0.5 * closure().square().sum()
    assert few_steps([left, right], closure, projection=NonNegative()).loss < 0.01 * start


def test_a_closure_may_refuse_the_point_at_which_it_is_examined():
    left, right, data = factors()
    left.data.zero_()

    def closure():
        assert (left @ right).min() > -1e-3  # So heavily damped a step stays within that.
        return left @ right - data

    first = LMMM([left, right], initial_damping_factor=1e6).minimize(closure, max_steps=1)
    assert first.history[0].accepted


def test_a_projection_function_may_give_nan_far_away():
    left, right, data = factors(60, 50, noise=0)
    sets = {"w": lambda w: w.relu() / w.relu().norm(dim=0), "h": NonNegative()}
    pair, data = [("w", left), ("h", right)], 0.01 * data
    result = few_steps(pair, lambda: left @ right - data, projection=sets)
    assert result.loss < 1e-3 * data.square().sum()


def networks():
    model, x, y = regression(190, 4, 190, samples=30)
    first, second = model[0].weight, model[2].weight
    both = [first, second]
    return {
        "two layers": (both, lambda: model(x) - y),
        "linear layers": (both, lambda: x @ first.T @ second.T - y),
        "relu by einsum": (both, lambda: torch.einsum("ni,ki->nk", x, first).relu() @ second.T - y),
        "softplus": (both, lambda: functional.softplus(second) @ first - 1),
    }


@pytest.mark.slow
@pytest.mark.parametrize("is_zero", [False, True])
@pytest.mark.parametrize("name", list(networks()))
def test_two_matrices_that_are_no_factors_get_lm_steps(name, is_zero):
    parameters, closure = networks()[name]
    parameters[1].data *= 1 - is_zero
    assert OWN not in solvers_of(LMMM(parameters).minimize(closure, max_steps=3))


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (50, {}),
        (200, {"solver": "cg"}),
        (200, {"minibatches": True}),
        (200, {"projection": Joint(L2Ball(9))}),
    ],
)
def test_small_products_and_other_wishes_get_lm_steps(size, options):
    left, right, data = factors(size, size)
    result = LMMM([left, right], **options).minimize(lambda: left @ right - data, max_steps=2)
    assert OWN not in solvers_of(result)
