"""A loss that is returned as a residual gets one warning, and a true residual gets none."""

import pytest
import torch
from torch.nn import functional as F

from support import regression
from torch_lmmm import LMMM, least_squares, losses

LABELS = torch.arange(40) % 3
LOSSES = {
    "penalty": (lambda p, y, w: (p - y, 0.01 * w.square().sum()), "l2_penalty"),
    "product": (lambda p, y, w: (p - y, (w * w).sum() / 2), "l2_penalty"),
    "l1 penalty": (lambda p, y, w: (p - y, w.abs().sum()), "from_loss"),
    "sum of penalties": (lambda p, y, w: (p - y, w.square().sum() + w.abs().sum()), "l2_penalty"),
    "list of means": (lambda p, y, w: [((p - y) ** 2).mean(), p.square().mean()], "weighted mean"),
    "stack": (lambda p, y, w: torch.stack([F.mse_loss(p, y), F.mse_loss(p, 2 * y)]), "mse_loss"),
    "dict": (lambda p, y, w: {"fit": 3 * F.l1_loss(p, y)}, "l1_loss.*from_loss"),
    "Python's sum": (lambda p, y, w: (p - y, sum(v.square().sum() for v in w)), "l2_penalty"),
    "total": (lambda p, y, w: ((p - y).square().mean() + (p[0, 0] - 1) ** 2).view(1), "squares"),
    "squared norm": (lambda p, y, w: (p - y, w.norm() ** 2), "l2_penalty"),
    "squares": (lambda p, y, w: (p - y) ** 2, "squared errors.*prediction - target"),
    "classes": (
        lambda p, y, w: F.cross_entropy(p, LABELS, reduction="none", label_smoothing=0.1),
        r"losses\.cross_entropy",
    ),
    "binary": (
        lambda p, y, w: torch.nn.BCEWithLogitsLoss(reduction="none")(p, y.sigmoid()),
        r"losses\.binary_cross_entropy",
    ),
}
RESIDUALS = {
    "0-d": lambda p, y, w: (10 * (w[0, 1] - w[0, 0] * w[0, 0]), 1 - w[0, 0]),
    "unit norm": lambda p, y, w: (p - y, w.square().sum() - 1),
    "meant": lambda p, y, w: (p - y, w.square().sum() - 0),
    "norm": lambda p, y, w: (p - y, w.norm()),
    "mean": lambda p, y, w: (p - y, p.mean()),
    "few squares": lambda p, y, w: (p - y, (w[0] - w[1]) ** 2),
    "Brown and Dennis": lambda p, y, w: (p - y) ** 2 + (p - 1) ** 2,
    "from_loss": lambda p, y, w: losses.from_loss(F.cross_entropy(p, LABELS, reduction="none")),
    "own losses": lambda p, y, w: (losses.cross_entropy(p, LABELS), losses.huber(p - y)),
    "logged": lambda p, y, w: (F.mse_loss(p, y), p - y)[1],
}


def train(residual, solver):
    model, x, y = regression(3, 20, 3, samples=120)
    optimizer = LMMM(model.parameters(), solver=solver)
    for xs, ys in zip(x.split(40), y.split(40), strict=True):
        optimizer.step(lambda xs=xs, ys=ys: residual(model(xs), ys, model[0].weight))
    return optimizer


@pytest.mark.parametrize("solver", ["cg", "stochastic"])
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_gets_one_warning_with_the_line_to_write(name, solver):
    with pytest.warns(UserWarning, match=LOSSES[name][1]) as caught:
        train(LOSSES[name][0], solver)
    assert len(caught) == 1


@pytest.mark.parametrize("name", RESIDUALS)
def test_a_true_residual_gets_none(name, recwarn):
    train(RESIDUALS[name], "cg")
    assert not recwarn.list


@pytest.mark.parametrize("in_dims", [None, 0])
def test_a_fit_is_warned_too(in_dims):
    with pytest.warns(UserWarning, match="sum or mean of squares"):
        least_squares(lambda x: (x - 1, x.square().sum()), torch.ones(2, 2), in_dims=in_dims)
