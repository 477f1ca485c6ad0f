"""Curve fits from a start of ones, as from a user who has no guess."""

import torch

from suite.outcome import Entry, Outcome
from suite.plan import Plan
from torch_lmmm import least_squares

T = torch.linspace(0.1, 5, 40, dtype=torch.float64)
# Each curve, and its true parameters for data of size 1. Those with a 1 in the mask scale with it.
CURVES = [
    (lambda p: p[0] * torch.exp(-p[1] * T), [2, 0.6], [1, 0]),
    (lambda p: p[0] * torch.exp(-p[1] * T) + p[2], [2, 1.7, 0.5], [1, 0, 1]),
    (lambda p: p[0] * torch.exp(-(((T - p[1]) / p[2]) ** 2)), [3, 2, 0.8], [1, 0, 0]),
    (lambda p: p[0] / (1 + ((T - p[1]) / p[2]) ** 2), [3, 2.2, 0.7], [1, 0, 0]),
    (lambda p: p[0] * torch.sigmoid(p[1] * (T - p[2])), [2, 3, 2.5], [1, 0, 0]),
    (lambda p: p[0] * T / (p[1] + T), [4, 2.5], [1, 0]),
]
SIZES = [1e-6, 1e-3, 1, 1e3, 1e6, 1e9]
# These start on a plateau, where some columns of J are all but zero.
X = torch.arange(400, 1601, 200, dtype=torch.float64)
Y = X.new_tensor([0, 0, 0.13, 0.35, 0.75, 0.89, 0.91])
PLATEAUS = {
    "sigmoid": lambda p: 1 / (1 + torch.exp(-p[1] * (X - p[0]))),
    "sigmoid beside a live parameter": lambda p: p[2] / (1 + torch.exp(-p[1] * (X - p[0]))),
    "peak": lambda p: p[2] * torch.exp(-(((X - p[0]) / (20 * p[1])) ** 2)),
    "decay": lambda p: p[2] - p[0] * torch.exp(-p[1] * X / 4),
}


def data_of_any_size(seed: int, plan: Plan) -> Outcome:
    """A fit is solved if its loss is as low as that of the true parameters."""
    torch.manual_seed(seed)
    solved = []
    for curve, truth, mask in CURVES[:1] if plan.is_smoke else CURVES:
        for size in SIZES[:1] if plan.is_smoke else SIZES:
            noise = 0.01 * size * torch.randn_like(T)
            y = curve(T.new_tensor(truth) * size ** T.new_tensor(mask)) + noise
            start = T.new_ones(len(truth))
            fit = least_squares(lambda p, f=curve, y=y: f(p) - y, start, max_steps=100)
            solved.append(bool(fit.loss <= 0.5 * noise.square().sum()))
    return Outcome(f"solved of {len(solved)}", Entry("LMMM", sum(solved)), [], True)


def on_plateaus(_: int, plan: Plan) -> Outcome:
    steps = 1 if plan.is_smoke else 100
    fits = [
        least_squares(lambda p, f=curve: f(p) - Y, X.new_ones(3), max_steps=steps)
        for curve in PLATEAUS.values()
    ]
    largest = max(float(fit.x.abs().max()) for fit in fits)
    return Outcome("digits of the largest parameter", Entry("LMMM", len(f"{largest:.0f}")), [])
