"""The subproblem as the user's own solver sees it."""

import torch
from torch import Tensor

from ..autodiff.routes import Graph
from .linearization import Linearization


class Subproblem:
    """What a solver of your own gets: the damped linear problem at the present point.

    It is to minimise ½‖F + J(x − point)‖² + ½·damping·‖x − point‖² over feasible x. Pass an object
    with a method `solve(subproblem)` as `LMMM`'s `solver`, and have that return the new x. LMMM
    projects the answer, and takes a gradient step instead if it gains too little.

    All vectors are flat, and in the parameters' own units. An `l2_penalty` shows as one more row of
    F for each parameter. `residual`, `jvp` and `vjp` need a single closure in one process, and
    otherwise raise a `RuntimeError`.

    Attributes:
        point (Tensor): The present parameters.
        gradient (Tensor): JᵀF.
        damping (float): The damping λ.

    Examples:
        >>> class Dense:
        ...     def solve(self, sub):
        ...         identity = torch.ones_like(sub.point).diag()
        ...         matrix = torch.stack([sub.gauss_newton(unit) for unit in identity])
        ...         matrix += sub.damping * identity
        ...         return sub.point - torch.linalg.solve(matrix, sub.gradient)
        >>> x = torch.ones(2, requires_grad=True)
        >>> result = LMMM([x], solver=Dense()).minimize(lambda: x**2 - 4)
        >>> x.detach().round(decimals=3)
        tensor([2., 2.])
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
        penalty = self._linearization.penalty
        return torch.cat([self._graph().residual, *([penalty.residual] if penalty else [])])

    def jvp(self, u: Tensor) -> Tensor:
        """Ju."""
        self._linearization.counts.jvps += 1
        penalty = self._linearization.penalty
        return torch.cat([self._graph().jvp(u), *([penalty.roots * u] if penalty else [])])

    def vjp(self, v: Tensor) -> Tensor:
        """Jᵀv."""
        self._linearization.counts.vjps += 1
        penalty, rows = self._linearization.penalty, self._linearization.rows
        pulled = self._graph().vjp(v[:rows])
        return pulled + penalty.roots * v[rows:].to(pulled) if penalty else pulled

    def _graph(self) -> Graph:
        if self._linearization.graph is None:
            raise RuntimeError(
                "The residual is not held in one piece here (row blocks, a process group or an "
                "infinite derivative). Use subproblem.gradient and subproblem.gauss_newton."
            )
        return self._linearization.graph
