"""Exact minimisation of a small, strictly convex quadratic over a box."""

import math
from typing import Protocol

import torch
from torch import Tensor


class Quadratic(Protocol):
    def value(self, u: Tensor) -> float: ...

    def gradient(self, u: Tensor) -> Tensor: ...

    def newton_step(self, u: Tensor, free: Tensor) -> Tensor:
        """The move to the minimiser, among moves of the free entries alone."""


def minimize_over_box(
    quadratic: Quadratic, lower: Tensor, upper: Tensor, start: Tensor
) -> tuple[Tensor, int]:
    """A primal active-set method that holds and releases many entries at once.

    Every iterate is feasible and lower than the last. Returns the minimiser and the solves made.
    """
    u, best = start, math.inf
    held = pressing(quadratic.gradient(u), u, lower, upper)
    for solves in range(1, 10 * len(u) + 10):  # noqa: B007
        move = quadratic.newton_step(u, ~held)
        target = u + move
        outside = (target < lower) | (target > upper)
        if outside.any():
            u = _search(quadratic, u, move, lower, upper)
            held = held | (outside & torch.where(move < 0, u <= lower, u >= upper))
            continue
        if not held.any():
            return target, solves
        u, value = target, quadratic.value(target)
        still_held = held & pressing(quadratic.gradient(u), u, lower, upper)
        if torch.equal(still_held, held) or not value < best:
            break
        held, best = still_held, value
    return u, solves


def pressing(gradient: Tensor, u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The entries that lie on a bound, and that the gradient does not draw away from it."""
    return ((u <= lower) & (gradient >= 0)) | ((u >= upper) & (gradient <= 0))


def _search(quadratic: Quadratic, u: Tensor, move: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Go to the first bound in the way, or farther along the projected path if that is lower."""
    wall = torch.where(move < 0, lower, upper)
    reach = torch.where(move == 0, math.inf, (wall - u) / move)
    first = float(reach.min())

    def along(length: float) -> Tensor:
        return torch.where(reach <= length, wall, u + length * move).clamp(lower, upper)

    safe = along(first)
    threshold = quadratic.value(safe)
    for length in (1.0, 0.5, 0.25, 0.1):
        if length > first and quadratic.value(candidate := along(length)) < threshold:
            return candidate
    return safe
