"""The direct solver for small networks, which need many cheap steps rather than exact ones."""

import torch
from torch import Tensor

from ..model import Step
from ..numerics import solve_shifted
from .active_set import minimize_over_box
from .base import Solver


class NormalEquations(Solver):
    """Factorises JᵀJ + λI in the parameters' dtype, which costs far less than QR in float64.

    That only proposes the step. Its gain comes from a true product, so the test stays exact.
    """

    first_damping = 1e-2
    damping_decrease = 0.1
    damping_margin = 1.05

    def prepare(self) -> None:
        self._gram = self.model.gram_matrix()
        self._rounding = torch.finfo(self._gram.dtype).eps * float(self._gram.diagonal().max())
        self._shift = 0.0

    def solve(self, damping: float) -> Step:
        self._shift = max(damping, self._rounding)
        zeros = torch.zeros_like(self.model.gradient)
        if self.model.steps.bounds is None:
            return self.evaluate(-self._solve(self._gram, self.model.gradient), damping, 1)
        step, solves = minimize_over_box(self, *self.model.steps.bounds, zeros)
        return self.evaluate(step, damping, solves)

    def value(self, u: Tensor) -> float:
        return 0.5 * float(u.dot(self.gradient(u) + self.model.gradient))

    def gradient(self, u: Tensor) -> Tensor:
        return self.model.gradient.addmv(self._gram, u).add_(u, alpha=self._shift)

    def newton_step(self, u: Tensor, free: Tensor) -> Tensor:
        move = torch.zeros_like(u)
        move[free] = -self._solve(self._gram[free][:, free], self.gradient(u)[free])
        return move

    def _solve(self, gram: Tensor, vector: Tensor) -> Tensor:
        for _ in range(10):  # Rounding can leave JᵀJ slightly indefinite.
            if (solution := solve_shifted(gram, self._shift, vector)) is not None:
                return solution
            self._rounding = self._shift = 3 * self._shift
        return torch.zeros_like(vector)
