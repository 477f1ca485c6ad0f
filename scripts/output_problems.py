"""Problems with constraints on outputs. Each closure is written as a user would write it.

The numbered ones are the sums of squares with nonlinear constraints in Hock and Schittkowski's
*Test Examples for Nonlinear Programming Codes* (1981).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from suite.training_tasks import dense
from torch_lmmm import LMMM, Box, L2Ball, at_least, at_most, equal_to, losses

INF, SQRT2 = math.inf, math.sqrt(2)


@dataclass(frozen=True)
class Problem:
    parameters: dict[str, Tensor]
    closure: Callable[[], tuple]  # The residual, and then the constraints.
    sets: dict[str, Callable[[Tensor], Tensor]] = field(default_factory=dict)
    ridge: float = 0.0
    held_out: Callable[[], Tensor] | None = None  # Errors at points that the closure never sees.

    def optimizer(self, **options) -> LMMM:
        return LMMM(self.parameters.items(), projection=self.sets, l2_penalty=self.ridge, **options)

    def evaluate(self) -> tuple[Tensor, Tensor, Tensor]:
        """The objective, what must be 0, and what must be at most 0."""
        residual, *constraints = self.closure()
        squares = sum(p.square().sum() for p in self.parameters.values()) if self.ridge else 0
        kinds = ([c.excess.flatten() for c in constraints if c.is_equality == k] for k in (1, 0))
        rows = (torch.cat([residual.new_zeros(0), *parts]) for parts in kinds)
        return 0.5 * (residual.square().sum() + self.ridge * squares), *rows

    def measure(self) -> tuple[float, float]:
        """The objective and the largest violation."""
        objective, equal, below = self.evaluate()
        return objective.item(), max(0, torch.cat([equal.abs(), below]).max().item())


@dataclass(frozen=True)
class Small:
    """Each function takes the unknowns one by one, and returns a list."""

    start: list[float]
    residual: Callable[..., list]
    zero: Callable[..., list] | None = None
    positive: Callable[..., list] | None = None
    lower: list[float] | float = -INF
    upper: list[float] | float = INF

    def problem(self, unit: float = 1.0) -> Problem:
        x = torch.tensor(self.start, dtype=torch.float64, requires_grad=True)
        kinds = [pair for pair in [(equal_to, self.zero), (at_least, self.positive)] if pair[1]]

        def closure() -> tuple:
            constraints = (kind(unit * torch.hstack(rows(*x)), 0) for kind, rows in kinds)
            return torch.hstack(self.residual(*x)), *constraints

        box = Box(x.new_tensor(self.lower), x.new_tensor(self.upper))
        return Problem({"x": x}, closure, {"x": box})


def _rosenbrock(x: Tensor, y: Tensor) -> list[Tensor]:
    return [10 * (y - x * x), 1 - x]


# The share of available chlorine in a product, in percent, by its age in weeks.
_CHLORINE = {
    8: [49, 49], 10: [48, 47, 48, 47], 12: [46, 46, 45, 43], 14: [45, 43, 43], 16: [44, 43, 43],
    18: [46, 45], 20: [42, 42, 43], 22: [41, 41, 40], 24: [42, 40, 40], 26: [41, 40, 41],
    28: [41, 40], 30: [40, 40, 38], 32: [41, 40], 34: [40], 36: [41, 38], 38: [40, 40], 40: [39],
    42: [39],
}  # fmt: skip
_WEEKS, _PERCENT = torch.tensor([(k, v) for k in _CHLORINE for v in _CHLORINE[k]]).double().T
_TIMES = torch.linspace(0, 300, 200, dtype=torch.float64)


def _battery(series: Tensor, *pairs: Tensor) -> Tensor:
    """The voltage over a resistor and two RC pairs, under 5 A."""
    both = zip(pairs[::2], pairs[1::2], strict=True)
    return 5 * (series + sum(r * (1 - torch.exp(-_TIMES / (r * c))) for r, c in both))


_NOISE = torch.randn(200, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
_VOLTAGE = _battery(0.01, 0.015, 300, 0.02, 2000) + _NOISE / 1000

SMALL = {
    "6": Small([-1.2, 1], lambda x, y: [1 - x], lambda x, y: [10 * (y - x * x)]),
    "14": Small(
        [2, 2],
        lambda x, y: [x - 2, y - 1],
        lambda x, y: [x - 2 * y + 1],
        lambda x, y: [1 - x * x / 4 - y * y],
    ),
    "15": Small([-2, 1], _rosenbrock, None, lambda x, y: [x * y - 1, x + y * y], upper=[0.5, INF]),
    "16": Small(
        [-2, 1], _rosenbrock, None, lambda x, y: [x + y * y, x * x + y], [-0.5, -INF], [0.5, 1]
    ),
    "17": Small(
        [-2, 1], _rosenbrock, None, lambda x, y: [y * y - x, x * x - y], [-0.5, -INF], [0.5, 1]
    ),
    "18": Small(
        [2, 2],
        lambda x, y: [0.1 * x, y],
        positive=lambda x, y: [x * y - 25, x * x + y * y - 25],
        lower=[2, 0],
        upper=50,
    ),
    "20": Small(
        [-2, 1],
        _rosenbrock,
        positive=lambda x, y: [x + y * y, x * x + y, x * x + y * y - 1],
        lower=[-0.5, -INF],
        upper=[0.5, INF],
    ),
    "22": Small([2, 2], lambda x, y: [x - 2, y - 1], None, lambda x, y: [2 - x - y, y - x * x]),
    "23": Small(
        [3, 1],
        lambda x, y: [x, y],
        positive=lambda x, y: [
            *(x + y - 1, x * x + y * y - 1, 9 * x * x + y * y - 9),
            *(x * x - y, y * y - x),
        ],
        lower=-50,
        upper=50,
    ),
    "26": Small(
        [-2.6, 2, 2],
        lambda x, y, z: [x - y, (y - z) ** 2],
        lambda x, y, z: [(1 + y * y) * x + z**4 - 3],
    ),
    "27": Small(
        [2, 2, 2], lambda x, y, _: [0.1 * (x - 1), y - x * x], lambda x, _, z: [x + z * z + 1]
    ),
    "42": Small(
        [1, 1, 1, 1],
        lambda *x: [entry - k for k, entry in enumerate(x, 1)],
        lambda x, _, z, u: [x - 2, z * z + u * u - 2],
    ),
    "46": Small(
        [1 / SQRT2, 1.75, 0.5, 2, 2],
        lambda x, y, z, u, v: [x - y, z - 1, (u - 1) ** 2, (v - 1) ** 3],
        lambda x, y, z, u, v: [x * x * u + (u - v).sin() - 1, y + z**4 * u * u - 2],
    ),
    "57": Small(
        [0.42, 5],
        lambda x, y: [_PERCENT / 100 - x - (0.49 - x) * torch.exp(y * (8 - _WEEKS))],
        positive=lambda x, y: [(0.49 - x) * y - 0.09],
        lower=[0.4, -4],
    ),
    "60": Small(
        [2, 2, 2],
        lambda x, y, z: [x - 1, x - y, (y - z) ** 2],
        lambda x, y, z: [x * (1 + y * y) + z**4 - 4 - 3 * SQRT2],
        lower=-10,
        upper=10,
    ),
    "65": Small(
        [-5, 5, 0],
        lambda x, y, z: [x - y, (x + y - 10) / 3, z - 5],
        positive=lambda x, y, z: [48 - x * x - y * y - z * z],
        lower=[-4.5, -4.5, -5],
        upper=[4.5, 4.5, 5],
    ),
    "77": Small(
        [2] * 5,
        lambda x, y, z, u, v: [x - 1, x - y, z - 1, (u - 1) ** 2, (v - 1) ** 3],
        lambda x, y, z, u, v: [x * x * u + (u - v).sin() - 2 * SQRT2, y + z**4 * u * u - 8 - SQRT2],
    ),
    "79": Small(
        [2] * 5,
        lambda x, y, z, u, v: [x - 1, x - y, y - z, (z - u) ** 2, (u - v) ** 2],
        lambda x, y, z, u, v: [
            x + y * y + z**3 - 2 - 3 * SQRT2,
            y - z * z + u + 2 - 2 * SQRT2,
            x * v - 2,
        ],
    ),
    "battery": Small(
        [0.02, 0.01, 100, 0.01, 1000],
        lambda *parts: [_battery(*parts) - _VOLTAGE],
        positive=lambda _, r, c, slow_r, slow_c: [20 - r * c, 20 - slow_r * slow_c],
        lower=[1e-4, 1e-4, 1, 1e-4, 1],
        upper=[1, 1, 1e5, 1, 1e5],
    ),
}


def _on(model: nn.Module, closure: Callable[[], tuple], **details) -> Problem:
    return Problem(dict(model.named_parameters()), closure, **details)


def _slopes(values: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


def capped(widths: tuple[int, ...] = (32,), **details) -> Problem:
    """A regression whose 300 outputs must stay below a quarter of the data."""

    def truth(x: Tensor) -> Tensor:
        return (2 * x[:, :1]).sin() + 0.5 * x[:, 1:].prod(1, keepdim=True)

    x, model = torch.randn(300, 3), dense(nn.Tanh, 3, *widths, 1)
    y, fresh = truth(x) + 0.1 * torch.randn(300, 1), torch.randn(1000, 3)

    def closure() -> tuple:
        output = model(x)
        return output - y, at_most(output, 0.6)

    def held_out() -> Tensor:
        return model(fresh) - truth(fresh).clamp(max=0.6)

    return _on(model, closure, ridge=0.01, held_out=held_out, **details)


def wide() -> Problem:
    """The same with 4,500 weights, in balls."""
    return capped((64, 64), sets={f"{k}.weight": L2Ball(2, dim=1) for k in (0, 2, 4)})


def slope() -> Problem:
    """A regression that must rise with its first input, although the data do not."""

    def truth(x: Tensor) -> Tensor:
        return x[:, :1] + 0.4 * (5 * x[:, :1]).sin() + x[:, 1:] ** 2

    x, model = 2 * torch.rand(200, 2) - 1, dense(nn.Tanh, 2, 12, 12, 1)
    y, fresh = truth(x) + 0.1 * torch.randn(200, 1), 2 * torch.rand(1000, 2) - 1

    def closure() -> tuple:
        output = model(x)
        return output - y, at_least(_slopes(output, x)[:, 0], 0)

    x.requires_grad_()
    return _on(model, closure, ridge=0.01, held_out=lambda: model(fresh) - truth(fresh))


def pinn() -> Problem:
    """u″ + u − u³ = f, with its boundary values and its integral as equations."""

    def truth(x: Tensor) -> Tensor:
        return (6 * x).sin() + 0.5

    model = dense(nn.Tanh, 1, 12, 12, 1).double()
    x, weights = (torch.tensor(part)[:, None] for part in np.polynomial.legendre.leggauss(100))
    source, fresh = -36 * (6 * x).sin() + truth(x) - truth(x) ** 3, torch.linspace(-1, 1, 501)
    ends, fresh = x.new_tensor([[-1], [1]]), fresh.double()[:, None]

    def closure() -> tuple:
        u = model(x)
        equation = 0.1 * (_slopes(_slopes(u, x), x) + u - u**3 - source)
        return equation, equal_to(model(ends), truth(ends)), equal_to((weights * u).sum(), 1)

    x.requires_grad_()
    return _on(model, closure, held_out=lambda: model(fresh) - truth(fresh))


def obstacle() -> Problem:
    """A string with fixed ends, pulled tight over a parabola."""
    model, x = dense(nn.Tanh, 1, 16, 1).double(), torch.linspace(-1, 1, 101).double()[:, None]
    between, contact = (x[1:] + x[:-1]) / 2, 1 - math.sqrt(3) / 2
    line = 4 * contact * (1 - between.abs())
    truth = line.where(between.abs() > contact, 0.5 - 2 * between**2)

    def closure() -> tuple:
        u = model(x)
        return u.diff(dim=0) * math.sqrt(50), equal_to(u[::100], 0), at_least(u, 0.5 - 2 * x * x)

    return _on(model, closure, held_out=lambda: model(between) - truth)


def fair() -> Problem:
    """A classifier whose mean scores in two groups differ by at most 0.02."""
    member = torch.rand(2000) < 0.4
    x = torch.randn(2000, 6) + member[:, None] * torch.linspace(1, 0, 6)
    model = dense(nn.Tanh, 6, 16, 1)
    y = (2 * x[:, 0] + x[:, 1] * x[:, 2] - x[:, 4] - 1).sigmoid().bernoulli()
    (x, fresh), (y, fresh_y), member = x.chunk(2), y.chunk(2), member[:1000].float()
    signs = member / member.sum() - (1 - member) / (1 - member).sum()

    def closure() -> tuple:
        logits = model(x)[:, 0]
        gap = signs.dot(logits.sigmoid())
        return losses.binary_cross_entropy(logits, y), at_most(torch.stack([gap, -gap]), 0.02)

    return _on(model, closure, ridge=0.5, held_out=lambda: model(fresh)[:, 0].sigmoid() - fresh_y)


# No default was chosen on the next two.


def conserved() -> Problem:
    """A noisy pendulum's path, which must keep its energy at 12 moments."""
    t, step, states = torch.linspace(0, 6, 601)[:, None], 0.01, [torch.tensor([1.5, 0])]
    for _ in range(600):
        angle, speed = states[-1]
        half = speed - step / 2 * angle.sin()
        angle = angle + step * half
        states.append(torch.stack([angle, half - step / 2 * angle.sin()]))
    truth, model, t = torch.stack(states), dense(nn.Tanh, 1, 24, 2), t / 3 - 1
    y = truth[::10] + 0.15 * torch.randn(61, 2)

    def closure() -> tuple:
        angle, speed = model(t[25::50]).T
        return model(t[::10]) - y, equal_to(speed**2 / 2 - angle.cos(), -math.cos(1.5))

    return _on(model, closure, ridge=0.003, held_out=lambda: model(t) - truth)


def convex() -> Problem:
    """Noisy prices of options, whose curve must fall with a slope above −1, and be convex."""

    def truth(x: Tensor) -> Tensor:
        return nn.functional.softplus(-x, beta=6)

    x, model = 2 * torch.rand(80, 1) - 1, dense(nn.Tanh, 1, 16, 16, 1)
    y, grid = truth(x) + 0.05 * torch.randn(80, 1), torch.linspace(-1, 1, 60)[:, None]

    def closure() -> tuple:
        first = _slopes(model(grid), grid)
        shape = at_most(first, 0), at_least(first, -1), at_least(_slopes(first, grid), 0)
        return model(x) - y, *shape

    grid.requires_grad_()
    return _on(model, closure, ridge=0.001, held_out=lambda: model(grid) - truth(grid))


NETWORKS = {f.__name__: f for f in (capped, slope, pinn, obstacle, fair, wide, conserved, convex)}
