"""The subproblem as the user's own solver sees it."""

from torch import Tensor

from ..autodiff.routes import Graph
from .linearization import Linearization


class Subproblem:
    """Minimise ½‖F + J(x − point)‖² + ½·damping·‖x − point‖² over feasible x.

    Vectors are flat and in the parameters' own units. A solver returns the new x.
    """

    def __init__(self, linearization: Linearization, damping: float) -> None:
        self._linearization = linearization
        self.point = linearization.point.clone()
        self.gradient = linearization.gradient * linearization.unit
        self.damping = damping

    def project(self, x: Tensor) -> Tensor:
        """The feasible point nearest to x."""
        return self._linearization.feasible.project(x)

    def gauss_newton(self, u: Tensor) -> Tensor:
        """JᵀJu. This also works with row blocks and process groups."""
        return self._linearization.curvature(u).product()

    @property
    def residual(self) -> Tensor:
        """F."""
        return self._graph().residual.clone()

    def jvp(self, u: Tensor) -> Tensor:
        """Ju."""
        self._linearization.counts.jvps += 1
        return self._graph().jvp(u).clone()

    def vjp(self, v: Tensor) -> Tensor:
        """Jᵀv."""
        self._linearization.counts.vjps += 1
        return self._graph().vjp(v)

    def _graph(self) -> Graph:
        if self._linearization.graph is None:
            raise RuntimeError(
                "The residual is not held in one piece here (row blocks, a process group or an "
                "infinite derivative). Use subproblem.gradient and subproblem.gauss_newton."
            )
        return self._linearization.graph
