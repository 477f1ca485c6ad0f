"""Exact minimisation of a strictly convex quadratic over a polytope.

This is the dual active-set method of Goldfarb and Idnani (1983). Each face is solved from scratch,
so no error piles up, and many conditions enter at once for as long as that pays.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..core.deadline import check_projection_time
from .polytope import Face, Polytope, along

_NEGLIGIBLE_ULPS = 1000  # Smaller coefficients and contradictions among balanced rows are rounding.
NEARLY_DEPENDENT = "The linear conditions are too near to dependent. Remove some."


class EmptyError(ValueError):
    """No point meets all conditions."""


class DegenerateError(ValueError):
    """Rounding keeps the method from finding the active conditions."""


class Quadratic(Protocol):
    def gradient(self, u: Tensor) -> Tensor: ...

    def newton_step(self, u: Tensor, free: Tensor, normals: Tensor | None = None) -> Tensor:
        """The move to the minimiser, among moves of the free entries across no normal."""


@dataclass(frozen=True)
class Distance:
    """½‖u − target‖²."""

    target: Tensor

    def gradient(self, u: Tensor) -> Tensor:
        return u - self.target

    def newton_step(self, u: Tensor, free: Tensor, normals: Tensor | None = None) -> Tensor:
        return along(self.target - u, free, normals)


class _Solved(NamedTuple):
    """The minimiser on a face."""

    sides: Tensor
    point: Tensor
    gradient: Tensor
    multipliers: Tensor  # Negative where an inequality holds the point back from the inside.
    face: Face


class Program:
    """`solves` counts the faces. The quadratic's last Newton step is on the final one."""

    def __init__(
        self,
        quadratic: Quadratic,
        polytope: Polytope,
        data_eps: float = 0.0,
        check_time: Callable[[], object] = check_projection_time,
    ) -> None:
        """Conditions that contradict each other by a few times `data_eps` count as touching."""
        self._quadratic, self._polytope, self._check_time = quadratic, polytope, check_time
        self._eps = torch.finfo(polytope.rows.dtype).eps
        self._contradiction = max(_NEGLIGIBLE_ULPS * self._eps, 4 * data_eps)
        self.solves = 0

    def minimize(self, guess: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The minimiser and its sides. `guess` holds sides that are likely to be right."""
        polytope = self._polytope
        if (polytope.lower > polytope.upper).any():
            raise EmptyError
        guess = torch.zeros_like(polytope.lower) if guess is None else guess
        state = self._released(torch.where(polytope.equalities, -1, guess))
        waived = torch.zeros_like(polytope.equalities)
        seen: set[int] = set()
        failures = many_from = 0
        for turn in range(20 * len(guess) + 20):
            excess = polytope.excess(state.point, self._eps).nan_to_num(0)
            excess = excess.masked_fill(waived | (state.sides != 0), 0)
            if not excess.any():
                break
            # Where many bounds only just touch, chasing such an excess would never end.
            if (excess.abs() <= state.face.resolution(state.point)).all():
                break
            if turn >= many_from and excess.count_nonzero() > 1:
                joined = self._released(state.sides + excess.sign())
                rise = (joined.point - state.point).dot(joined.gradient + state.gradient)
                if rise > 0 and _is_new(joined.sides, seen):
                    state = joined
                    waived.zero_()
                    continue
                failures += 1
                many_from = turn + 2**failures
            worst = int(excess.abs().argmax())
            entered = self._entered(state, worst, float(excess[worst].sign()))
            # In exact arithmetic no face comes twice, so a repeat shows that the excess is noise.
            if entered is None or not _is_new(entered.sides, seen):
                waived[worst] = True
            else:
                state = entered
                waived.zero_()
        else:
            raise DegenerateError(NEARLY_DEPENDENT)
        if self._latest is not state:
            self._solve(state.sides)
        point = state.point
        if excess.any():  # A clamp alone would add all that noise up in the rows.
            point = Face(polytope, polytope.independent(state.sides + excess.sign())).onto(point)
        return point.clamp(*polytope.bounds), state.sides

    def _solve(self, sides: Tensor) -> _Solved:
        self._check_time()
        self.solves += 1
        face = Face(self._polytope, sides)
        base = face.onto(sides.new_zeros(self._polytope.size))
        point = face.onto(base + self._quadratic.newton_step(base, face.free, face.normals))
        gradient = self._quadratic.gradient(point)
        multipliers = (-sides * face.express(gradient)).masked_fill(self._polytope.equalities, 0)
        self._latest = _Solved(sides, point, gradient, multipliers, face)
        return self._latest

    def _released(self, sides: Tensor) -> _Solved:
        """The minimiser on as much of a face as has no negative multiplier."""
        while True:
            # An equality that bounds implied may be needed again once these are released.
            sides = self._polytope.independent(
                torch.where(self._polytope.equalities, -1, sides), self._check_time
            )
            state = self._solve(sides)
            if not (state.multipliers < 0).any():
                return state
            sides = sides.masked_fill(state.multipliers < 0, 0)

    def _entered(self, state: _Solved, index: int, side: float) -> _Solved | None:
        """Add one violated condition, and release others as their multipliers reach 0."""
        sides, multipliers = state.sides.clone(), state.multipliers
        sides[index] = side
        if not torch.equal(self._polytope.independent(sides), sides):
            if (rates := self._rates(state.sides, index, side)) is None:
                return None
            length, leaving = torch.where(rates > 0, multipliers / rates, math.inf).min(0)
            multipliers, sides[leaving] = (multipliers - length * rates).clamp(min=0), 0
        while True:
            state = self._solve(sides)
            state.multipliers[index].clamp_(min=0)
            if not (negative := state.multipliers < 0).any():
                return state
            shares = multipliers / (multipliers - state.multipliers)
            share, leaving = torch.where(negative, shares, math.inf).min(0)
            multipliers = torch.lerp(multipliers, state.multipliers, share).clamp(min=0)
            sides = sides.index_fill(0, leaving, 0)

    def _rates(self, sides: Tensor, index: int, side: float) -> Tensor | None:
        """How fast the multipliers fall as that of a condition that depends on them rises.

        None if the condition is violated by rounding alone.
        """
        balanced, divisors = self._polytope.balanced
        face, size, negligible = Face(balanced, sides), balanced.size, _NEGLIGIBLE_ULPS * self._eps
        unit = (torch.arange(size, device=sides.device) == index).to(sides.dtype)
        shares = side * face.express(unit if index < size else balanced.rows[index - size])
        shares = shares.masked_fill(shares.abs() <= negligible * shares.abs().max(), 0)
        limit = side * (balanced.upper if side > 0 else balanced.lower)[index]
        terms = shares * face.levels
        if terms.sum() - limit <= 4 * self._eps * (terms.abs().sum() + limit.abs()):
            return None
        rates = (shares * sides).masked_fill(self._polytope.equalities, 0)
        if (rates > 0).any():
            return rates * divisors[index] / divisors
        if terms.sum() - limit <= self._contradiction * (terms.abs().sum() + limit.abs()):
            return None
        # Beside such shares, those that were neglected may well resolve the contradiction.
        if shares.abs().max() > self._eps**-0.5:
            return None
        raise EmptyError


def nearest(polytope: Polytope, target: Tensor, data_eps: float) -> Tensor:
    """The Euclidean projection, for rows of length 1."""
    miss = partial(relative_miss, polytope, target, data_eps)
    point = Program(Distance(target), polytope, data_eps).minimize()[0]
    if miss(point) > _NEGLIGIBLE_ULPS * data_eps:
        # Rounding can part nearly dependent equations from the bounds. With leeway they meet again.
        leeway = polytope.rounding(point.nan_to_num(0, 0, 0), torch.finfo(point.dtype).eps) / 2
        wider = Polytope(polytope.rows, polytope.lower - leeway, polytope.upper + leeway)
        with suppress(EmptyError, DegenerateError):
            point = min(point, Program(Distance(target), wider, data_eps).minimize()[0], key=miss)
    return point


def relative_miss(polytope: Polytope, target: Tensor, eps: float, point: Tensor) -> float:
    """The most by which a projection misses a condition, over the largest entries."""
    miss = polytope.excess(point, eps).abs().max()
    return float(miss and (miss / (point.abs().max() + target.abs().max())).nan_to_num(math.inf))


def _is_new(sides: Tensor, seen: set[int]) -> bool:
    key = hash(tuple(sides.tolist()))
    is_new = key not in seen
    seen.add(key)
    return is_new
