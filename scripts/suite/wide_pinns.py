"""PINNs of the sizes that are usual in DeepXDE and PINNacle. Each builder takes a seed."""

from collections.abc import Callable
from math import pi, sqrt

import torch
from torch import Tensor

from suite import small_networks as small
from suite.problem import Problem, Rows, take
from suite.small_networks import (
    field_network,
    laplacian,
    partials,
    pinn,
    scatter,
    sides,
    unseen_points,
)

DTYPE = torch.float64
USUAL, WIDER = (50,) * 4, (128,) * 3


def _with_exact(exact: Callable[[Tensor], Tensor], *points: Tensor) -> list[tuple[Tensor, Tensor]]:
    return [(part, exact(part)) for part in points]


def burgers(seed: int) -> Problem:
    """7,851 parameters and 6,300 rows."""
    return small.burgers(seed, widths=USUAL, count=6000)


def kovasznay(seed: int, widths: tuple[int, ...] = USUAL) -> Problem:
    """Steady Navier–Stokes flow behind a grid, at Re = 20. 7,953 parameters and 9,000 rows."""
    reynolds, domain = 20, ((-0.5, 1), (-0.5, 1.5))
    rate = reynolds / 2 - sqrt(reynolds**2 / 4 + 4 * pi**2)

    def exact(points: Tensor) -> Tensor:
        x, y = points.split(1, dim=1)
        wave = torch.polar(torch.exp(rate * x), 2 * pi * y)
        pressure = (1 - torch.exp(2 * rate * x)) / 2
        return torch.cat([1 - wave.real, rate / (2 * pi) * wave.imag, pressure], dim=1)

    def equation(fields: Tensor, points: Tensor, _: Rows) -> Tensor:
        u, v, _ = columns = fields.split(1, dim=1)
        of_u, of_v, of_p = (partials(column, points) for column in columns)
        forces = [
            u * slopes[0] + v * slopes[1] + push - laplacian(slopes, points) / reynolds
            for slopes, push in zip((of_u, of_v), of_p, strict=True)
        ]
        return torch.cat([*forces, of_u[0] + of_v[1]], dim=1)

    data = _with_exact(exact, torch.cat(sides(100, domain, DTYPE)), unseen_points(domain, DTYPE))
    model = field_network(seed, DTYPE, 2, *widths, 3)
    return pinn(model, equation, scatter(2600, domain, seed, DTYPE), *data)


def solitons(seed: int) -> Problem:
    """Two solitons of u_t + 6 u u_x + u_xxx = 0 pass each other. 7,851 parameters, 4,300 rows."""
    domain = (-5, 5), (-0.25, 0.25)

    def exact(points: Tensor) -> Tensor:
        x, t = points.split(1, dim=1)
        top = 3 + 4 * torch.cosh(2 * x - 8 * t) + torch.cosh(4 * x - 64 * t)
        return 12 * top / (3 * torch.cosh(x - 28 * t) + torch.cosh(3 * x - 36 * t)) ** 2

    def equation(u: Tensor, points: Tensor, _: Rows) -> Tensor:
        u_x, u_t = partials(u, points)
        u_xxx = partials(partials(u_x, points)[0], points)[0]
        return (u_t + 6 * u * u_x + u_xxx) / 30

    start, _, *walls = sides(100, domain, DTYPE)
    data = _with_exact(exact, torch.cat([start, *walls]), unseen_points(domain, DTYPE))
    model = field_network(seed, DTYPE, 2, *USUAL, 1)
    return pinn(model, equation, scatter(4000, domain, seed, DTYPE), *data)


def reaction_in_a_cube(seed: int) -> Problem:
    """Δu − u³ = f in [0, 1]³, with known values on the faces. 12,801 parameters, 6,200 rows."""
    domain = ((0, 1),) * 3

    def exact(points: Tensor) -> Tensor:
        x, y, z = points.split(1, dim=1)
        return torch.sin(2 * pi * x * y) * torch.cos(pi * z) + torch.exp(x - y * z)

    def operator(u: Tensor, points: Tensor) -> Tensor:
        return laplacian(partials(u, points), points) - u**3

    inside, faces = scatter(6200, domain, seed, DTYPE).split([5000, 1200])
    for index, face in enumerate(faces.chunk(6)):
        face[:, index // 2] = index % 2
    free = inside.clone().requires_grad_()
    forcing = operator(exact(free), free).detach()

    def equation(u: Tensor, points: Tensor, rows: Rows) -> Tensor:
        return (operator(u, points) - take(forcing, rows)) / 10

    model = field_network(seed, DTYPE, 3, *[64] * 4, 1)
    return pinn(model, equation, inside, *_with_exact(exact, faces, unseen_points(domain, DTYPE)))
