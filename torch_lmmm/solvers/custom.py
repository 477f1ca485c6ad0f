"""The user's own solver (the paper's Algorithm 2), and the subproblem as that solver sees it."""

from torch import Tensor

from ..linearization.routes import Graph
from .base import Solver
from .model import QuadraticModel, Step


class Subproblem:
    """Minimise ½‖F + J(x − point)‖² + ½·damping·‖x − point‖² over feasible x.

    Vectors are flat and in the parameters' own units. A solver returns the new x.
    """

    def __init__(self, model: QuadraticModel, damping: float) -> None:
        self._here = model.here
        self.point = model.here.point.clone()
        self.gradient = model.here.gradient * model.here.unit
        self.damping = damping

    def project(self, x: Tensor) -> Tensor:
        """The feasible point nearest to x."""
        return self._here.objective.feasible.project(x)

    def gauss_newton(self, u: Tensor) -> Tensor:
        """JᵀJu. This also works with row blocks and process groups."""
        return self._here.curvature(u).product()

    @property
    def residual(self) -> Tensor:
        """F."""
        return self._graph().residual.clone()

    def jvp(self, u: Tensor) -> Tensor:
        """Ju."""
        self._here.counts.jvps += 1
        return self._graph().jvp(u).clone()

    def vjp(self, v: Tensor) -> Tensor:
        """Jᵀv."""
        self._here.counts.vjps += 1
        return self._graph().vjp(v)

    def _graph(self) -> Graph:
        if self._here.graph is None:
            raise RuntimeError(
                "The residual is not held in one piece here (row blocks, a process group or an "
                "infinite derivative). Use subproblem.gradient and subproblem.gauss_newton."
            )
        return self._here.graph


class Custom(Solver):
    def solve(self, damping: float) -> Step:
        model, start = self.model, self.model.here.point
        point = self.options.solver.solve(Subproblem(model, damping))
        if not isinstance(point, Tensor) or point.shape != start.shape:
            got = f"shape {tuple(point.shape)}" if isinstance(point, Tensor) else repr(point)
            raise ValueError(
                f"The solver returned {got}. It must return the new point, a tensor of shape "
                f"{tuple(start.shape)} like subproblem.point."
            )
        point = point.detach().to(start)
        if not point.isfinite().all():
            raise ValueError("The solver returned NaN or infinity. It must return a finite point.")
        return self.evaluate(model.project(model.from_parameters(point - start)), damping, 1)
