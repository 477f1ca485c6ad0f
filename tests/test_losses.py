import math

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits

from support import leaf, network
from torch_lmmm import LMMM, losses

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
        losses.cross_entropy(logits, torch.ones(1, 3))


def test_cross_entropy_trains_a_classifier_of_real_digits():
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    train, test = torch.randperm(len(images)).split(1200)
    images, model = images.float() / 16, network(64, 32, 10, dtype=torch.float32)
    result = LMMM(model.parameters()).minimize(
        lambda: losses.cross_entropy(model(images[train]), labels[train]), max_steps=20
    )
    assert result.loss / len(train) < 0.01
    assert (model(images[test]).argmax(1) == labels[test]).float().mean() > 0.95
