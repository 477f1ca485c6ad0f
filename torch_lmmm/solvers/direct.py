"""The exact solution of the subproblem, from a dense factorisation."""

from functools import cached_property

import torch
from torch import Tensor

from ..model import Step
from ..numerics import solve_shifted
from .active_set import minimize_over_box
from .base import Solver


class Direct(Solver):
    """Works on R of [J, F] = QR, which serves every trial at this point."""

    first_damping = 1e-2
    damping_decrease = 0.1
    damping_margin = 1.1

    def prepare(self) -> None:
        self._matrix, self._residual = self.model.triangular_factor()
        self._damping = 0.0
        self._decomposed: tuple[Tensor, tuple[Tensor, Tensor, Tensor]] | None = None

    def solve(self, damping: float) -> Step:
        self._damping = damping
        zeros = torch.zeros_like(self._residual)
        if self.model.steps.bounds is None:
            step, solves = self.newton_step(zeros, zeros == 0), 1
        else:
            lower, upper = (bound.to(zeros) for bound in self.model.steps.bounds)
            step, solves = minimize_over_box(self, lower, upper, zeros)
        return Step(step.to(self.model.gradient), -self.value(step), float(step.dot(step)), solves)

    def value(self, u: Tensor) -> float:
        image = self._matrix @ u
        return float(image.dot(self._residual + 0.5 * image) + 0.5 * self._damping * u.dot(u))

    def gradient(self, u: Tensor) -> Tensor:
        return (self._residual + self._matrix @ u) @ self._matrix + self._damping * u

    def newton_step(self, u: Tensor, free: Tensor) -> Tensor:
        free = free & self._live
        move = torch.zeros_like(u)
        if self._damping >= self._safe_damping:
            gram = self._gram[free][:, free]
            if (solution := solve_shifted(gram, self._damping, self.gradient(u)[free])) is not None:
                move[free] = -solution
                return move
        left, values, right = self._decomposition(free)
        pull = (
            values * ((self._residual + self._matrix @ u) @ left) + self._damping * right @ u[free]
        )
        move[free] = -(pull / (values.square() + self._damping)) @ right
        return move

    @cached_property
    def _live(self) -> Tensor:
        """Parameters that the residual ignores must not move, even by rounding."""
        return (self._matrix != 0).any(0)

    @cached_property
    def _gram(self) -> Tensor:
        return self._matrix.T @ self._matrix

    @cached_property
    def _safe_damping(self) -> float:
        """From here up, the damping makes the normal equations as accurate as J deserves."""
        accuracy = max(self.model.eps**0.5, torch.finfo(self._matrix.dtype).eps ** 0.5)
        return torch.finfo(self._matrix.dtype).eps / accuracy * float(self._gram.diagonal().max())

    def _decomposition(self, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The SVD of the free columns, less the directions that are rounding noise."""
        if self._decomposed is None or not torch.equal(self._decomposed[0], free):
            left, values, right = torch.linalg.svd(self._matrix[:, free], full_matrices=False)
            # Judge each direction against its own columns, which may be weak yet exact.
            noise = right.abs() @ self._gram.diagonal()[free].sqrt()
            kept = values > 4 * torch.finfo(values.dtype).eps * noise
            self._decomposed = free, (left[:, kept], values[kept], right[kept])
        return self._decomposed[1]
