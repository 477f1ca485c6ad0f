"""The user's own solver."""

from torch import Tensor

from ..model import Step
from .base import Solver


class Custom(Solver):
    def solve(self, damping: float) -> Step:
        model, start = self.model, self.model.point
        point = self.settings.user_solver.solve(model.for_user(damping))
        if not isinstance(point, Tensor) or point.shape != start.shape:
            got = f"shape {tuple(point.shape)}" if isinstance(point, Tensor) else repr(point)
            raise ValueError(
                f"The solver returned {got}. It must return the new point, a tensor of shape "
                f"{tuple(start.shape)} like subproblem.point."
            )
        point = point.detach().to(start)
        if not point.isfinite().all():
            raise ValueError("The solver returned NaN or infinity. It must return a finite point.")
        return self.evaluate(
            model.steps.project(model.steps.from_parameters(point - start)), damping, 1
        )
