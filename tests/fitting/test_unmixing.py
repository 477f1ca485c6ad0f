"""Batches of non-negative shares, against SciPy, single fits and closed forms."""

import itertools
import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_lmmm import NonNegative, Simplex, least_squares
from torch_lmmm.fitting.batch.boxed import Boxed


def spectra(materials, bands=60, width=1.5):
    grid, centres = torch.linspace(0, 1, bands)[:, None], torch.linspace(0, 1, materials)
    return (0.1 + torch.exp(-(((grid - centres) * materials / width) ** 2))).double()


def pixels(matrix, count, noise=0.02):
    shares = torch.rand(count, matrix.shape[1], dtype=torch.float64) ** 6
    clean = shares / shares.sum(1, keepdim=True) @ matrix.T
    return clean + noise * torch.randn_like(clean)


def unmixed(matrix, data, projection, start=None, **options):
    start = torch.ones_like(matrix[0]) if start is None else start
    return least_squares(
        lambda p, y: matrix @ p.flatten() - y,
        start,
        (data,),
        projection=projection,
        in_dims=(None, 0),
        **options,
    )


def exact_shares(matrix, y):
    """With Σx = 1 the residual is (A − y1ᵀ)x. Its nearest point to 0 is a rescaled NNLS fit."""
    rows = np.vstack([(matrix - y[:, None]).numpy(), np.ones(matrix.shape[1])])
    x = scipy.optimize.nnls(rows, np.eye(len(rows))[-1], maxiter=10_000)[0]
    return torch.from_numpy(x / x.sum())


@pytest.mark.parametrize(("materials", "width"), [(4, 1.5), (30, 1.5), (30, 2.5)])
def test_non_negative_fits_equal_scipys_in_few_solves(materials, width, monkeypatch):
    matrix, sizes, solve = spectra(materials, width=width), [], Boxed._newton_step
    monkeypatch.setattr(
        Boxed, "_newton_step", lambda p, u, f: sizes.append(u.shape[1]) or solve(p, u, f)
    )
    fits = unmixed(matrix, data := pixels(matrix, 50), NonNegative())
    expected = torch.tensor(np.array([scipy.optimize.nnls(matrix, y)[0] for y in data]))
    assert fits.success.all() and torch.equal(fits.x == 0, expected == 0)
    torch.testing.assert_close(fits.x, expected, rtol=0, atol=1e-8)
    assert sum(sizes) < (20 if width < 2 else 100) * 50


@pytest.mark.parametrize("materials", [1, 2, 6, 30])
@pytest.mark.parametrize("noise", [0, 0.02, 3])
def test_shares_equal_the_exact_ones(materials, noise, dtype):
    matrix = spectra(materials, width=1)
    data = pixels(matrix, 40, noise)
    fits = unmixed(matrix.to(dtype), data.to(dtype), Simplex())
    assert fits.success.all() and fits.x.min() >= 0
    assert (fits.x.double().sum(1) - 1).abs().max() < 8 * torch.finfo(dtype).eps
    expected = torch.stack([exact_shares(matrix, y) for y in data])
    tolerance = 1e-9 if dtype == torch.float64 else 2e-3
    torch.testing.assert_close(fits.x.double(), expected, rtol=0, atol=tolerance)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(2, 14), st.sampled_from([0, 3, 8]), st.booleans())
def test_the_loss_is_least_with_unlike_repeated_and_black_spectra(seed, size, decades, at_vertex):
    torch.manual_seed(seed)
    matrix = torch.rand(9, size).double() * 10 ** (-decades * torch.rand(size))
    matrix[:, 0], matrix[:, -1] = matrix[:, 1], matrix[:, -1] * (seed % 2)
    data, start = pixels(matrix, 8, 0.05 * matrix.max()), torch.zeros(size).double()
    start[seed % size] = at_vertex
    fits = unmixed(matrix, data, Simplex(), start)
    best = torch.stack([(matrix @ exact_shares(matrix, y) - y).square().sum() / 2 for y in data])
    assert fits.success.all() and (fits.loss <= best * (1 + 1e-9)).all()
    assert fits.x.min() >= 0 and (fits.x.sum(1) - 1).abs().max() < 1e-14


def bent(p, y):
    return torch.tanh(spectra(6, 20) @ p.flatten()) - y


@pytest.mark.slow
@pytest.mark.parametrize("simplex", [Simplex(2), Simplex(dim=0), Simplex(0.5, dim=-1)], ids=repr)
def test_a_batch_has_the_answers_error_bars_and_gradients_of_single_fits(simplex):
    truth = torch.stack([simplex(x) for x in torch.randn(5, 2, 3).double()])
    data = (torch.vmap(bent, (0, None))(truth, 0) + 0.01 * torch.randn(5, 20)).requires_grad_()
    start, weights = torch.ones(2, 3).double(), torch.randn(5, 2, 3).double()
    fits = least_squares(bent, start, (data,), projection=simplex, in_dims=(None, 0))
    alone = [least_squares(bent, start, (y,), projection=simplex) for y in data]
    x, losses = (torch.stack([getattr(fit, name) for fit in alone]) for name in ("x", "loss"))
    assert (x == 0).any() and torch.equal(fits.x == 0, x == 0)
    torch.testing.assert_close(fits.x, x, rtol=0, atol=1e-8)
    gradients = (
        torch.autograd.grad((a * weights).sum() + b.sum(), data)[0]
        for a, b in [(fits.x, fits.loss), (x, losses)]
    )
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-7)
    with pytest.warns(RuntimeWarning, match="on a bound"):
        found, expected = fits.covariance(), torch.stack([fit.covariance() for fit in alone])
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-12)


def test_error_bars_inside_the_simplex_have_their_closed_form():
    matrix = spectra(12, width=0.7) * torch.logspace(0, 0.5, 12)
    fits = unmixed(matrix, matrix.mean(1) + 1e-3 * torch.randn(3, 60), Simplex())
    inverse = torch.linalg.inv(matrix.T @ matrix)
    shape = inverse - inverse.sum(0).outer(inverse.sum(0)) / inverse.sum()
    expected = 2 * fits.loss[:, None, None] / (60 - 11) * shape
    torch.testing.assert_close(fits.covariance(), expected, rtol=1e-8, atol=1e-18)


def test_gradients_pass_gradcheck():
    matrix = spectra(4, 7)

    def fit(matrix, data):
        fits = unmixed(matrix, data, Simplex())
        return fits.x, fits.loss

    inputs = matrix.requires_grad_(), pixels(matrix.detach(), 3, 0.1).requires_grad_()
    assert (fit(*inputs)[0] == 0).any()
    assert torch.autograd.gradcheck(fit, inputs, atol=1e-5, fast_mode=True)


def test_every_iterate_is_feasible_and_tol_is_met():
    data = torch.vmap(bent, (0, None))(torch.rand(9, 6).double() / 3, 0)
    start, options = torch.randn(6).double(), {"projection": Simplex(), "in_dims": (None, 0)}
    runs = [least_squares(bent, start, (data,), max_steps=k, **options) for k in range(5)]
    assert torch.allclose(runs[0].x, Simplex()(start))
    for before, after in itertools.pairwise(runs):
        assert after.x.min() >= 0 and (after.x.sum(1) - 1).abs().max() < 2e-15
        assert (after.loss <= before.loss * (1 + 1e-13)).all()
    fits = least_squares(bent, start, (data,), tol=1e-6, **options)
    x = fits.x.requires_grad_()
    (slopes,) = torch.autograd.grad(torch.vmap(bent)(x, data).square().sum() / 2, x)
    assert fits.success.all() and (Simplex(dim=1)(x - slopes) - x).norm(dim=1).max() <= 1e-6


def test_odd_batches():
    matrix = spectra(3)
    data = pixels(matrix, 3)
    data[1, 5] = math.nan
    assert unmixed(matrix, data, Simplex()).status == ("converged", "not_finite", "converged")
    assert unmixed(matrix, data[:0], Simplex()).x.shape == (0, 3)
    assert unmixed(matrix, data[:1], Simplex(0)).x.tolist() == [[0, 0, 0]]
    with pytest.raises(ValueError, match=r"one fit's x.*\(3,\), which has no dim 1"):
        unmixed(matrix, data, Simplex(dim=1))


@pytest.mark.parametrize("in_dims", [None, (None, 0)])
@pytest.mark.parametrize(("unit", "shade"), [(1e-9, 0), (1e9, 0), (1, 1e-17)])
def test_the_sum_determines_the_share_of_a_black_spectrum(in_dims, unit, shade, dtype):
    matrix = (unit * torch.rand(30, 4) * torch.tensor([1, 1, shade, 1])).to(dtype)
    y = (matrix.mean(1) + 1e-3 * unit * torch.randn(30)).requires_grad_()
    fit = least_squares(
        lambda x, y: matrix @ x - y,
        torch.zeros(4, dtype=dtype),
        (y[None] if in_dims else y,),
        projection=Simplex(),
        in_dims=in_dims,
    )
    moves = torch.cat([torch.eye(3), -torch.ones(1, 3)]).double()
    slopes = moves @ torch.linalg.pinv(matrix.double() @ moves)
    for share, expected in zip(fit.x.view(4), slopes, strict=True):
        (found,) = torch.autograd.grad(share, y, retain_graph=True)
        assert (found - expected).norm() < 1e-4 * expected.norm()
    found, expected = fit.covariance(absolute_sigma=True).view(4, 4), slopes @ slopes.T
    assert (found - expected).norm() < 1e-4 * expected.norm()
