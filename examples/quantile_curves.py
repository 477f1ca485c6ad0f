"""Curves for five quantiles of a car's miles per gallon, which may neither cross nor rise.

The data are Auto MPG (Quinlan, 1993). The same network is also fitted without the constraints.
"""

import torch
from matplotlib.figure import Figure
from mlxtend.data import autompg_data
from torch import Tensor, nn

from cli import make_parser, parse, save
from torch_lmmm import LMMM, at_least, at_most, losses

LEVELS = 0.1, 0.25, 0.5, 0.75, 0.9
TRAINING_CARS = 60


def fit(x: Tensor, y: Tensor, grid: Tensor | None, max_time: float) -> nn.Module:
    """Without a grid, the curves are free."""
    model = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, len(LEVELS))).to(x)

    def closure() -> tuple:
        residual = losses.quantile(model(x) - y, x.new_tensor(LEVELS), scale=0.1)
        if grid is None:
            return (residual,)
        curves = model(grid)
        return residual, at_least(curves.diff(dim=1), 0), at_most(curves.diff(dim=0), 0)

    optimizer = LMMM(model.named_parameters(), l2_penalty={"*.weight": 0.2})
    optimizer.minimize(closure, max_steps=100, max_time=max_time, progress=True)
    return model.requires_grad_(False)


def main() -> None:
    args = parse(make_parser(__doc__, max_time=30))
    features, mpg = autompg_data()
    cars = torch.stack([torch.tensor(features[:, 2]), torch.tensor(mpg)], 1)[torch.randperm(392)]
    mean, deviation = cars[:TRAINING_CARS].mean(0), cars[:TRAINING_CARS].std(0)
    x, y = ((cars - mean) / deviation).to(args.device).chunk(2, dim=1)
    train, test = slice(TRAINING_CARS), slice(TRAINING_CARS, None)
    grid = torch.linspace(x.min(), x.max(), 40).to(x)[:, None]

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, held) in zip(panels, {"free": None, "constrained": grid}.items(), strict=True):
        model = fit(x[train], y[train], held, args.max_time / 2)
        curves, errors = model(grid).cpu() * deviation[1] + mean[1], y[test] - model(x[test])
        pinball = (errors * (x.new_tensor(LEVELS) - (errors < 0).to(x))).mean() * deviation[1]
        crossing, rise = (max(0, v.max()) for v in (-curves.diff(dim=1), curves.diff(dim=0)))
        print(
            f"{name}: held-out pinball loss {pinball:.3f}; the curves cross by {crossing:.2g} and "
            f"rise by {rise:.2g} miles per gallon"
        )
        axes.scatter(*cars[test].T, s=8, color="lightgray", label="held out")
        axes.scatter(*cars[train].T, s=12, color="black", label="training")
        labels = [f"{level:.0%}" for level in LEVELS]
        axes.plot(grid.cpu() * deviation[0] + mean[0], curves, label=labels)
        axes.set(title=name, xlabel="horsepower")
    panels[0].set_ylabel("miles per gallon")
    panels[1].legend()
    save(figure, args.out / "quantile_curves.png")


if __name__ == "__main__":
    main()
