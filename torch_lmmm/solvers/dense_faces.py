"""An active-set method for small problems over ℓ1 balls and simplices."""

import math

import torch
from torch import Tensor

from ..model import Step
from ..numerics import solve_shifted, widest_dtype
from .base import Solver
from .face import Face

_LENGTHS = (1.0, 0.3)  # Tried before settling for the first bound in the way.


class DenseFaces(Solver):
    """Solves each face exactly from the dense Jacobian, and narrows it until the answer fits."""

    first_damping = 0.1
    tolerance = 30.0  # A face that leaves this little to gain is good enough for one step.

    def prepare(self) -> None:
        matrix, _ = self.model.triangular_factor()
        self._matrix = matrix[matrix.any(1)].to(self.model.gradient)
        self._damping = 0.0
        self._solves = 0

    def solve(self, damping: float) -> Step:
        model, self._damping, self._solves = self.model, damping, 0
        step, gain = torch.zeros_like(model.gradient), 0.0
        while self._solves < self.max_iterations:
            before, gradient = gain, self._gradient(step)
            face = Face(model, step, gradient)
            if not face.is_closed:  # Inside a ball, a gradient step shows which face lies ahead.
                ahead = model.steps.project(
                    step.add(gradient, alpha=-1 / (self.history.curvature + damping))
                )
                if (ahead_gain := self._gain(ahead)) > gain:
                    step, gain, gradient = ahead, ahead_gain, self._gradient(ahead)
                    face = Face(model, step, gradient)
            step, gain = self._descend(face, step, gain, gradient)
            if gain - before <= self.tolerance * min(gain, self.remainder(gain)):
                break
        return Step(step, gain, float(step.dot(step)), self._solves)

    def _descend(
        self, face: Face, step: Tensor, gain: float, gradient: Tensor
    ) -> tuple[Tensor, float]:
        """Go to the minimiser on the face, or on as much of it as is left by then."""
        assert face.bounds is not None
        closed = face.is_closed
        while self._solves < self.max_iterations:
            move = self._newton_step(face, gradient)
            wall = torch.where(move < 0, *face.bounds)
            reach = ((wall - step) / move).masked_fill_(move == 0, math.inf)
            first = float(reach.min()) if closed else 0.0
            for length in [length for length in _LENGTHS if length > first] + [min(first, 1.0)]:
                hit = reach <= length
                trial = torch.where(hit, wall, step.add(move, alpha=length))
                if length > first:
                    trial = (
                        face.rescaled(trial, step) if closed else self.model.steps.project(trial)
                    )
                if (trial_gain := self._gain(trial)) > gain:
                    break
            step, gain = trial, trial_gain
            if not (closed and first < 1):
                break
            face.hold(hit)
            gradient = self._gradient(step)
        return step, gain

    def _newton_step(self, face: Face, gradient: Tensor) -> Tensor:
        assert face.free is not None
        self._solves += 1
        free = face.free.nonzero()[:, 0]
        columns = face.along(self._matrix)[:, free].to(widest_dtype(gradient.device))
        shift = max(self._damping, 100 * torch.finfo(columns.dtype).eps * self.history.curvature)
        solution = solve_shifted(columns.T @ columns, shift, face.along(gradient)[free].to(columns))
        move = torch.zeros_like(gradient)
        if solution is not None:
            move[free] = -solution.to(move)
        return face.along(move)

    def _gain(self, step: Tensor) -> float:
        image = self._matrix @ step
        pulled = self.model.gradient.add(step, alpha=self._damping / 2)
        return -float(pulled.dot(step).add_(image.dot(image), alpha=0.5))

    def _gradient(self, step: Tensor) -> Tensor:
        gradient = self.model.gradient.addmv(self._matrix.T, self._matrix @ step)
        return gradient.add_(step, alpha=self._damping)
