"""Fit a decay and a peak to data with outliers: bounded, robust, and with error bars."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from cli import make_parser, parse, save
from torch_lmmm import LMMM, Box, losses

# For each parameter: the true value, the start, and the bounds.
PARAMETERS = {
    "amplitude": (5.0, 1.0, 0.0, torch.inf),
    "lifetime": (2.0, 1.0, 0.1, 20.0),
    "height": (2.0, 1.0, 0.0, torch.inf),
    "centre": (6.0, 5.0, 0.0, 10.0),
    "width": (0.6, 1.0, 0.1, 3.0),
}
NOISE = 0.1


def curve(p: Tensor, t: Tensor) -> Tensor:
    amplitude, lifetime, height, centre, width = p
    return amplitude * (-t / lifetime).exp() + height * (-0.5 * ((t - centre) / width) ** 2).exp()


def main() -> None:
    args = parse(make_parser(__doc__, max_time=10))
    table = torch.tensor(list(PARAMETERS.values()), dtype=torch.float64, device=args.device)
    truth, start, lower, upper = table.T
    t = torch.linspace(0, 10, 200).to(truth)
    y = curve(truth, t) + NOISE * torch.randn_like(t)
    y[::17] += 4 * torch.rand_like(y[::17])

    p = start.clone().requires_grad_()
    optimizer = LMMM([p], projection=Box(lower, upper))

    def robust() -> Tensor:
        return losses.cauchy(curve(p, t) - y, scale=2.5 * NOISE)

    result = optimizer.minimize(robust, max_time=args.max_time, progress=True)
    print(f"{result.status} after {result.steps} steps")
    inliers = (curve(p, t) - y).abs() < 4 * NOISE
    covariance = optimizer.covariance(robust)
    fitted = p.detach()
    for name, value, error, true in zip(
        PARAMETERS, fitted, covariance.diagonal().sqrt(), truth, strict=True
    ):
        print(f"{name:>10} = {value:.3f} ± {error:.3f}   (true {true:g})")

    slopes = torch.func.jacrev(curve)(fitted, t)
    band = 2 * (slopes @ covariance * slopes).sum(1).sqrt()
    t, y, line, band, inliers = (v.cpu() for v in (t, y, curve(fitted, t), band, inliers))
    figure = Figure(figsize=(8, 4.5))
    axes = figure.subplots(subplot_kw={"xlabel": "t", "ylabel": "y"})
    axes.plot(t[inliers], y[inliers], ".", color="0.6", label="data")
    axes.plot(t[~inliers], y[~inliers], "x", color="tab:red", label="outliers")
    axes.plot(t, line, label="fit")
    axes.fill_between(t, line - band, line + band, alpha=0.4, label="± 2 standard errors")
    axes.legend()
    save(figure, args.out / "curve_fit.png")


if __name__ == "__main__":
    main()
