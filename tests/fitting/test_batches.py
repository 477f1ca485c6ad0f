"""`least_squares` on many fits, against SciPy, closed forms and the optimizer."""

import itertools
import math
import pickle
from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import double, rosenbrock
from torch_lmmm import Box, NonNegative, least_squares, losses
from torch_lmmm.fitting.batch import rounds
from torch_lmmm.fitting.batch.boxed import Boxed
from torch_lmmm.lm.tuning import TUNED

T = torch.linspace(0, 4, 30, dtype=torch.float64)
START = double(1, 1, 0.5)


def decay(p, y=0):
    return p[0] * torch.exp(-p[1] * T.to(p)) + p[2] - y


def decays(count, noise=0.05):
    """About half of them have an offset below 0."""
    truth = double(1, 0.5, -0.2) + double(2, 1.5, 0.4) * torch.rand(count, 3, dtype=torch.float64)
    return torch.vmap(decay)(truth) + noise * torch.randn(count, len(T), dtype=torch.float64)


def fit(data, fn=decay, start=START, **options):
    return least_squares(fn, start.to(data.dtype), (data,), in_dims=(None, 0), **options)


def scipy_fit(y, lower=-np.inf, upper=np.inf):
    tolerances = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    return scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * T.numpy()) + p[2] - y.numpy(),
        START.numpy().clip(lower, upper),
        "cs",
        (lower, upper),
        **tolerances,
    )


def test_bounds_that_differ_by_fit_give_scipys_answers_and_are_met_exactly(dtype):
    data, upper = decays(12), (double(3, 0.6, 1) + torch.rand(12, 3)).to(dtype)
    fits = fit(data.to(dtype), projection=Box(0, upper))
    assert fits.status == ("converged",) * 12 and fits.success.all()
    assert fits.x.dtype == fits.loss.dtype == dtype and fits.steps.shape == (12,)
    found = [scipy_fit(y, 0, high.double().numpy()) for y, high in zip(data, upper, strict=True)]
    expected = torch.from_numpy(np.stack([result.x for result in found]))
    tolerance = 1e-4 if dtype == torch.float32 else 1e-7
    assert (fits.x - expected).abs().max() < tolerance
    assert fits.loss.tolist() == pytest.approx([result.cost for result in found], rel=tolerance)
    for bound in (0, upper):
        is_active = (expected - bound).abs() < 1e-7
        assert is_active.any() and torch.equal(fits.x == bound, is_active)


@pytest.mark.parametrize("sweeps", [0, TUNED.pivoting_sweeps])
@given(seed=st.integers(0, 10**6), size=st.integers(1, 16), lightness=st.integers(1, 9))
def test_one_step_solves_a_bounded_linear_fit_as_bvls_does(sweeps, seed, size, lightness):
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(*shape, 6, generator=generator, dtype=torch.float64)

    lower, upper = -draw(size).clamp(min=0), draw(size).abs()
    triangle, residual = draw(size, size) + draw(size), 3 * draw(size)
    problem = Boxed(triangle, residual, draw().exp() / 10**lightness, lower, upper, draw(0, size))
    with mock.patch.dict(vars(TUNED), pivoting_sweeps=sweeps):
        found = problem.minimizer()
    for index, u in enumerate(found.T):
        own = problem[torch.tensor([index])]
        matrix = torch.cat([own.triangle[..., 0].T, own.damping.sqrt() * torch.eye(size)])
        target = torch.cat([-own.residual[:, 0], torch.zeros(size)])
        bounds = lower[:, index].numpy(), upper[:, index].numpy()
        best = scipy.optimize.lsq_linear(
            matrix.numpy(), target.numpy(), bounds, "bvls", 1e-14, max_iter=500
        )
        assert u.tolist() == pytest.approx(best.x, abs=1e-7)


def test_every_iterate_is_feasible_and_no_loss_rises():
    data, box = decays(20), Box(0, 2.5)
    runs = [fit(data, start=double(9, -1, 2), projection=box, max_steps=k) for k in range(8)]
    assert runs[0].x.tolist() == [[2.5, 0, 2]] * 20 and runs[0].status == ("max_steps",) * 20
    for count, (before, after) in enumerate(itertools.pairwise(runs), start=1):
        assert torch.equal(box(after.x), after.x) and after.steps.max() == count
        assert (after.loss <= before.loss * (1 + 1e-13)).all()
        assert torch.allclose(after.loss, 0.5 * torch.vmap(decay)(after.x, data).square().sum(1))


@pytest.mark.slow
@given(st.lists(st.integers(-40, 40), min_size=4, max_size=4))
def test_nothing_depends_on_units(powers):
    torch.manual_seed(0)
    data, units, unit = decays(5).float(), 2.0 ** torch.tensor(powers[:3]), 2.0 ** powers[3]
    plain = fit(data, projection=NonNegative())
    scaled = fit(
        data, lambda p, y: unit * decay(p / units, y), START * units, projection=NonNegative()
    )
    assert torch.equal(scaled.steps, plain.steps) and scaled.success.all()
    assert torch.allclose(scaled.x / units, plain.x)


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 3])
@pytest.mark.parametrize("fault", [math.nan, math.inf])
def test_a_fit_with_bad_data_or_a_bad_start_fails_alone(place, fault):
    data, starts = decays(6), START.repeat(6, 1)
    clean = fit(data)
    data[place, 7] = starts[5, 1] = fault
    fits = least_squares(decay, starts, (data,), in_dims=0)
    failed = [index in (place, 5) for index in range(6)]
    assert [status == "not_finite" for status in fits.status] == failed == (~fits.success).tolist()
    assert torch.allclose(fits.x[fits.success], clean.x[fits.success], rtol=1e-10)
    assert torch.equal(fits.x[place], START) and not fits.loss[place].isfinite()
    assert fits.covariance().isnan().all(2).all(1).tolist() == failed


def test_gaps_are_masked_with_where():
    data = decays(3)
    data[:, ::3] = math.nan
    fits = fit(data, lambda p, y: decay(p, y).where(~y.isnan(), 0))
    alone = least_squares(lambda p, y: decay(p, y)[~y.isnan()], START, (data[1],))
    assert fits.success.all() and torch.allclose(fits.x[1], alone.x, rtol=1e-10)


@pytest.mark.slow
def test_a_large_batch_goes_through_a_small_pool_that_finished_fits_leave(monkeypatch):
    data, sizes, run_round = decays(1200), [], rounds.Batch._round
    whole = fit(data)
    monkeypatch.setitem(vars(TUNED), "pool_bytes", 160 * 4 * T.nbytes)
    monkeypatch.setattr(
        rounds.Batch,
        "_round",
        lambda self, pool: sizes.append(len(pool.fits)) or run_round(self, pool),
    )
    chunked = fit(data)
    assert max(sizes) == 160 and sum(sizes) < 1.5 * (whole.steps + 1).sum()
    assert torch.allclose(chunked.x, whole.x, rtol=1e-8, atol=1e-9)


def test_in_dims_works_as_in_vmap():
    truth, inputs = (
        torch.randn(4, 2, 3, dtype=torch.float64),
        torch.randn(3, 9, dtype=torch.float64),
    )
    data = {"y": (truth @ inputs).movedim(0, -1), "x": inputs}
    starts = torch.zeros(2, 4, 3, dtype=torch.float64)
    fits = least_squares(
        lambda w, d, factor: {"rows": factor * (w @ d["x"] - d["y"])},
        starts,
        (data, 2.0),
        in_dims=(1, {"y": -1, "x": None}, None),
    )
    assert torch.allclose(fits.x, truth) and fits.success.all() and not starts.any()


@pytest.mark.parametrize("count", [0, 1, 3])
def test_scalars_and_tiny_batches(count):
    squares = torch.arange(count, dtype=torch.float64) + 2
    fits = fit(squares[:, None], lambda x, y: x * x - y, torch.tensor(1.0))
    assert torch.allclose(fits.x, squares.sqrt()) and len(fits.status) == count
    assert fits.covariance(absolute_sigma=True).flatten().tolist() == pytest.approx(0.25 / squares)


def unpacked(p, y):
    a, k, c = p
    return a * torch.exp(-k * T) + c - y


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn",
    [
        unpacked,
        lambda p, y: p[:1] * torch.exp(-p[-2] * T) + p.sum() - p[0] - p[1] - y,
        lambda p, y: decay(p, y).chunk(2),
        lambda p, y: torch.complex(*decay(p, y).chunk(2)),
    ],
)
def test_the_way_that_fn_is_written_does_not_matter(fn):
    data = decays(4)
    assert torch.allclose(fit(data, fn).x, fit(data).x, rtol=1e-10)


def test_float32_inside_a_float64_fit_converges_as_far_as_it_can():
    data = decays(30)
    fits = fit(data, lambda p, y: decay(p.float()) - y)
    assert fits.success.all() and torch.allclose(fits.x, fit(data).x, atol=1e-4)


def test_tol_bounds_each_gradient_and_is_not_claimed_where_rounding_forbids():
    data = decays(10)
    rough, slope = fit(data, tol=1e-3), torch.func.grad(lambda p, y: decay(p, y).square().sum() / 2)
    assert rough.success.all() and torch.vmap(slope)(rough.x, data).norm(dim=1).max() <= 1e-3
    assert (rough.steps < fit(data).steps).all()
    assert fit(data.float(), tol=1e-12).status == ("stalled",) * 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "start", "status", "loss"),
    [
        (rosenbrock, (-1.2, 1), "converged", 0),
        (lambda x: x, (3, -4), "converged", 0),
        (lambda x: x**2 + 1, (3,), "converged", 0.5),
        (lambda x: x.sqrt() - 0.5, (0,), "converged", 0),
        (lambda x: x - double(1, 2), (1e-30, 1), "converged", 0),
        (lambda x: (x[0].exp() - 2)[None] + 0 * x[1], (30, 7), "converged", 0),
        (lambda x: x.abs() + 1, (3,), "stalled", None),
        (lambda x: torch.where(x > 2, x + 100, x - 5), (1,), "stalled", None),
        (lambda x: torch.stack([x[0], x[1].detach()]) - 5, (1, 1), "stalled", None),
        (lambda x: x**2 - 1, (0,), "stalled", None),
    ],
)
def test_a_status_tells_the_truth(fn, start, status, loss):
    fits = least_squares(fn, double(*start)[None], in_dims=0)
    assert fits.status == (status,)
    assert loss is None or float(fits.loss) == pytest.approx(loss, abs=1e-28, rel=1e-12)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([(torch.float32, 4), (torch.float64, 11)]))
def test_an_ill_conditioned_fit_finds_what_its_weakest_direction_gains(seed, case):
    (dtype, digits), _ = case, torch.manual_seed(seed)
    left, right = (torch.linalg.qr(torch.randn(8, n, 4).double())[0] for n in (20, 4))
    matrices = ((left * torch.logspace(0, -digits, 4).double()) @ right.mT).to(dtype)
    truth = torch.randn(8, 4, 1).double()
    data = matrices.double() @ truth
    starts = (truth + 300 * right[..., -1:]).to(dtype)
    fits = least_squares(lambda x, a, y: a @ x - y, starts, (matrices, data.to(dtype)), in_dims=0)
    assert fits.success.all() and fits.loss.max() < (30 * torch.finfo(dtype).eps) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e3, 1e9])
@pytest.mark.parametrize(
    "curve",
    [decay, lambda p: p[0] * T / (p[1] + T) + p[2], lambda p: p[0] * (p[1] * T).tanh() + p[2]],
)
def test_a_start_of_ones_serves_for_data_of_any_size(curve, unit):
    truth = double(2 * unit, 1.3, unit)
    data = curve(truth) + 0.01 * unit * torch.randn(30, len(T), dtype=torch.float64)
    fits = fit(data, lambda p, y: curve(p) - y, double(1, 1, 1))
    alone = least_squares(lambda p: curve(p) - data[0], double(1, 1, 1))
    assert fits.success.all() and torch.allclose(fits.x, truth, rtol=0.1, atol=0)
    assert alone.success and torch.allclose(alone.x, fits.x[0], rtol=1e-7, atol=0)


def test_a_redundant_parameter_does_not_fly_off(dtype):
    data = decays(200).to(dtype)
    fits = fit(data, lambda p, y: decay(p, y) + 3 * p[3], double(1, 1, 0.5, 0.1))
    assert fits.success.all() and fits.x.abs().max() < 20
    assert torch.allclose(fits.loss, fit(data).loss, rtol=1e-4)


def test_a_fit_leaves_an_infinite_derivative_on_an_upper_bound():
    fits = least_squares(
        lambda x: (1 - x).sqrt() - 0.5, double(1)[None], projection=Box(0, 1), in_dims=0
    )
    assert fits.success.all() and float(fits.x) == pytest.approx(0.75)


def test_a_constant_singular_entry_needs_no_care():
    def stretched(p, y=0):
        return p[0] * torch.exp(-((T / p[1]) ** p[2])) - y  # T begins at 0.

    truth = double(2, 1.5, 0.4) + 0.3 * torch.rand(5, 3, dtype=torch.float64)
    fits = fit(torch.vmap(stretched)(truth), stretched, projection=Box(0.01))
    assert fits.success.all() and torch.allclose(fits.x, truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn",
    [
        lambda p, y: losses.poisson(20 * decay(p), (20 * y).round()),
        lambda p, y: losses.binary_cross_entropy(decay(p) - 1, y / 4),
        lambda p, y: (
            losses.cross_entropy(
                torch.stack([p[0] * T + p[1], p[2] * 0 * T], 1), (y * 1e3).nan_to_num().long() % 2
            )
            + 0 * y[0]
        ),
        lambda p, y: losses.huber(decay(p, y), 0.05),
        lambda p, y: losses.cauchy(decay(p, y), 0.1),
        lambda p, y: losses.soft_l1(decay(p, y), 0.05),
        lambda p, y: losses.quantile(decay(p, y), 0.3, 0.1),
    ],
)
def test_the_other_losses_work_in_a_batch(fn):
    data = decays(3).abs()
    data[0, 0] = math.nan
    fits, alone = (
        fit(data, fn, projection=Box(0.01)),
        least_squares(fn, START, (data[2],), projection=Box(0.01)),
    )
    assert fits.status == ("not_finite", "converged", "converged")
    assert float(fits.loss[2]) == pytest.approx(float(alone.loss), rel=1e-10)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_the_covariance_is_that_of_curve_fit(absolute_sigma):
    data = decays(4)
    fits, alone = fit(data), least_squares(decay, START, (data[3],))
    for y, found in zip(data, fits.covariance(absolute_sigma=absolute_sigma), strict=True):
        _, expected = scipy.optimize.curve_fit(
            lambda t, a, k, c: a * np.exp(-k * t) + c,
            T.numpy(),
            y.numpy(),
            START.numpy(),
            absolute_sigma=absolute_sigma,
        )
        assert found.numpy() == pytest.approx(expected, rel=2e-3)
    assert torch.allclose(alone.covariance(absolute_sigma=absolute_sigma), found)


def test_the_covariance_on_bounds_and_without_full_rank_is_that_of_the_single_fit():
    data = torch.stack([decay(double(2, 1, 1)), decay(double(2, 1, -0.1)), 0.1 * T])
    data += 0.01 * torch.randn_like(data)
    with pytest.warns(RuntimeWarning) as caught:
        found = fit(
            data, lambda p, y: decay(p, y) + p[3] * 0, double(1, 1, 1, 1), projection=Box(0)
        ).covariance()
        for y, matrix in zip(data[:2], found, strict=False):
            alone = least_squares(
                lambda p, y=y: decay(p, y) + p[3] * 0, double(1, 1, 1, 1), projection=Box(0)
            )
            assert torch.allclose(matrix, alone.covariance(), equal_nan=True)
    assert "fits ([1, 2]) have entries on a bound" in str(caught[0].message)
    assert "3 of the 3 fits ([0, 1, 2]) have entries that the data do not" in str(caught[1].message)
    assert found[1, 2, 2] == 0 and found[0, 3, 3] == math.inf


def test_progress_counts_fits(capsys):
    fit(decays(7), progress=True)
    assert "7/7" in capsys.readouterr().err


def test_an_answer_can_be_saved_without_its_function():
    fits = fit(decays(3).requires_grad_(), lambda p, y: decay(p, y))
    loaded = pickle.loads(pickle.dumps(fits))
    assert torch.equal(loaded.x, fits.x) and loaded.status == fits.status
    with pytest.raises(RuntimeError, match="on the original"):
        loaded.covariance()


@pytest.mark.slow
def test_float32_fits_with_kinks_end_as_low_as_float64_ones():
    t = torch.linspace(0, 3, 20, dtype=torch.float64)
    data = 2 * (-t).exp() + 0.1 * torch.randn(40, 20).double()

    def residual(p, y):
        return losses.quantile(p[0] * (-p[1] * t.to(y)).exp() - y, 0.3, 1e-4)

    single, double = (
        least_squares(residual, y.new_tensor([2, 1]), (y,), in_dims=(None, 0)).loss
        for y in (data.float(), data)
    )
    assert (single / double).max() < 1 + 1e-4
