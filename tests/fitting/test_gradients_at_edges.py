"""Gradients through a fit where a formula has a corner, against differences of whole fits."""

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from torch_lmmm import least_squares, losses

T = torch.linspace(0, 2, 12, dtype=torch.float64)
Y = 2 * (-T).exp() + 0.2 * (9 * T).sin()
START = torch.ones(2, dtype=torch.float64)
WEIGHTS = torch.full_like(T, 0.5).index_fill(0, torch.tensor([3, 6]), 0)
LABELS = T.new_tensor([0, 0, 1, 0, 0, 1, 0, 1, 1, 0, 1, 1])
COUNTS = T.new_tensor([5, 3, 4, 2, 0, 2, 2, 0, 3, 0, 0, 2])


def decay(p):
    return p[0] * (-p[1] * T).exp()


def logits(p):
    return torch.stack([0 * T, p[0] + p[1] * T], 1)


CASES = {
    "zero weight": (lambda p, w: w.sqrt() * (decay(p) - Y), WEIGHTS),
    "zero weight to a power": (lambda p, w: w**0.5 * (decay(p) - Y), WEIGHTS),
    "zero counts": (lambda p, c: losses.poisson(decay(p), c), COUNTS),
    "hard labels": (lambda p, y: losses.binary_cross_entropy(logits(p)[:, 1], y), LABELS),
    "zero sample weight": (
        lambda p, w: losses.binary_cross_entropy(logits(p)[:, 1], LABELS, w),
        WEIGHTS,
    ),
    "one-hot targets": (
        lambda p, y: losses.cross_entropy(logits(p), y),
        F.one_hot(LABELS.long()).double(),
    ),
    "smoothing": (
        lambda p, s: losses.cross_entropy(logits(p), (COUNTS > 0).long(), label_smoothing=s),
        T.new_tensor(0.0),
    ),
    "delta": (lambda p, delta: losses.huber(decay(p) - Y, delta), T.new_tensor(0.1)),
    "scale": (lambda p, scale: losses.cauchy(decay(p) - Y, scale), T.new_tensor(0.3)),
    "scale of each entry": (lambda p, scale: losses.soft_l1(decay(p) - Y, scale), 0.1 + T / 10),
    "quantile": (lambda p, q: losses.quantile(decay(p) - Y, q, 0.1), T.new_tensor(0.7)),
}


def gradient(fn, value, is_batched):
    leaf = (value[None] if is_batched else value).clone().requires_grad_()
    fit = least_squares(fn, START, (leaf,), in_dims=(None, 0) if is_batched else None)
    return torch.autograd.grad(fit.x.sum(), leaf)[0].view(value.shape)


def along(fn, value, direction, length=1e-6):
    """The derivative of x.sum(), from one side."""
    ends = (least_squares(fn, START, (v,)).x.sum() for v in (value + length * direction, value))
    return (next(ends) - next(ends)).item() / length


@pytest.mark.slow
@pytest.mark.parametrize("is_batched", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_differences(name, is_batched):
    fn, value = CASES[name]
    direction = (0.5 + torch.rand_like(value)) * torch.where(value == 1, -1, 1)
    found = (gradient(fn, value, is_batched) * direction).sum().item()
    assert found == pytest.approx(along(fn, value, direction), rel=1e-3)


@pytest.mark.parametrize("is_batched", [False, True])
def test_integer_data_keep_their_digits(is_batched):
    stamps = 1_700_000_000 + 60 * torch.arange(12)
    found = gradient(lambda p, y: p[0] + (p[1] * stamps - p[1] * stamps[0]) - y, Y, is_batched)
    design = torch.stack([torch.ones(12), stamps - stamps[0]], 1).double()
    torch.testing.assert_close(found, torch.linalg.pinv(design).sum(0), rtol=0, atol=1e-5)


def test_a_tensor_scale_is_checked_as_a_number_is():
    with pytest.raises(ValueError, match="scale must be.*above 0.*-1"):
        losses.cauchy(T, torch.where(T > 1, -1.0, 1.0))


def scaled_exp(kind):
    """w·exp(z) as a Function, whose backward is right to first order in each kind."""

    class Function(torch.autograd.Function):
        @staticmethod
        def forward(ctx, w, z):
            ctx.save_for_backward(w, z)
            if kind == "kept on ctx":
                ctx.exp = z.exp()
            return w * z.exp()

        @staticmethod
        def backward(ctx, g):
            w, z = ctx.saved_tensors
            exp = ctx.exp if kind == "kept on ctx" else z.exp()
            exp = torch.from_numpy(exp.detach().numpy()) if kind == "numpy" else exp
            return (g * exp).sum_to_size(w.shape), g * w * exp

    if kind == "once":
        once = torch.autograd.function.once_differentiable(Function.backward)
        Function.backward = staticmethod(once)
    return Function.apply


def reweighted(p, y):
    r = decay(p) - y
    return r * (1 + 10 * r.detach().square()) ** -0.02


WRONG = {
    **{
        kind: lambda p, y, f=scaled_exp(kind): f(p[0], -p[1] * T) - y  # noqa: B008
        for kind in ("once", "kept on ctx", "numpy")
    },
    "linear in x": lambda p, y: scaled_exp("kept on ctx")(p[0] + p[1] * T, y) - 3,
    "detach": reweighted,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_second_derivative_is_refused(name):
    y = Y.clone().requires_grad_()
    fit = least_squares(WRONG[name], START, (y,), tol=0.05)
    assert fit.success
    with pytest.raises(RuntimeError, match="second derivatives.*save_for_backward"):
        fit.x.sum().backward()


def test_a_function_that_can_be_differentiated_twice_is_not():
    found = gradient(lambda p, y: scaled_exp("sound")(p[0], -p[1] * T) - y, Y, False)
    torch.testing.assert_close(found, gradient(lambda p, y: decay(p) - y, Y, False))


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 1000])
def test_no_sound_fit_is_refused_for_a_kink_or_for_rounding(offset, dtype):
    t = torch.linspace(-3, 3, 40, dtype=dtype) + offset

    def peak(p):
        return p[0] * (-((t - p[1]) / p[2]).square()).exp()

    truth = t.new_tensor([2, offset, 1])
    y = (peak(truth) + 0.1 * torch.randn(3000, 40, dtype=dtype)).requires_grad_()
    fits = least_squares(
        lambda p, y: losses.huber(peak(p) - y, 0.1), truth, (y,), in_dims=(None, 0)
    )
    fits.x[fits.success, 0].sum().backward()
    assert fits.success.sum() > 2900 and y.grad[fits.success].any(1).all()


@pytest.mark.slow
@pytest.mark.parametrize("is_batched", [False, True])
@pytest.mark.parametrize(
    ("curve", "truth", "start"),
    [
        (lambda p: (p[0] + p[1] * T).exp(), [0, 0], [1, 1]),
        (lambda p: p[0] + p[1] * T, [0, 0], [1, 1]),
        (lambda p: p[0] * (-(1.7e9 + T - p[1]).square()).exp(), [2, 1.7e9 + 1], [1, 1.7e9 + 0.9]),
        (lambda p: (p[0].float() * (-p[1].float() * T.float()).exp()).double(), [2, 1], [1, 2]),
    ],
    ids=["solution at 0", "data of zeros", "large offset", "float32 within"],
)
def test_an_exact_fit_has_the_gradient_of_the_pseudoinverse(curve, truth, start, is_batched):
    truth, start = T.new_tensor(truth), T.new_tensor(start)
    y = curve(truth)[None].requires_grad_()
    fit = least_squares(
        lambda p, y: curve(p) - y, start, (y,), in_dims=(None, 0) if is_batched else None
    )
    fit.x.sum().backward()
    expected = torch.func.jacrev(curve)(truth).pinverse().sum(0)
    torch.testing.assert_close(y.grad[0], expected, rtol=0, atol=1e-4)


def line_with(weighted, is_batched):
    def fit(w):
        x = least_squares(
            lambda p, w: weighted(w, p[0] + p[1] * T - Y),
            START,
            (w[None] if is_batched else w,),
            in_dims=(None, 0) if is_batched else None,
        ).x
        return torch.autograd.grad(x.sum(), w)[0]

    return fit


@pytest.mark.parametrize("is_batched", [False, True])
@pytest.mark.parametrize(
    ("weighted", "weights"),
    [
        (lambda w, r: losses.from_loss(w * (r * r + 0.01) / 2), WEIGHTS),
        (lambda w, r: torch.diag(w.sqrt()) @ r, WEIGHTS),
        (lambda w, r: torch.diag(w).sqrt() @ r, WEIGHTS + 1),
        (lambda w, r: w ** np.float64(0.5) * r, WEIGHTS),
    ],
)
def test_the_gradient_by_weights_is_that_of_the_normal_equations(weighted, weights, is_batched):
    A, w = torch.stack([T**0, T], 1), weights.clone().requires_grad_()
    (expected,) = torch.autograd.grad(torch.linalg.solve(A.T * w @ A, A.T * w @ Y).sum(), w)
    torch.testing.assert_close(line_with(weighted, is_batched)(w), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("is_batched", [False, True])
def test_zero_weights_without_a_finite_derivative(is_batched):
    w = WEIGHTS.clone().requires_grad_()
    with pytest.raises(RuntimeError, match="several roots of 0"):
        line_with(lambda w, r: torch.diag(w).sqrt() @ r, is_batched)(w)
    steep, flat = (line_with(lambda w, r, a=a: w**a * r, is_batched)(w)[3] for a in (0.3, 0.7))
    assert abs(steep) > 1e30 and abs(flat) < 1e-30


@pytest.mark.parametrize("in_dims", [None, 0])
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_a_numpy_scalar_as_an_exponent(kind, in_dims):
    fit = least_squares(
        lambda p: (p * T) ** kind(0.75) - (2 * T) ** 0.75, START[:1, None], in_dims=in_dims
    )
    assert fit.x.item() == pytest.approx(2)
