import decimal
import math

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer, load_digits, load_iris

from support import double, leaf, network
from torch_lmmm import LMMM, NonNegative, losses

ROBUST = [
    (losses.huber, lambda r, c: F.huber_loss(r, 0 * r, delta=c, reduction="none")),
    (losses.soft_l1, lambda r, c: r**2 / (1 + (1 + (r / c) ** 2).sqrt())),
    (losses.cauchy, lambda r, c: 0.5 * c**2 * (r / c).square().log1p()),
]


@pytest.mark.parametrize(("residual", "objective"), ROBUST)
def test_values_and_derivatives_at_every_size(residual, objective, dtype):
    sizes = torch.logspace(-12, 12, 97, dtype=dtype)
    r = torch.cat([sizes, -sizes]).requires_grad_()
    found, wanted = 0.5 * residual(r, 0.7) ** 2, objective(r.double(), 0.7)
    tolerance = 200 * torch.finfo(dtype).eps
    torch.testing.assert_close(found.double(), wanted, rtol=tolerance, atol=0)
    slopes = [torch.autograd.grad(value.sum(), r)[0] for value in (found, wanted)]
    torch.testing.assert_close(*slopes, rtol=tolerance**0.7, atol=0)


@pytest.mark.parametrize("residual", [losses.huber, losses.soft_l1, losses.cauchy])
def test_a_robust_fit_equals_scipys_and_may_start_at_zero_residuals(residual):
    zero = leaf(0)
    assert torch.autograd.grad(residual(zero, 2), zero)[0].item() == 1
    t = torch.linspace(0, 1, 30, dtype=torch.float64)
    y = 2 * t + 0.05 * torch.randn_like(t) + 5 * (torch.arange(30) % 7 == 3)
    y[0], p = 0, leaf(1, 0)
    assert LMMM([p]).minimize(lambda: residual(p[0] * t + p[1] - y, 0.1)).success
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    reference = scipy.optimize.least_squares(
        lambda q: (q[0] * t + q[1] - y).numpy(),
        [1, 0],
        loss=residual.__name__,
        f_scale=0.1,
        **tight,
    )
    assert p.tolist() == pytest.approx(reference.x, rel=1e-5)
    with pytest.raises(ValueError, match="above 0, got -1"):
        residual(p, -1)


@pytest.mark.parametrize("size", [0, 1, 30, 1000])
@pytest.mark.parametrize("shape", [(6, 4), (3, 4, 5), (4,)])
def test_cross_entropy_equals_torchs(size, shape, dtype):
    logits = (size * torch.randn(shape, dtype=dtype)).requires_grad_()
    target = torch.randint(4, shape[:1] + shape[2:] if len(shape) > 1 else ())
    found = 0.5 * losses.cross_entropy(logits, target).square().sum()
    wanted = F.cross_entropy(logits, target, reduction="sum")
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-6)
    slopes = [torch.autograd.grad(value, logits)[0] for value in (found, wanted)]
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-3)


def test_cross_entropy_with_a_masked_class_and_with_bad_targets():
    logits = leaf([1, -math.inf, 0])
    value = 0.5 * losses.cross_entropy(logits, torch.tensor([0])).square().sum()
    assert value.item() == pytest.approx(math.log1p(math.exp(-1)))
    assert torch.autograd.grad(value, logits)[0].isfinite().all()
    with pytest.raises(ValueError, match="class 3.*0 to 2"):
        losses.cross_entropy(logits, torch.tensor([3]))
    with pytest.raises(ValueError, match="integer class indices"):
        losses.cross_entropy(logits, torch.ones(1))


@pytest.mark.slow
def test_cross_entropy_trains_a_classifier_of_real_digits():
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    train, test = torch.randperm(len(images)).split(1200)
    images, model = images.float() / 16, network(64, 32, 10, dtype=torch.float32)
    result = LMMM(model.parameters()).minimize(
        lambda: losses.cross_entropy(model(images[train]), labels[train]), max_steps=20
    )
    assert result.loss / len(train) < 0.01
    assert (model(images[test]).argmax(1) == labels[test]).float().mean() > 0.95


def assert_same_objective(residual, wanted, inputs):
    found = 0.5 * residual.square().sum()
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-6)
    slopes = [torch.autograd.grad(value, inputs)[0] for value in (found, wanted)]
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("size", [0, 1, 30])
@pytest.mark.parametrize("shape", [(8, 4), (3, 4, 5)])
@pytest.mark.parametrize("kind", ["indices", "ignored", "ignored class", "soft", "one-hot"])
@pytest.mark.parametrize("smoothing", [0, 0.1])
@pytest.mark.parametrize("weighted", [False, True])
def test_cross_entropy_takes_torchs_arguments(size, shape, kind, smoothing, weighted, dtype):
    logits = (size * torch.randn(shape, dtype=dtype)).requires_grad_()
    target = torch.randint(4, shape[:1] + shape[2:])
    options = {"label_smoothing": smoothing}
    if weighted:
        options["weight"] = torch.tensor([0.5, 0, 2, 1], dtype=dtype)
    if kind == "ignored":
        target[0] = -100
    elif kind == "ignored class":
        options["ignore_index"] = 2
    elif kind == "soft":
        target = torch.randn(shape, dtype=dtype).softmax(1)
    elif kind == "one-hot":
        target = F.one_hot(target, 4).movedim(-1, 1).to(dtype)
    wanted = F.cross_entropy(logits, target, reduction="sum", **options)
    assert_same_objective(losses.cross_entropy(logits, target, **options), wanted, logits)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"label_smoothing": 0.1}, {"weight": double(1, 3, 0.5)}, {"ignore_index": 0}]
)
def test_a_softmax_regression_ends_where_torchs_gradient_vanishes(options):
    x, labels = map(torch.tensor, load_iris(return_X_y=True))
    model = torch.nn.Linear(4, 3).double()
    result = LMMM(model.parameters()).minimize(
        lambda: (losses.cross_entropy(model(x), labels, **options), model.weight, model.bias)
    )
    loss = F.cross_entropy(model(x), labels, reduction="sum", **options)
    (loss + 0.5 * model.weight.square().sum() + 0.5 * model.bias.square().sum()).backward()
    assert result.success
    assert model.weight.grad.abs().max() < 1e-4


@pytest.mark.parametrize("size", [0, 1, 1000])
@pytest.mark.parametrize("soft", [False, True])
def test_binary_cross_entropy_equals_torchs(size, soft, dtype):
    logits, target = (size * torch.randn(5, 6, dtype=dtype)).requires_grad_(), torch.rand(5, 6)
    target = (target.where(target > 0.2, 0) if soft else target.round()).to(dtype)
    wanted = F.binary_cross_entropy_with_logits(logits, target, reduction="sum")
    assert_same_objective(losses.binary_cross_entropy(logits, target), wanted, logits)


@pytest.mark.slow
@pytest.mark.parametrize("soft", [False, True])
def test_a_logistic_regression_equals_statsmodels(soft):
    x, y = load_breast_cancer(return_X_y=True)
    x, y = sm.add_constant(x[:, :4]), 0.1 + 0.7 * y if soft else y
    expected, p = sm.GLM(y, x, sm.families.Binomial()).fit(tol=1e-14).params, leaf(*[0] * 5)
    x, y = torch.tensor(x), torch.tensor(y)
    assert LMMM([p]).minimize(lambda: losses.binary_cross_entropy(x @ p, y)).success
    assert p.tolist() == pytest.approx(expected, rel=1e-5)


def test_poisson_residuals_are_exact_at_every_misfit(dtype):
    gaps = torch.logspace(-7, 0, 29, dtype=dtype)
    rate = (7 * torch.cat([1 + 50 * gaps, 1 - 0.99 * gaps, gaps[-1:]])).requires_grad_()
    found = losses.poisson(rate, torch.full_like(rate, 7))
    with decimal.localcontext(prec=60):
        rates = map(decimal.Decimal, rate.tolist())
        wanted = [(2 * (m - 7 + 7 * (7 / m).ln())).sqrt().copy_sign(m - 7) for m in rates]
    eps = torch.finfo(dtype).eps
    assert found.tolist() == pytest.approx([*map(float, wanted)], rel=300 * eps, abs=5 * eps)
    assert torch.autograd.grad(found[-1], rate)[0][-1].item() == pytest.approx(7**-0.5)


def test_a_poisson_regression_equals_statsmodels():
    data = sm.datasets.randhie.load()
    x, y = sm.add_constant(data.exog.to_numpy()[::40, :4]), data.endog.to_numpy()[::40]
    expected, p = sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-14), leaf(*[0] * 5)
    x, y = torch.tensor(x), torch.tensor(y)
    result = LMMM([p]).minimize(lambda: losses.poisson((x @ p).exp(), y))
    assert result.success and (y == 0).any()
    assert 2 * result.loss == pytest.approx(expected.deviance)
    assert p.tolist() == pytest.approx(expected.params, rel=1e-5)


def test_a_poisson_rate_may_end_on_zero():
    rate, counts = leaf(1, 1), torch.tensor([[0, 3], [0, 4]])
    optimizer = LMMM([rate], projection=NonNegative())
    assert optimizer.minimize(lambda: losses.poisson(rate.expand(2, 2), counts)).success
    assert rate.tolist() == pytest.approx([0, 3.5])


@pytest.mark.slow
@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_a_quantile_regression_equals_statsmodels(q):
    data = sm.datasets.engel.load().data
    x, y = sm.add_constant(data["income"].to_numpy()), data["foodexp"].to_numpy()
    expected, p = sm.QuantReg(y, x).fit(q).params, leaf(0, 0)
    x, y = torch.tensor(x), torch.tensor(y)
    assert LMMM([p]).minimize(lambda: losses.quantile(x @ p - y, q, 0.1)).success
    np.testing.assert_allclose(p.detach(), expected, rtol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda z: losses.quantile(z, 1, 0.1), "q must.*below 1, got 1"),
        (lambda z: losses.poisson(z, z - 3), "counts holds -2"),
        (lambda z: losses.poisson(z, z[0]), r"counts has shape \(2,\)"),
        (lambda z: losses.binary_cross_entropy(z, 2 * z), "target holds 2.*between 0 and 1"),
        (lambda z: losses.cross_entropy(z, z, torch.ones(3)), r"weight must have shape \(2,\)"),
        (lambda z: losses.cross_entropy(z, z, label_smoothing=2), "label_smoothing.*got 2"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(1, 2))


@pytest.mark.parametrize("is_soft", [False, True])
@pytest.mark.parametrize("given", [["weight"], ["pos_weight"], ["weight", "pos_weight"]])
def test_weighted_binary_cross_entropy_equals_torchs(is_soft, given, dtype):
    logits, target = (5 * torch.randn(6, 3, dtype=dtype)).requires_grad_(), torch.rand(6, 3)
    target = (target if is_soft else target.round()).to(dtype)
    weights = {"weight": torch.arange(6.0)[:, None], "pos_weight": torch.tensor([3, 0.5, 0])}
    weights = {name: weights[name].to(dtype) for name in given}
    found = 0.5 * losses.binary_cross_entropy(logits, target, **weights).square().sum()
    wanted = F.binary_cross_entropy_with_logits(logits, target, reduction="sum", **weights)
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(*(torch.autograd.grad(value, logits) for value in (found, wanted)))


@pytest.mark.parametrize("name", ["weight", "pos_weight"])
@pytest.mark.parametrize(
    ("value", "message"),
    [(torch.ones(4), r"has shape \(4,\)"), (-torch.ones(3), "holds -1"), (2.0, "must be a tensor")],
)
def test_bad_weights_of_binary_cross_entropy(name, value, message):
    with pytest.raises((TypeError, ValueError), match=f"{name} {message}"):
        losses.binary_cross_entropy(torch.zeros(2, 3), torch.ones(2, 3), **{name: value})


def test_from_loss_has_the_value_and_the_gradient_of_the_loss(dtype):
    values = torch.tensor([0, 1e-9, 0.3, 1e9], dtype=dtype, requires_grad=True)
    residual = losses.from_loss(values)
    torch.testing.assert_close(0.5 * residual.square(), values, rtol=1e-6, atol=0)
    assert torch.autograd.grad(residual.sum(), values, retain_graph=True)[0].isfinite().all()
    (gradient,) = torch.autograd.grad(0.5 * residual.square().sum(), values)
    torch.testing.assert_close(gradient, values.sign())


def test_a_loss_that_rounds_to_zero_gives_no_huge_derivative():
    logits = torch.linspace(-30, -5, 200, requires_grad=True)
    values = F.binary_cross_entropy_with_logits(logits, torch.zeros(200), reduction="none")
    (slopes,) = torch.autograd.grad(losses.from_loss(values).sum(), logits)
    assert (values == 0).any()
    assert (slopes <= (logits / 2).exp()).all()  # The exact one is about 0.7 of that.


def test_from_loss_passes_nan_on_and_does_not_overflow_in_half_precision():
    found = losses.from_loss(torch.tensor([torch.nan, 2.0**15], dtype=torch.float16))
    assert found[0].isnan() and found[1] == 256


def test_from_loss_finds_the_median():
    data, center = torch.randn(51, dtype=torch.float64).exp(), leaf(5)
    LMMM([center]).minimize(lambda: losses.from_loss((center - data).abs()))
    assert center.item() == pytest.approx(data.median().item(), abs=1e-6)


def test_from_loss_refuses_what_has_no_root():
    with pytest.raises(ValueError, match="negative loss -0.25.*Add a constant"):
        losses.from_loss(leaf(1, -0.25, -0.1))
    with pytest.raises(TypeError, match="floating-point.*int64"):
        losses.from_loss(torch.arange(3))


def test_the_error_for_a_scalar_loss_names_the_functions_to_use():
    x = leaf(1, 2)
    with pytest.raises(ValueError, match=r"losses\.cross_entropy.*losses\.from_loss"):
        LMMM([x]).step(lambda: x.square().sum())


@pytest.mark.parametrize("kind", [torch.uint8, torch.int8, torch.int16, torch.int32])
def test_class_indices_of_a_narrow_dtype(kind):
    logits, target = (
        torch.randn(4, 256),
        torch.tensor([0, 7, 156, 255]).clamp(max=torch.iinfo(kind).max),
    )
    found = losses.cross_entropy(logits, target.to(kind)).square().sum() / 2
    torch.testing.assert_close(found, F.cross_entropy(logits, target, reduction="sum"))


@pytest.mark.parametrize("margin", [1e3, 1e5, 1e8, 1e20])
@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_a_confidently_wrong_sample_has_its_whole_loss(margin, smoothing):
    logits, target = torch.tensor([[margin, 0, -1], [margin, margin, 0]]), torch.tensor([1, 2])
    found = losses.cross_entropy(logits, target, label_smoothing=smoothing).square().sum() / 2
    expected = F.cross_entropy(logits, target, reduction="sum", label_smoothing=smoothing)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)
