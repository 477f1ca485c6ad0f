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
    "huber, masked afterwards": (
        lambda p, y: losses.huber(line(p) - y.nan_to_num(99), 0.2) * ~y.isnan(),
        half_masked,
    ),
    "huber, far below the noise": (lambda p, y: losses.huber(line(p) - y, 0.002), with_outliers),
    "huber, with unequal noise": (
        lambda p, y: losses.huber(line(p) - y, 0.2),
        lambda count: line(TRUTH) + (with_outliers(count) - line(TRUTH)) * (0.1 + 3 * T**4),
    ),
    "two terms with unequal noise": (
        lambda p, y: ((line(p) - y)[:100], (line(p) - y)[100:]),
        lambda count: line(TRUTH) + torch.randn(count, len(T)) * torch.where(T < -1 / 3, 0.5, 0.05),
    ),
    "mean poisson": (lambda p, y: losses.poisson(line(p).exp(), y) / len(T) ** 0.5, counts),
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
        assert fit.covariance().isnan().all()
    fit = least_squares(CASES["huber"][0], TRUTH, (y,), in_dims=in_dims)
    assert torch.equal(fit.covariance(absolute_sigma=True), fit.covariance())
    y += 1
    with pytest.raises(RuntimeError, match="data that fn uses have changed"):
        fit.covariance()


def test_a_quantile_with_next_to_no_rows_beyond_it_has_no_bars():
    y = above_the_line(1)[0]
    fit = least_squares(lambda p: losses.quantile(line(p) - y, 0.995, 0.005), TRUTH)
    with pytest.warns(RuntimeWarning, match="less extreme quantile"):
        assert fit.covariance().isnan().all()


def test_a_fit_that_has_not_converged_says_so():
    y, p = with_outliers(1)[0], (9 * TRUTH).requires_grad_()
    with pytest.warns(RuntimeWarning, match='ended as "max_steps"'):
        assert least_squares(lambda p: line(p) - y, p, max_steps=0).covariance().isnan().all()
    with pytest.warns(RuntimeWarning, match="has not converged"):
        LMMM([p]).covariance(lambda: line(p) - y)


@pytest.mark.parametrize("way", ["calls", "blocks", "mean"])
@pytest.mark.parametrize("loss", [lambda r: losses.quantile(r, 0.8, 0.05), losses.cauchy])
def test_the_bars_do_not_depend_on_how_the_loss_is_called(loss, way):
    y, p = with_outliers(1)[0], TRUTH.clone().requires_grad_()
    (optimizer := LMMM([p])).minimize(whole := lambda: loss(line(p) - y))
    closures = {
        "calls": lambda: [loss(r) for r in (line(p) - y).split(3)],
        "blocks": [lambda k=k: loss((line(p) - y).chunk(4)[k]) for k in range(4)],
        "mean": lambda: whole() / len(y) ** 0.5,
    }
    torch.testing.assert_close(optimizer.covariance(closures[way]), optimizer.covariance(whole))


@pytest.mark.slow
@pytest.mark.parametrize("is_joined", [False, True])
def test_collocation_points_do_not_count_as_data(is_joined):
    times, t = 1 + T[::12], torch.linspace(0, 2, 500, dtype=T.dtype).requires_grad_()
    data = (-1.5 * times).exp() + 0.05 * torch.randn_like(times)
    closed_form = least_squares(lambda k: (-k * times).exp() - data, T.new_ones(1))

    def residual(p):
        u, seen = (1 + (s[:, None] / 2) ** torch.arange(1, 8) @ p[1:] for s in (t, times))
        equation = torch.autograd.grad(u.sum(), t, create_graph=True)[0] + p[0] * u
        return torch.cat([equation, seen - data]) if is_joined else (equation, seen - data)

    p = T.new_ones(8).requires_grad_()
    (optimizer := LMMM([p])).minimize(lambda: residual(p))
    ratio = optimizer.covariance(lambda: residual(p))[0, 0] / closed_form.covariance()
    assert 1 / 1.5 < ratio.sqrt() < 1.5
