"""PINNs and small regression networks, where accuracy counts. Each builder takes (seed, dtype).

Their figure is the relative L2 error on points that training never sees.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import exp, pi, sqrt

import torch
from mlxtend.data import autompg_data
from torch import Tensor, nn

from suite.example import cole_hopf
from suite.problem import Problem, Rows, half_square, take
from torch_lmmm import Box, NonNegative

Rectangle = tuple[tuple[float, float], ...]
SPACE_TIME: Rectangle = (-1, 1), (0, 1)


def _tanh_layers(widths: Sequence[int]) -> nn.Sequential:
    network = nn.Sequential()
    for fan_in, fan_out in itertools.pairwise(widths):
        network.extend([nn.Linear(fan_in, fan_out), nn.Tanh()])
    return network[:-1]


def field_network(seed: int, dtype: torch.dtype, *widths: int) -> nn.Sequential:
    """Glorot's initialisation, as is usual for PINNs."""
    torch.manual_seed(seed)
    network = _tanh_layers(widths)
    for linear in network[::2]:
        nn.init.xavier_normal_(linear.weight)
        nn.init.zeros_(linear.bias)
    return network.to(dtype)


def scatter(count: int, domain: Rectangle, seed: int, dtype: torch.dtype) -> Tensor:
    lower, upper = torch.tensor(domain, dtype=dtype).T
    engine = torch.quasirandom.SobolEngine(dimension=len(domain), scramble=True, seed=seed)
    return lower + (upper - lower) * engine.draw(count, dtype=dtype)


def unseen_points(domain: Rectangle, dtype: torch.dtype) -> Tensor:
    return scatter(4000, domain, 99, dtype)


def sides(count: int, domain: Rectangle, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """Evenly spaced points on the bottom, top, left and right."""
    across, up = (torch.linspace(*span, count, dtype=dtype) for span in domain)
    level = [torch.cartesian_prod(across, up[[end]]) for end in (0, -1)]
    upright = [torch.cartesian_prod(across[[end]], up) for end in (0, -1)]
    return *level, *upright


def partials(values: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    (gradient,) = torch.autograd.grad(values.sum(), points, create_graph=True)
    return gradient.split(1, dim=1)


def laplacian(slopes: tuple[Tensor, ...], points: Tensor) -> Tensor:
    return sum(partials(slope, points)[axis] for axis, slope in enumerate(slopes))


def _distance(model: nn.Module, points: Tensor, exact: Tensor) -> Callable[[], float]:
    return lambda: float(torch.linalg.norm(model(points) - exact) / torch.linalg.norm(exact))


def pinn(
    model: nn.Module,
    equation: Callable[[Tensor, Tensor, Rows], Tensor],
    collocation: Tensor,
    known: tuple[Tensor, Tensor],
    unseen: tuple[Tensor, Tensor],
    known_weight: float = 1,
) -> Problem:
    """The mean square of `equation(u, points, rows)`, plus that of the misfit to known values."""
    count, (sites, values) = len(collocation), known
    every_point = collocation.clone().requires_grad_()

    def residual(rows: Rows) -> tuple[Tensor, Tensor]:
        points = every_point if rows is None else collocation[rows].requires_grad_()
        inside = equation(model(points), points, rows) / sqrt(count)
        weight = known_weight * sqrt(len(points) / count / len(sites))
        return inside, weight * (model(sites) - values)

    return Problem(model, residual, count, {"relative error": _distance(model, *unseen)})


def burgers(
    seed: int,
    dtype: torch.dtype = torch.float64,
    widths: Sequence[int] = (20, 20, 20),
    count: int = 3000,
    fine: bool = False,
) -> Problem:
    """u_t + u u_x = (0.01/π) u_xx from −sin πx, between walls at zero. 921 parameters.

    If `fine`, it has more points on the boundary, and more of the others at the shock.
    """
    viscosity = 0.01 / pi

    def equation(u: Tensor, points: Tensor, _: Rows) -> Tensor:
        u_x, u_t = partials(u, points)
        return u_t + u * u_x - viscosity * partials(u_x, points)[0]

    collocation = scatter(count, SPACE_TIME, seed, dtype)
    collocation[: count // 3, 0] *= 0.1  # A third of the points resolve the shock.
    if fine:
        collocation[count // 3 : count // 2, 0] *= 0.02
    start, _, *walls = sides(150 if fine else 100, SPACE_TIME, dtype)
    sites = torch.cat([start, *walls])
    values = torch.where(sites[:, 1:] == 0, -torch.sin(pi * sites[:, :1]), 0)
    unseen = unseen_points(SPACE_TIME, dtype)
    model = field_network(seed, dtype, 2, *widths, 1)
    exact = cole_hopf(unseen, viscosity)
    return pinn(model, equation, collocation, (sites, values), (unseen, exact))


def _standing_wave(
    model: nn.Module,
    collocation: Tensor,
    domain: Rectangle,
    *,
    per_side: int,
    modes: tuple[int, int],
    k_squared: float,
    scale: float,
) -> Problem:
    """(Δu + k²u − f) / scale = 0, with the f that makes u a product of sines, zero on the sides."""

    def exact(points: Tensor) -> Tensor:
        return torch.sin(pi * points.new_tensor(modes) * points).prod(1, keepdim=True)

    forcing = (k_squared - pi**2 * sum(mode**2 for mode in modes)) * exact(collocation)

    def equation(u: Tensor, points: Tensor, rows: Rows) -> Tensor:
        curvature = laplacian(partials(u, points), points)
        return (curvature + k_squared * u - take(forcing, rows)) / scale

    sites = torch.cat(sides(per_side, domain, collocation.dtype))
    known = sites, sites.new_zeros(len(sites), 1)
    unseen = unseen_points(domain, collocation.dtype)
    return pinn(model, equation, collocation, known, (unseen, exact(unseen)))


def helmholtz(seed: int, dtype: torch.dtype = torch.float64) -> Problem:
    """u = sin πx sin 4πy on [−1, 1]². 697 parameters and 1,740 rows."""
    model, domain = field_network(seed, dtype, 2, 24, 24, 1), ((-1, 1), (-1, 1))
    points = scatter(1500, domain, seed, dtype)
    return _standing_wave(model, points, domain, per_side=60, modes=(1, 4), k_squared=1, scale=30)


def poisson(seed: int, dtype: torch.dtype = torch.float64) -> Problem:
    """u = sin 2πx sin 2πy on [0, 1]². Its 4,417 parameters outnumber its 1,020 rows."""
    model, domain = field_network(seed, dtype, 2, 64, 64, 1), ((0, 1), (0, 1))
    points = scatter(900, domain, seed, dtype)
    return _standing_wave(model, points, domain, per_side=30, modes=(2, 2), k_squared=0, scale=10)


@functools.cache
def allen_cahn_solution(modes: int = 4096, steps: int = 2000) -> tuple[Tensor, Tensor, Tensor]:
    """A grid x, 20 times t up to 1, and u[t, x], by Strang splitting.

    Both halves are exact: diffusion in Fourier space, and the reaction in closed form.
    """
    x = torch.arange(modes, dtype=torch.float64) * 2 / modes - 1
    wavenumbers = pi * torch.arange(modes // 2 + 1, dtype=torch.float64)
    smoothing, decay = torch.exp(-1e-4 * wavenumbers**2 / steps), exp(-5 / steps)

    def react_half_a_step(u: Tensor) -> Tensor:
        return u / torch.sqrt(decay + (1 - decay) * u**2)

    u, snapshots = x**2 * torch.cos(pi * x), []
    for _ in range(20):
        for _ in range(steps // 20):
            spectrum = torch.fft.rfft(react_half_a_step(u))
            u = react_half_a_step(torch.fft.irfft(smoothing * spectrum))
        snapshots.append(u)
    return x, torch.arange(1, 21, dtype=torch.float64) / 20, torch.stack(snapshots)


class _OnACircle(nn.Module):
    """Makes the network after it periodic in x."""

    def forward(self, points: Tensor) -> Tensor:
        x, t = points.split(1, dim=1)
        return torch.cat([torch.cos(pi * x), torch.sin(pi * x), t], dim=1)


def allen_cahn(seed: int, dtype: torch.dtype = torch.float64) -> Problem:
    """u_t = 1e-4 u_xx − 5u³ + 5u from x² cos πx, periodic. 1,321 parameters."""

    def equation(u: Tensor, points: Tensor, _: Rows) -> Tensor:
        u_x, u_t = partials(u, points)
        return u_t - 1e-4 * partials(u_x, points)[0] + 5 * u**3 - 5 * u

    model = nn.Sequential(_OnACircle(), *field_network(seed, dtype, 3, 24, 24, 24, 1))
    start = sides(256, SPACE_TIME, dtype)[0]
    known = start, start[:, :1] ** 2 * torch.cos(pi * start[:, :1])
    x, t, u = allen_cahn_solution()
    unseen = torch.cartesian_prod(x[::16], t).to(dtype), u.T[::16].reshape(-1, 1)
    # The customary weight, 100 in the loss. Without it, u = 0 attracts every optimizer.
    return pinn(model, equation, scatter(3000, SPACE_TIME, seed, dtype), known, unseen, 10)


def fisher_front(points: Tensor, diffusivity: float) -> Tensor:
    """Ablowitz and Zeppetella's travelling solution of u_t = D u_xx + 5u(1 − u)."""
    x, t = points.split(1, dim=1)
    return torch.sigmoid(25 / 6 * t - sqrt(5 / (6 * diffusivity)) * (x + 0.3)) ** 2


class _FieldAndCoefficient(nn.Module):
    def __init__(self, field: nn.Module, diffusivity: Tensor) -> None:
        super().__init__()
        self.field, self.diffusivity = field, nn.Parameter(diffusivity)

    def forward(self, points: Tensor) -> Tensor:
        return self.field(points)


def inverse(seed: int, dtype: torch.dtype = torch.float64) -> Problem:
    """Find D in [0.001, 1], and u, from 100 exact readings of Fisher's front. 922 parameters."""
    field, true_diffusivity = field_network(seed, dtype, 2, 20, 20, 20, 1), 0.02
    model = _FieldAndCoefficient(field, torch.tensor([0.5], dtype=dtype))

    def equation(u: Tensor, points: Tensor, _: Rows) -> Tensor:
        u_x, u_t = partials(u, points)
        return u_t - model.diffusivity * partials(u_x, points)[0] - 5 * u * (1 - u)

    sensors, collocation = scatter(2100, SPACE_TIME, seed, dtype).split([100, 2000])
    known, unseen = (
        (points, fisher_front(points, true_diffusivity))
        for points in (sensors, unseen_points(SPACE_TIME, dtype))
    )
    problem = pinn(model, equation, collocation, known, unseen)
    figures = problem.figures | {
        "coefficient's error": lambda: abs(model.diffusivity.item() / true_diffusivity - 1)
    }
    return replace(problem, figures=figures, projection=Box(0.001, 1), constrained=("diffusivity",))


def _fit(
    model: nn.Module,
    target: Callable[..., Tensor],
    dimension: int,
    dtype: torch.dtype,
    nonnegative: tuple[str, ...] = (),
) -> Problem:
    """2000 points of the cube [−1, 1]ᵈ to train on, and as many held out."""
    x, unseen = (torch.rand(4000, dimension, dtype=dtype) * 2 - 1).chunk(2)
    y, exact = (target(*points.T)[:, None] for points in (x, unseen))
    problem = Problem(
        model.to(dtype),
        lambda rows: model(take(x, rows)) - take(y, rows),
        len(x),
        {"held-out error": _distance(model, unseen, exact)},
        NonNegative() if nonnegative else None,
        nonnegative,
        data=(x, y),
    )
    for weight in problem.held():
        weight.detach().abs_()
    return problem


def tiny(seed: int, dtype: torch.dtype = torch.float32, width: int = 20) -> Problem:
    """501 parameters at the usual width, ranked by the training loss."""
    torch.manual_seed(seed)
    model = _tanh_layers([2, width, width, 1])
    problem = _fit(model, lambda x, y: torch.sin(4 * x) * torch.cos(3 * y), 2, dtype)
    loss = {"training loss": lambda: float(half_square(problem.residual(None)))}
    return replace(problem, figures=loss | problem.figures)


def monotone(seed: int, dtype: torch.dtype = torch.float64, width: int = 24) -> Problem:
    """No weight is negative, so the output cannot fall as an input grows."""

    def target(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return torch.tanh(2 * x + y) + torch.exp(y + z) / 4 + 1.2 * x**3

    torch.manual_seed(seed)
    model = _tanh_layers([3, width, width, 1])
    return _fit(model, target, 3, dtype, ("0.weight", "2.weight", "4.weight"))


def monotone_on_cars(seed: int) -> Problem:
    """Auto MPG (Quinlan, 1993), which falls with displacement, horsepower and weight."""
    torch.manual_seed(seed)
    features, mpg = autompg_data()
    x, y = torch.tensor(features[:, :7]), torch.tensor(mpg)[:, None]
    train, unseen = torch.randperm(len(x)).split(314)
    x, y = ((v - v[train].mean(0)) / v[train].std(0) for v in (x, y))
    # One set serves both matrices if the falling inputs are negated, and the free ones come twice.
    falling, free = x[:, 1:4], x[:, [0, 4, 5, 6]]
    x, model = torch.cat([-falling, free, -free], 1), _tanh_layers([11, 16, 1]).double()
    problem = Problem(
        model,
        lambda rows: model(x[take(train, rows)]) - y[take(train, rows)],
        len(train),
        {"held-out error": _distance(model, x[unseen], y[unseen])},
        NonNegative(),
        ("0.weight", "2.weight"),
        penalty=1.0,
    )
    for weight in problem.held():
        weight.detach().abs_()
    return problem


class _ConvexNetwork(nn.Module):
    """Convex in its input while the weights of `middle` and `last` are non-negative."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Linear(3, width)
        self.input_to_middle = nn.Linear(3, width)
        self.input_to_last = nn.Linear(3, 1)
        self.middle = nn.Linear(width, width, bias=False)
        self.last = nn.Linear(width, 1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        hidden = nn.functional.softplus(self.first(x))
        hidden = nn.functional.softplus(self.input_to_middle(x) + self.middle(hidden))
        return self.input_to_last(x) + self.last(hidden)


def convex(seed: int, dtype: torch.dtype = torch.float64, width: int = 24) -> Problem:
    def target(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        soft_maximum = torch.logsumexp(3 * torch.stack([x, y, z]), dim=0) / 3
        return soft_maximum + (x - y) ** 2 + z**4

    torch.manual_seed(seed)
    return _fit(_ConvexNetwork(width), target, 3, dtype, ("middle.weight", "last.weight"))
