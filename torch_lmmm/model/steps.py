"""The feasible set, seen from the present point in the model's variables."""

from functools import cached_property

import torch
from torch import Tensor

from ..deadline import Deadline
from ..projections.feasible import Constraint, FeasiblePoint, FeasibleSet


class FeasibleSteps:
    """The steps u = scale·(x − point)/unit that lead to a feasible x.

    `scale` is constant over each set that is not a box, so the set's Euclidean projection is the
    projection in these variables too. With `unit` it keeps F, J and u near 1 in any units.
    """

    def __init__(
        self, set: FeasibleSet, point: Tensor, scale: Tensor | None, unit: float, deadline: Deadline
    ) -> None:
        self.set, self.point, self.scale, self.unit = set, point, scale, unit
        self.check_time = deadline.check

    def to_parameters(self, u: Tensor) -> Tensor:
        """A step in the parameters' own units."""
        return (u if self.scale is None else u / self.scale) * self.unit

    def from_parameters(self, move: Tensor) -> Tensor:
        return (move if self.scale is None else move * self.scale) / self.unit

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor] | None:
        """The box, as bounds on the step."""
        if self.set.bounds is None:
            return None
        lower, upper = (self.from_parameters(bound - self.point) for bound in self.set.bounds)
        return lower, upper

    @cached_property
    def origin(self) -> Tensor:
        """The step that makes every parameter 0."""
        return self.from_parameters(-self.point)

    def project(self, u: Tensor) -> Tensor:
        """The nearest feasible step."""
        constraints = self.set.constraints
        if self.bounds is not None:
            u = u.clamp(*self.bounds)
        elif len(constraints) == 1 and len(constraints[0].members) == len(self.set.layout.spans):
            return self.project_onto(constraints[0], u)
        elif constraints:
            u = u.clone()
        for constraint in constraints:
            u[constraint.span] = self.project_onto(constraint, u[constraint.span])
        return u

    def outer_projection(self, u: Tensor) -> Tensor:
        """The nearest point of some convex set that holds all feasible steps."""
        return self.project(u)

    def project_onto(self, constraint: Constraint, u: Tensor) -> Tensor:
        """Project one constraint's stretch of a step."""
        point, factor = self._stretches[constraint]
        return (constraint.project(point.add(u, alpha=factor)) - point).div_(factor)

    @cached_property
    def _stretches(self) -> dict[Constraint, tuple[Tensor, float]]:
        """Each constraint's stretch of the point, and the size of a unit step there."""
        limits = torch.finfo(self.point.dtype)
        stretches = {}
        for constraint in self.set.constraints:
            scale = 1.0 if self.scale is None else float(self.scale[constraint.span.start])
            factor = min(max(self.unit / scale, limits.tiny), limits.max)
            stretches[constraint] = self.point[constraint.span], factor
        return stretches

    def point_at(self, u: Tensor) -> FeasiblePoint:
        """The feasible point that a step leads to. Entries that reach a bound equal it exactly."""
        point = self.point + self.to_parameters(u)
        if self.bounds is not None and self.set.bounds is not None:
            point = torch.where(u <= self.bounds[0], self.set.bounds[0], point)
            point = torch.where(u >= self.bounds[1], self.set.bounds[1], point)
        feasible = self.set.retract(point.to(self.set.layout.dtype))
        self.set.check_finite()
        return feasible
