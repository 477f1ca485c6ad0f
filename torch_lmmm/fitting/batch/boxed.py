"""The damped subproblems of many fits, solved exactly under their bounds and fixed sums."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...lm.tuning import TUNED
from .stacks import (
    PerFit,
    back_substituted,
    factorise,
    less_multipliers,
    new_matrix,
    reciprocals,
    times,
    transposed_times,
    unit_rows,
    which,
)


def pressing(gradient: Tensor, u: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The entries that lie on a bound, and that the gradient does not draw away from it."""
    return ((u <= lower) & (gradient >= 0)) | ((u >= upper) & (gradient <= 0))


@dataclass(frozen=True)
class Boxed(PerFit):
    """Minimise ½‖Ru + c‖² + ½λ‖u‖² over lower ≤ u ≤ upper, a box that holds 0, with sums·u = 0."""

    triangle: Tensor
    residual: Tensor
    damping: Tensor
    lower: Tensor
    upper: Tensor
    sums: Tensor

    def predicted_reduction(self, u: Tensor) -> Tensor:
        image = times(self.triangle, u)
        return -(image * (self.residual + 0.5 * image) + 0.5 * self.damping * u * u).sum(0)

    def pressing(self, u: Tensor) -> Tensor:
        misfit = times(self.triangle, u) + self.residual
        gradient = transposed_times(self.triangle, misfit) + self.damping * u
        gradient = less_multipliers(gradient, self.sums, (u != self.lower) & (u != self.upper))
        return pressing(gradient, u, self.lower, self.upper)

    def minimizer(self) -> Tensor:
        """By block pivoting, which swaps all wrong entries at once. Fits that have none leave."""
        held = self.pressing(zeros := torch.zeros_like(self.lower))
        result = self._newton_step(zeros, ~held)
        if not len(fits := which((held | self._is_outside(result)).any(0))):
            return result
        problem, u, held = self[fits], result[:, fits], held[:, fits]
        for sweep in itertools.count():
            wrong = problem._is_outside(u) | (held & ~problem.pressing(u))
            if not len(left := which(wrong.any(0))):
                break
            problem, fits, held = problem[left], fits[left], (held ^ wrong)[:, left]
            if sweep == TUNED.pivoting_sweeps:  # It can cycle.
                result[:, fits] = problem._by_descent()
                break
            u = u[:, left].clamp(problem.lower, problem.upper)
            result[:, fits] = u = u + problem._newton_step(u, ~held)
        return result

    def _is_outside(self, u: Tensor) -> Tensor:
        return (u < self.lower) | (u > self.upper)

    def _by_descent(self) -> Tensor:
        """The primal active-set method, which takes a solve for each bound that it meets."""
        u, best = torch.zeros_like(self.lower), torch.full_like(self.damping, -1)
        problem, held, result = self, self.pressing(u), torch.empty_like(u)
        fits = torch.arange(len(best), device=u.device)
        for _ in range(10 * len(u) + 10):
            move = problem._newton_step(u, ~held)
            wall = torch.where(move < 0, problem.lower, problem.upper)
            reach = torch.where(move == 0, math.inf, (wall - u) / move)
            length = reach.amin(0).clamp(max=1)
            hit, is_short = reach <= length, length < 1
            u = torch.where(hit, wall, u.addcmul(length, move)).clamp(problem.lower, problem.upper)
            result[:, fits], reduction = u, problem.predicted_reduction(u)
            # A release that gained nothing last time came from rounding, and would recur.
            released = held & ~problem.pressing(u) & ~is_short & (reduction > best)
            held, best = (held | hit) & ~released, best.where(is_short, reduction)
            if not len(left := which(is_short | released.any(0))):
                break
            problem, fits, best = problem[left], fits[left], best[left]
            u, held = u[:, left], held[:, left]
        return result

    def minimizer_beside(self, u: Tensor) -> Tensor:
        """That on the face of u, clamped. It costs one solve."""
        move = self._newton_step(u, (self.lower < u) & (u < self.upper))
        return (u + move).clamp(self.lower, self.upper)

    def _newton_step(self, u: Tensor, free: Tensor) -> Tensor:
        if not len(self.sums):
            return -back_substituted(factorise(self._system(u, free), 0.0))
        # The step first restores the sums. The rest of it is along them: P = 1 − normalsᵀ·normals.
        normals, size = unit_rows(self.sums * free), len(u)
        drift = transposed_times(self.sums, u) * reciprocals((self.sums * normals).sum(1))
        shift = -times(normals, drift)
        system = self._system(u + shift, free)
        for normal, row in zip(normals, system[:size, 2 * size :].unbind(1), strict=True):
            image = times(system[:size, :size], normal)
            system[:size, :size].addcmul_(normal[:, None], image, value=-1)
            row.copy_(normal)  # Or else only the damping would keep noise out of that direction.
        move = -back_substituted(factorise(system, 0.0))
        return shift + move - times(normals, transposed_times(normals, move))

    def _system(self, u: Tensor, free: Tensor) -> Tensor:
        """[R, Ru + c; √λ, √λ·u] over the free entries, and a row of zeros for each sum."""
        size, root = len(u), self.damping.sqrt()
        system = new_matrix(u, size + 1, 2 * size + len(self.sums)).zero_()
        system[:size, :size] = self.triangle * free[:, None]
        system[:size, size : 2 * size].diagonal().copy_(root[:, None])
        system[size, :size] = times(self.triangle, u) + self.residual
        system[size, size : 2 * size] = root * u * free
        return system
