"""Train a physics-informed network.

oscillator: find c in u″ + c u′ + 36 u = 0 from 12 noisy points, given that it lies in [0, 5].
burgers: solve u_t + u u_x = (0.01/π) u_xx from u = −sin πx, and draw the error.
"""

import argparse
from math import pi

import numpy as np
import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor, nn

from cli import make_parser, parse, save
from torch_lmmm import LMMM, Box

VISCOSITY = 0.01 / pi
STIFFNESS, TRUE_DAMPING = 36.0, 1.2


def precision_on(device: str) -> dict:
    """MPS has no float64, so it gives fewer digits."""
    is_single = torch.device(device).type == "mps"
    return {"dtype": torch.float32 if is_single else torch.float64, "device": device}


def solution(t: Tensor) -> Tensor:
    return (-TRUE_DAMPING / 2 * t).exp() * ((STIFFNESS - TRUE_DAMPING**2 / 4) ** 0.5 * t).cos()


def derivative(u: Tensor, t: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), t, create_graph=True)[0]


def oscillator(args: argparse.Namespace) -> None:
    like = precision_on(args.device)
    seen = torch.linspace(0, 1.2, 12, **like)[:, None]
    measured = solution(seen) + 0.005 * torch.randn_like(seen)
    t = torch.linspace(0, 2.5, 80, **like)[:, None].requires_grad_()

    model = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1)).to(**like)
    nn.init.normal_(model[0].weight, std=2)
    model[0].bias.data = -2.5 * torch.rand(24, **like) * model[0].weight.data[:, 0]
    damping = torch.tensor([4.0], **like, requires_grad=True)
    optimizer = LMMM(
        [*model.named_parameters(), ("damping", damping)], projection={"damping": Box(0, 5)}
    )

    def residual() -> dict[str, Tensor]:
        u = model(t)
        speed = derivative(u, t)
        equation = derivative(speed, t) + damping * speed + STIFFNESS * u
        return {"equation": equation / STIFFNESS, "data": model(seen) - measured}

    result = optimizer.minimize(residual, max_steps=200, max_time=args.max_time, progress=True)
    print(f"{result.status} after {result.steps} steps")
    print(f"c = {damping.item():.3f} (true {TRUE_DAMPING})")

    figure = Figure(figsize=(8, 4.5))
    axes, times = figure.subplots(subplot_kw={"xlabel": "t", "ylabel": "u"}), t.detach().cpu()
    axes.plot(times, solution(times), color="0.8", linewidth=5, label="true solution")
    axes.plot(times, model(t).detach().cpu(), label=f"network, c = {damping.item():.3f}")
    axes.plot(seen.cpu(), measured.cpu(), "o", label="measurements")
    axes.legend()
    save(figure, args.out / "pinn.png")


def cole_hopf(points: Tensor, viscosity: float) -> Tensor:
    """Burgers' solution from −sin πx, by Gauss–Hermite quadrature."""
    x, t = points.double().split(1, dim=1)
    abscissas, masses = (x.new_tensor(a) for a in np.polynomial.hermite.hermgauss(150))
    angles = pi * (x - 2 * torch.sqrt(viscosity * t) * abscissas)
    density = torch.softmax(masses.log() - angles.cos() / (2 * pi * viscosity), dim=1)
    return -torch.linalg.vecdot(density, angles.sin())[:, None]


def burgers(args: argparse.Namespace) -> None:
    like = precision_on(args.device)
    points = torch.quasirandom.SobolEngine(2, scramble=True, seed=args.seed).draw(3000).to(**like)
    points[:, 0] = 2 * points[:, 0] - 1
    points[::3, 0] /= 10  # A steep front forms at x = 0.
    points.requires_grad_()
    x, t = torch.linspace(-1, 1, 401, **like), torch.linspace(0, 1, 101, **like)
    start, walls = torch.cartesian_prod(x[::4], t[:1]), torch.cartesian_prod(x[[0, -1]], t)

    layers = [nn.Linear(a, b, **like) for a, b in [(2, 20), (20, 20), (20, 20), (20, 1)]]
    for layer in layers:
        nn.init.xavier_normal_(layer.weight)
    model = nn.Sequential(*(part for layer in layers for part in (layer, nn.Tanh())))[:-1]

    def residual() -> dict[str, Tensor]:
        u = model(points)
        u_x, u_t = derivative(u, points).split(1, dim=1)
        terms = {
            "equation": u_t + u * u_x - VISCOSITY * derivative(u_x, points)[:, :1],
            "start": model(start) + torch.sin(pi * start[:, :1]),
            "walls": model(walls),
        }
        return {name: term / len(term) ** 0.5 for name, term in terms.items()}

    result = LMMM(model.parameters()).minimize(residual, max_time=args.max_time, progress=True)
    grid = torch.cartesian_prod(x, t)
    found, exact = model(grid).detach().cpu(), cole_hopf(grid.cpu(), VISCOSITY)
    print(f"{result.status} after {result.steps} steps")
    print(f"relative error {(found - exact).norm() / exact.norm():.2e}")

    figure = Figure(figsize=(11, 4), layout="constrained")
    error = (found - exact).abs()
    panels = {
        "the network's u": (found, {"cmap": "RdBu_r"}),
        "its absolute error": (error.clamp(min=1e-3 * error.median()), {"norm": LogNorm()}),
    }
    for axes, (title, (values, style)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        arrays = (part.cpu().numpy() for part in (t, x, values.view(len(x), len(t))))
        mesh = axes.pcolormesh(*arrays, **style)
        figure.colorbar(mesh)
        axes.set(title=title, xlabel="t", ylabel="x")
    save(figure, args.out / "pinn_burgers.png")


def main() -> None:
    problems = {"oscillator": oscillator, "burgers": burgers}
    parser = make_parser(__doc__, max_time=20)
    parser.add_argument("--problem", choices=problems, default="oscillator")
    args = parse(parser)
    problems[args.problem](args)


if __name__ == "__main__":
    main()
