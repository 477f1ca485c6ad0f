"""A network that is monotone by construction, beside a free one, on real data.

diabetes (Efron et al., 2004): the disease's progression never falls with body mass index, blood
pressure, triglycerides or blood sugar, and never rises with HDL cholesterol.
mpg (Auto MPG, Quinlan, 1993): a car's miles per gallon never rise with its displacement, horsepower
or weight.
"""

import torch
from matplotlib.figure import Figure
from mlxtend.data import autompg_data
from sklearn.datasets import load_diabetes
from torch import Tensor, nn

from cli import make_parser, parse, save
from torch_lmmm import LMMM, Box, NonNegative

DIRECTIONS = {
    "diabetes": {"bmi": 1, "bp": 1, "s5": 1, "s6": 1, "s3": -1},
    "mpg": {"displacement": -1, "horsepower": -1, "weight": -1},
}


def load(name: str) -> tuple[Tensor, Tensor, list[str]]:
    """Features, targets and the features' names."""
    if name == "mpg":
        x, y = autompg_data()
        names = ["cylinders", *DIRECTIONS["mpg"], "acceleration", "year", "origin"]
    else:
        data = load_diabetes()
        x, y, names = data.data, data.target, data.feature_names
    return torch.tensor(x[:, : len(names)]).float(), torch.tensor(y[:, None]).float(), names


def fit(x: Tensor, y: Tensor, signs: Tensor | None, max_time: float) -> nn.Module:
    """With rising activations, the signs of the weights settle the direction of each input."""
    model = nn.Sequential(nn.Linear(x.shape[1], 16), nn.Tanh(), nn.Linear(16, 1)).to(x.device)
    projection = None
    if signs is not None:
        lower, upper = torch.where(signs > 0, 0, -torch.inf), torch.where(signs < 0, 0, torch.inf)
        projection = {"0.weight": Box(lower, upper), "2.weight": NonNegative()}
    optimizer = LMMM(model.named_parameters(), projection=projection, l2_penalty={"*.weight": 2.25})
    optimizer.minimize(lambda: model(x) - y, max_steps=200, max_time=max_time, progress=True)
    return model.requires_grad_(False)


def sweeps(model: nn.Module, x: Tensor, feature: int, grid: Tensor) -> Tensor:
    """Each patient's prediction, as one feature runs over a grid."""
    varied = x[:, None].repeat(1, len(grid), 1)
    varied[..., feature] = grid
    return model(varied)[..., 0]


def main() -> None:
    parser = make_parser(__doc__, max_time=15)
    parser.add_argument("--dataset", choices=DIRECTIONS, default="diabetes")
    args = parse(parser)
    (x, y, names), directions = load(args.dataset), DIRECTIONS[args.dataset]
    x, y = x.to(args.device), y.to(args.device)
    train, test = torch.randperm(len(x)).split(int(0.77 * len(x)))
    x, y = ((v - v[train].mean(0)) / v[train].std(0) for v in (x, y))
    signs = x.new_tensor([directions.get(name, 0) for name in names])
    grid = torch.linspace(-4, 4, 41).to(x)

    figure = Figure(figsize=(13, 5), layout="constrained")
    rows = figure.subplots(2, len(directions), sharey=True)
    for (kind, held), panels in zip({"monotone": signs, "free": None}.items(), rows, strict=True):
        model, wrong = fit(x[train], y[train], held, args.max_time / 2), 0
        for (name, direction), axes in zip(directions.items(), panels, strict=True):
            lines = sweeps(model, x[test], names.index(name), grid)
            wrong += int((direction * lines.diff() < -1e-6).any(1).sum())
            axes.plot(grid.cpu(), lines[:30].T.cpu(), color="tab:blue", alpha=0.4)
            axes.set(title=f"{kind}: {name}", xlabel="standard deviations")
        score = 1 - (model(x[test]) - y[test]).square().mean() / y[test].var(correction=0)
        total = len(test) * len(directions)
        print(f"{kind}: held-out R² {score:.2f}; {wrong} of {total} sweeps go the wrong way")
    save(figure, args.out / "constrained_network.png")


if __name__ == "__main__":
    main()
