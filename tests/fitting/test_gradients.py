"""Gradients through a fit, against finite differences and closed forms."""

import math

import pytest
import torch
from torch.autograd import gradcheck

from support import double, leaf
from torch_lmmm import (
    LMMM,
    PSD,
    Affine,
    Box,
    Halfspace,
    Intersection,
    L1Ball,
    L2Ball,
    Monotone,
    NonNegative,
    Orthogonal,
    Simplex,
    SpectralBall,
    Sphere,
    least_squares,
)

T = torch.linspace(0, 3, 7, dtype=torch.float64)
START = double(1, 1, 0.5)
BATCH = (None, 0, None)


def decay(p, y, t=T):
    return p[0] * torch.exp(-p[1] * t) + p[2] - y


def noisy(*offsets):
    """The noise is large, so that JᵀJ alone would give other gradients."""
    curves = torch.stack([decay(double(3, 1.2, offset), 0) for offset in offsets])
    return (curves + 0.15 * torch.randn_like(curves)).requires_grad_()


@pytest.mark.slow
@pytest.mark.parametrize("projection", [None, NonNegative()])
@pytest.mark.parametrize("in_dims", [None, BATCH])
def test_x_and_the_loss_pass_gradcheck(in_dims, projection):
    data = noisy(-0.5, 1)

    def answer(y, t):
        fit = least_squares(decay, START, (y, t), projection=projection, in_dims=in_dims)
        assert fit.success.all() and (fit.loss > 0.01).all()
        assert (fit.x == 0).sum() == (projection is not None)
        return fit.x, fit.loss

    assert gradcheck(answer, (data if in_dims else data[0], T.clone().requires_grad_()))


ROWS = double(1, 2, -1, 0.5).view(2, 2)
SETS = [
    Box(-0.2, double(0.3, 9)),
    Simplex(),
    Monotone(),
    Affine(ROWS.view(1, 4), double(1)),
    Halfspace(ROWS, -3.0),
    L1Ball(1.0),
    L2Ball(0.7),
    L2Ball(50.0),
    L2Ball(0.6, dim=1),
    Sphere(),
    Orthogonal(),
    SpectralBall(0.8),
    PSD(),
    Intersection(NonNegative(), L2Ball(0.6)),
    lambda x: x / x.norm().clamp(min=0.5) * 0.5,
]


@pytest.mark.slow
@pytest.mark.parametrize("projection", SETS, ids=lambda s: type(s).__name__)
def test_a_single_fit_moves_along_the_face_of_any_set(projection):
    matrix = torch.randn(9, 4, dtype=torch.float64) * double(1, 2, 0.5, 1)
    target = matrix @ double(1.2, -0.6, 0.3, -0.4) + 0.3 * torch.randn(9, dtype=torch.float64)

    def answer(y):
        def residual(x, y):
            return (z := matrix @ x.flatten()) + 0.2 * z.sin() - y

        return least_squares(residual, torch.eye(2).double(), (y,), projection=projection).x

    assert gradcheck(answer, target.requires_grad_(), eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("in_dims", [None, 0])
def test_what_fn_captures_gets_its_gradient_too_as_it_was_during_the_fit(in_dims):
    weight, y = leaf(2.0), double(1, 3)
    factor = weight * 3
    fit = least_squares(lambda x: factor * x - y, torch.zeros(1, 1).double(), in_dims=in_dims)
    factor, y = factor * 5, y * 7
    fit.x.sum().backward()
    assert float(weight.grad) == pytest.approx(-2 / 3 / 2**2)  # x = mean(y) / (3·weight)


def test_gradients_do_not_depend_on_units(dtype):
    data, units = noisy(0.3, 1).detach(), double(1e6, 1e-5, 1).to(dtype)
    plain, scaled = data.clone().requires_grad_(), data.to(dtype).requires_grad_()
    least_squares(decay, START, (plain, T), in_dims=BATCH).x.sum().backward()
    fits = least_squares(
        lambda p, y, t: decay(p / units, y, t),
        START.to(dtype) * units,
        (scaled, T.to(dtype)),
        in_dims=BATCH,
    )
    (fits.x / units).sum().backward()
    assert torch.allclose(scaled.grad.double(), plain.grad, atol=1e4 * torch.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.6, 1.5, 2.5])
@pytest.mark.parametrize(
    "curve",
    [
        lambda p: p[0] * torch.exp(-((T / p[1]) ** p[2])),
        lambda p: p[0] * T ** p[2] + p[1],
        lambda p: p[0] * T ** p[2] / (p[1] ** p[2] + T ** p[2]),
    ],
)
def test_a_power_of_zero_does_not_spoil_the_gradient(curve, power):
    data = curve(truth := double(2, 1, power)) + 0.02 * torch.randn(1, 7, dtype=torch.float64)
    assert gradcheck(
        lambda y: least_squares(lambda p, y: curve(p) - y, truth, (y,), in_dims=(None, 0)).x,
        data.requires_grad_(),
        fast_mode=True,
    )


def test_a_masked_gap_does_not_spoil_a_shared_gradient():
    data, weights = noisy(0.3, 1).detach(), torch.ones_like(T).requires_grad_()
    data[1, 3] = math.nan

    def answer(w):
        def masked(p, y):
            return (w * decay(p, y)).where(~y.isnan(), 0)

        return least_squares(masked, START, (data,), in_dims=(None, 0)).x

    assert gradcheck(answer, weights, fast_mode=True)


def test_an_idle_projection_function_changes_nothing_in_any_units():
    y, units = leaf(2e4, 1, 0.01), double(1, 2, 3)
    fit = least_squares(
        lambda x: units * x - y, double(1, 1, 1), projection=lambda x: x.clamp(min=0)
    )
    assert torch.allclose(torch.autograd.grad(fit.x.sum(), y)[0], 1 / units)


def test_a_gradient_that_overflows_is_refused():
    y = torch.tensor([1e-20], requires_grad=True)
    fit = least_squares(lambda x: 1e-20 * x - y, torch.zeros(1))
    with pytest.raises(RuntimeError, match="not finite"):
        fit.x.sum().backward()


def test_a_failed_fit_spoils_no_other_and_refuses_its_own_gradient():
    data, t, clean_t = (
        noisy(0.3, 0, 1).detach(),
        T.clone().requires_grad_(),
        T.clone().requires_grad_(),
    )
    least_squares(decay, START, (data[::2], clean_t), in_dims=BATCH).x.sum().backward()
    data[1, 2] = math.nan
    fits = least_squares(decay, START, (data.requires_grad_(), t), in_dims=BATCH)
    for total in fits.x.sum(), fits.loss.sum():
        with pytest.raises(RuntimeError, match=r"\[1\] did not converge.*fits.x\[fits.success\]"):
            total.backward(retain_graph=True)
    fits.x[fits.success].sum().backward()
    assert torch.allclose(t.grad, clean_t.grad) and not data.grad[1].any() and data.grad[0].all()


@pytest.mark.parametrize("in_dims", [None, BATCH])
def test_a_fit_that_ran_out_of_steps_has_no_gradient(in_dims):
    data = noisy(0.3)
    fit = least_squares(decay, START, (data, T), in_dims=in_dims, max_steps=1)
    with pytest.raises(RuntimeError, match="did not converge"):
        fit.x.sum().backward(retain_graph=True)
    assert not fit.success.any()
    (fit.x[fit.success].sum() + data.sum()).backward()
    assert (data.grad == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize("in_dims", [None, BATCH])
def test_at_a_singular_hessian_only_what_the_data_determine_has_a_gradient(in_dims, tol, dtype):
    def redundant(p, y, t):
        return decay(torch.stack([p[0] * p[3], p[1], p[2]]), y, t)

    data, start, t = noisy(0.3), double(1, 1, 0.5, 2).to(dtype), T.to(dtype)
    (expected,) = torch.autograd.grad(least_squares(decay, START, (data, T)).x[1], data)
    x = least_squares(redundant, start, (data.to(dtype), t), in_dims=in_dims, tol=tol).x.view(4)
    with pytest.raises(RuntimeError, match=r"\[0\] have no gradient.*singular.*weak prior"):
        x[0].backward(retain_graph=True)
    x[1].backward()
    assert torch.allclose(data.grad, expected, atol=5e-3)


def test_a_saddle_has_no_gradient():
    y = leaf(1.0)
    fit = least_squares(lambda x, y: x[0] * x[1] - y, double(0, 0), (y,), tol=1e-9)
    with pytest.raises(RuntimeError, match="indefinite"):
        fit.x.sum().backward()


def test_a_solution_that_only_just_touches_a_curved_set_has_no_gradient():
    fit = least_squares(lambda x, y: x - y, double(0, 0), (leaf(0.6, 0.8),), projection=L2Ball(1))
    with pytest.raises(RuntimeError, match="L2Ball.*has no derivative"):
        fit.x.sum().backward()


def test_second_derivatives_are_refused():
    data = noisy(0.3)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(least_squares(decay, START, (data, T)).x.sum(), data, create_graph=True)


@pytest.mark.slow
def test_the_optimizer_can_train_through_fits():
    rate, data = leaf(0.5), torch.stack([2 * torch.exp(-1.3 * T), 5 * torch.exp(-1.3 * T)])

    def amplitudes():
        curve = torch.exp(-rate * T)
        return least_squares(lambda a, y: a * curve - y, double(1), (data,), in_dims=(None, 0)).x

    LMMM([rate]).minimize(lambda: amplitudes()[:, 0] - double(2, 5))
    assert float(rate.detach()) == pytest.approx(1.3)
