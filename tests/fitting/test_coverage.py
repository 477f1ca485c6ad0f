"""Error bars cover the truth as often as they claim, for each loss."""

import pytest
import statsmodels.api as sm
import torch

from torch_lmmm import LMMM, least_squares, losses

T = torch.linspace(-1, 1, 300, dtype=torch.float64)
TRUTH = T.new_tensor([-0.7, 0.8])
FITS = 2000


def line(p):
    return p[0] + p[1] * T


def peak(p):
    return 20 * (line(p) - 40 * T.square()).exp()


def three_logits(p):
    return torch.stack([0 * T, line(p), p[1] * T.square()], 1)


def with_outliers(count):
    noise = torch.randn(count, len(T), dtype=T.dtype)
    return line(TRUTH) + 0.2 * noise * torch.where(torch.rand_like(noise) < 0.1, 10, 1)


def half_masked(count):
    return with_outliers(count).masked_fill(torch.rand(count, len(T)) < 0.5, torch.nan)


def masked(p, y):
    return (line(p) - y.nan_to_num()) * ~y.isnan()


def above_the_line(count):
    """Three quarters of these lie below the line."""
    return line(TRUTH) + 0.2 * (torch.randn(count, len(T), dtype=T.dtype) - 0.6745)


def counts(count):
    return torch.poisson(line(TRUTH).exp().expand(count, -1))


def labels(count):
    return torch.bernoulli(line(TRUTH).sigmoid().expand(count, -1))


def classes(count):
    return torch.distributions.Categorical(logits=three_logits(TRUTH)).sample((count,))


CASES = {
    "squares": (lambda p, y: line(p) - y, with_outliers),
    "masked squares": (masked, half_masked),
    "huber": (lambda p, y: losses.huber(line(p) - y, 0.2), with_outliers),
    "masked huber": (lambda p, y: losses.huber(masked(p, y), 0.2), half_masked),
    "soft_l1": (lambda p, y: losses.soft_l1(line(p) - y, 0.2), with_outliers),
    "cauchy": (lambda p, y: losses.cauchy(line(p) - y, 0.3), with_outliers),
    "quantile": (lambda p, y: losses.quantile(line(p) - y, 0.75, 0.005), above_the_line),
    "poisson": (lambda p, y: losses.poisson(line(p).exp(), y), counts),
    "poisson with empty tails": (
        lambda p, y: losses.poisson(peak(p), y),
        lambda count: torch.poisson(peak(TRUTH).expand(count, -1)),
    ),
    "binary": (lambda p, y: losses.binary_cross_entropy(line(p), y), labels),
    "classes": (lambda p, y: losses.cross_entropy(three_logits(p), y), classes),
}
LIKELIHOODS = ["poisson", "poisson with empty tails", "binary", "classes"]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_one_bar_covers_68_percent_and_two_cover_95(name):
    fn, draw = CASES[name]
    fits = least_squares(fn, TRUTH, (draw(FITS),), in_dims=(None, 0), max_steps=300)
    assert fits.success.double().mean() > 0.98  # A few quantiles take longer.
    for absolute_sigma in [False, True] if name in LIKELIHOODS else [False]:
        bars = fits.covariance(absolute_sigma=absolute_sigma).diagonal(0, 1, 2).sqrt()
        scores = ((fits.x - TRUTH) / bars).abs()[fits.success]
        assert (scores < 1).double().mean(0).tolist() == pytest.approx([0.683] * 2, abs=0.035)
        assert (scores < 2).double().mean(0).tolist() == pytest.approx([0.954] * 2, abs=0.018)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_one_fit_has_the_bars_that_it_has_in_a_batch(name):
    fn, draw = CASES[name]
    batch = least_squares(fn, TRUTH, (data := draw(2),), in_dims=(None, 0))
    alone = least_squares(fn, TRUTH, (data[1],))
    torch.testing.assert_close(alone.covariance(), batch.covariance()[1], rtol=1e-5, atol=1e-12)
    torch.testing.assert_close(alone.loss, batch.loss[1])


@pytest.mark.parametrize(("name", "family"), [("poisson", "Poisson"), ("binary", "Binomial")])
def test_the_bars_are_those_of_a_generalised_linear_model(name, family):
    (fn, draw), p = CASES[name], TRUTH.clone().requires_grad_()
    y, optimizer = draw(1)[0], LMMM([p])
    optimizer.minimize(lambda: fn(p, y))
    model = sm.GLM(y.numpy(), sm.add_constant(T.numpy()), getattr(sm.families, family)())
    for absolute_sigma, scale in (True, None), (False, max(1.0, model.fit(scale="X2").scale)):
        found = optimizer.covariance(lambda: fn(p, y), absolute_sigma=absolute_sigma)
        assert found.numpy() == pytest.approx(model.fit(scale=scale).cov_params(), rel=1e-4)
    assert optimizer.step(lambda: fn(p, y)) == pytest.approx(model.fit().deviance / 2)


@pytest.mark.parametrize("in_dims", [None, (None, 0)])
def test_bars_that_cannot_be_right_say_so(in_dims):
    y = with_outliers(1)
    fit = least_squares(
        lambda p, y: losses.from_loss((line(p) - y) ** 4 + 1), TRUTH, (y,), in_dims=in_dims
    )
    with pytest.warns(RuntimeWarning, match="from_loss.*bootstrap"):
        fit.covariance()
    fit = least_squares(CASES["huber"][0], TRUTH, (y,), in_dims=in_dims)
    with pytest.warns(RuntimeWarning, match="robust loss, absolute_sigma"):
        fit.covariance(absolute_sigma=True)
