"""The 35 least-squares problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, cat, cos, exp, sin, stack
from torch.nn.functional import pad


@dataclass(frozen=True)
class Problem:
    name: str
    residual: Callable[[Tensor], Tensor]
    start: Tensor
    minima: tuple[float, ...]  # The published values of ‖F‖² at local minima, to six digits.


PROBLEMS: list[Problem] = []


def vector(values: Sequence[float] | str) -> Tensor:
    numbers = [float(word) for word in values.split()] if isinstance(values, str) else values
    return torch.tensor(numbers, dtype=torch.float64)


def count(last: int) -> Tensor:
    return torch.arange(1, last + 1, dtype=torch.float64)


def problem(start: Sequence[float] | Tensor, *minima: float) -> Callable:
    def register(residual: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        point = start if isinstance(start, Tensor) else vector(start)
        PROBLEMS.append(Problem(residual.__name__, residual, point, minima or (0.0,)))
        return residual

    return register


@problem([-1.2, 1])
def rosenbrock(x: Tensor) -> Tensor:
    return cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


@problem([0.5, -2], 0, 48.9842)
def freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x
    return stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


@problem([0, 1])
def powell_badly_scaled(x: Tensor) -> Tensor:
    return stack([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001])


@problem([1, 1])
def brown_badly_scaled(x: Tensor) -> Tensor:
    return stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


@problem([1, 1])
def beale(x: Tensor) -> Tensor:
    return vector([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** count(3))


@problem([0.3, 0.4], 124.362)
def jennrich_sampson(x: Tensor) -> Tensor:
    return 2 + 2 * count(10) - exp(count(10)[:, None] * x).sum(1)


@problem([-1, 0, 0])
def helical_valley(x: Tensor) -> Tensor:
    turn = torch.atan(x[1] / x[0]) / (2 * math.pi) + 0.5 * (x[0] < 0)
    return stack([10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2]])


@problem([1, 1, 1], 8.21487e-3, 17.4286)
def bard(x: Tensor) -> Tensor:
    y = vector(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.1 4.39")
    u, v = count(15), 16 - count(15)
    return y - x[0] - u / (v * x[1] + u.minimum(v) * x[2])


@problem([0.4, 1, 0], 1.12793e-8)
def gaussian(x: Tensor) -> Tensor:
    half = vector(".0009 .0044 .0175 .054 .1295 .242 .3521")
    y = cat([half, vector([0.3989]), half.flip(0)])
    return x[0] * exp(-x[1] * ((8 - count(15)) / 2 - x[2]) ** 2 / 2) - y


@problem([0.02, 4000, 250], 87.9458)
def meyer(x: Tensor) -> Tensor:
    y = "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
    return x[0] * exp(x[1] / (45 + 5 * count(16) + x[2])) - vector(y)


@problem([5, 2.5, 0.15])
def gulf(x: Tensor) -> Tensor:
    t = count(99) / 100
    return exp(-((25 + (-50 * t.log()) ** (2 / 3) - x[1]).abs() ** x[2]) / x[0]) - t


@problem([0, 10, 20])
def box_three_dimensional(x: Tensor) -> Tensor:
    t = count(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


@problem([3, -1, 0, 1])
def powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    return cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@problem([-3, -1, -3, -1])
def wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


@problem([0.25, 0.39, 0.415, 0.39], 3.07505e-4, 1.02734e-3)
def kowalik_osborne(x: Tensor) -> Tensor:
    y = vector(".1957 .1947 .1735 .16 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
    u = vector("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@problem([25, 5, -5, -1], 85822.2)
def brown_dennis(x: Tensor) -> Tensor:
    t = count(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


@problem([0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5)
def osborne_1(x: Tensor) -> Tensor:
    y = vector(
        "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 "
        "478 467 457 448 438 431 424 420 414 411 406"
    )
    t = 10 * (count(33) - 1)
    return y / 1000 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


@problem([1, 2, 1, 1, 1, 1], 0, 5.65565e-3)
def biggs_exp6(x: Tensor) -> Tensor:
    t = count(13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


@problem([1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2)
def osborne_2(x: Tensor) -> Tensor:
    y = vector(
        "1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 "
        "649 694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 "
        "653 672 708 633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54"
    )
    t = (count(65) - 1) / 10
    return y / 1000 - x[0] * exp(-t * x[4]) - exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]


@problem([0] * 9, 1.39976e-6)
def watson(x: Tensor) -> Tensor:
    powers = (count(29)[:, None] / 29) ** (count(len(x)) - 1)
    fit = powers[:, :-1] @ (count(len(x) - 1) * x[1:]) - (powers @ x) ** 2 - 1
    return cat([fit, stack([x[0], x[1] - x[0] ** 2 - 1])])


@problem([-1.2, 1] * 5)
def extended_rosenbrock(x: Tensor) -> Tensor:
    return rosenbrock(x)


@problem([3, -1, 0, 1] * 3)
def extended_powell_singular(x: Tensor) -> Tensor:
    return powell_singular(x)


@problem(count(10), 7.08765e-5)
def penalty_1(x: Tensor) -> Tensor:
    return cat([1e-5**0.5 * (x - 1), (x.dot(x) - 0.25)[None]])


@problem([0.5] * 10, 2.93660e-4)
def penalty_2(x: Tensor) -> Tensor:
    grown, wanted = exp(x / 10), exp(count(10) / 10)
    pairs = grown[1:] + grown[:-1] - wanted[1:] - wanted[:-1]
    ends = stack([x[0] - 0.2, count(10).flip(0).dot(x**2) - 1])
    return cat([1e-5**0.5 * pairs, 1e-5**0.5 * (grown[1:] - math.exp(-0.1)), ends])


@problem(1 - count(10) / 10)
def variably_dimensioned(x: Tensor) -> Tensor:
    total = count(10).dot(x - 1)
    return cat([x - 1, stack([total, total**2])])


@problem([0.1] * 10, 0, 2.79506e-5)
def trigonometric(x: Tensor) -> Tensor:
    return 10 - cos(x).sum() + count(10) * (1 - cos(x)) - sin(x)


@problem([0.5] * 10, 0, 1)
def brown_almost_linear(x: Tensor) -> Tensor:
    return cat([x[:-1] + x.sum() - 11, (x.prod() - 1)[None]])


GRID = count(10) / 11


@problem(GRID * (GRID - 1))
def discrete_boundary_value(x: Tensor) -> Tensor:
    return -pad(x, (1, 1)).diff(2) + (x + GRID + 1) ** 3 / (2 * 11**2)


@problem(GRID * (GRID - 1))
def discrete_integral_equation(x: Tensor) -> Tensor:
    kernel = GRID.minimum(GRID[:, None]) * (1 - GRID.maximum(GRID[:, None]))
    return x + kernel @ (x + GRID + 1) ** 3 / 22


@problem([-1] * 10)
def broyden_tridiagonal(x: Tensor) -> Tensor:
    padded = pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@problem([-1] * 10)
def broyden_banded(x: Tensor) -> Tensor:
    band = torch.ones(10, 10, dtype=x.dtype).triu(-5).tril(1) - torch.eye(10)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@problem([1] * 10, 10)
def linear_full_rank(x: Tensor) -> Tensor:
    return pad(x, (0, 10)) - x.sum() / 10 - 1


@problem([1] * 10, 20 * 19 / (2 * 41))
def linear_rank_1(x: Tensor) -> Tensor:
    return count(20) * count(10).dot(x) - 1


@problem([1] * 10, (400 + 60 - 6) / (2 * 37))
def linear_rank_1_with_zeros(x: Tensor) -> Tensor:
    return pad(count(18), (1, 1)) * count(10)[1:-1].dot(x[1:-1]) - 1


@problem(count(8) / 9, 3.51687e-3)
def chebyquad(x: Tensor) -> Tensor:
    polynomials = [torch.ones_like(x), 2 * x - 1]
    for _ in range(7):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = [0 if degree % 2 else -1 / (degree**2 - 1) for degree in range(1, 9)]
    return stack(polynomials[1:]).mean(1) - vector(integrals)
