"""Find the damping of an oscillator from 12 noisy points, with a physics-informed network.

The equation is u″ + c u′ + 36 u = 0, and c is known to lie in [0, 5].
"""

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from cli import make_parser, parse, save
from torch_lmmm import LMMM, Box

STIFFNESS, TRUE_DAMPING = 36.0, 1.2


def solution(t: Tensor) -> Tensor:
    return (-TRUE_DAMPING / 2 * t).exp() * ((STIFFNESS - TRUE_DAMPING**2 / 4) ** 0.5 * t).cos()


def derivative(u: Tensor, t: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), t, create_graph=True)[0]


def main() -> None:
    args = parse(make_parser(__doc__, max_time=20))
    like = {"dtype": torch.float64, "device": args.device}
    seen = torch.linspace(0, 1.2, 12, **like)[:, None]
    measured = solution(seen) + 0.005 * torch.randn_like(seen)
    t = torch.linspace(0, 2.5, 80, **like)[:, None].requires_grad_()

    model = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1)).to(**like)
    nn.init.normal_(model[0].weight, std=2)
    model[0].bias.data = -2.5 * torch.rand(24, **like) * model[0].weight.data[:, 0]
    damping = torch.tensor([4.0], **like, requires_grad=True)
    optimizer = LMMM([{"params": model.parameters()}, {"params": damping, "projection": Box(0, 5)}])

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


if __name__ == "__main__":
    main()
