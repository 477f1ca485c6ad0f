"""The subproblem as the solvers see it."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..linearization.objective import Curvature, Linearization, Need
from ..numerics import norm
from ..projections.feasible import Constraint


@dataclass(frozen=True)
class Step:
    """A feasible step with its terms of the model."""

    direction: Tensor
    gain: float  # −m(u)
    length_square: float  # ‖u‖², in the metric that the damping uses.
    iterations: int


class QuadraticModel:
    """The Gauss-Newton model in the variables u = scale·(x − x₀)/unit.

    `scale` is constant over each set that is not a box, so the set's Euclidean projection is the
    projection in these variables too. With `unit` it keeps F, J and u near 1 in any units.
    """

    def __init__(self, here: Linearization, scale: Tensor | None) -> None:
        self.here = here
        self.scale = scale
        self.feasible = here.objective.feasible
        self.loss = here.loss
        self.enough = 0.0  # A norm of the model's gradient below which no solver need go.
        self.gradient = self._over_scale(here.gradient)

    def _over_scale(self, vector: Tensor) -> Tensor:
        return vector if self.scale is None else vector / self.scale

    def to_parameters(self, u: Tensor) -> Tensor:
        """A step in the parameters' own units."""
        return self._over_scale(u) * self.here.unit

    def from_parameters(self, move: Tensor) -> Tensor:
        return (move if self.scale is None else move * self.scale) / self.here.unit

    def curvature(self, u: Tensor, need: Need = Need.YES) -> Curvature:
        if self.scale is None:
            return self.here.curvature(u, need)
        plain = self.here.curvature(u / self.scale, need)
        return Curvature(plain.value, lambda: self._over_scale(plain.product()))

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor] | None:
        """The box, as bounds on the step."""
        if self.feasible.bounds is None:
            return None
        lower, upper = (self.from_parameters(b - self.here.point) for b in self.feasible.bounds)
        return lower, upper

    @cached_property
    def origin(self) -> Tensor:
        """The step that makes every parameter 0."""
        return self.from_parameters(-self.here.point)

    def project(self, u: Tensor) -> Tensor:
        """The nearest feasible step."""
        constraints = self.feasible.constraints
        if self.bounds is not None:
            u = u.clamp(*self.bounds)
        elif len(constraints) == 1 and len(constraints[0].members) == len(self.here.layout.spans):
            return self.project_onto(constraints[0], u)
        elif constraints:
            u = u.clone()
        for constraint in constraints:
            u[constraint.span] = self.project_onto(constraint, u[constraint.span])
        return u

    def project_onto(self, constraint: Constraint, u: Tensor) -> Tensor:
        """Project one constraint's stretch of a step."""
        point, factor = self._stretches[constraint]
        return (constraint.project(point.add(u, alpha=factor)) - point).div_(factor)

    @cached_property
    def _stretches(self) -> dict[Constraint, tuple[Tensor, float]]:
        """Each constraint's stretch of the point, and the size of a unit step there."""
        limits = torch.finfo(self.gradient.dtype)
        stretches = {}
        for constraint in self.feasible.constraints:
            scale = 1.0 if self.scale is None else float(self.scale[constraint.span.start])
            factor = min(max(self.here.unit / scale, limits.tiny), limits.max)
            stretches[constraint] = self.here.point[constraint.span], factor
        return stretches

    def point_at(self, u: Tensor) -> Tensor:
        """The feasible point that a step leads to. Entries that reach a bound equal it exactly."""
        point = self.here.point + self.to_parameters(u)
        if self.bounds is not None and self.feasible.bounds is not None:
            point = torch.where(u <= self.bounds[0], self.feasible.bounds[0], point)
            point = torch.where(u >= self.bounds[1], self.feasible.bounds[1], point)
        point = self.feasible.project(point)
        self.feasible.check_finite()
        return self.here.layout.representable(point)

    def gradient_curvature(self) -> float:
        """The curvature of ½‖Ju‖² along the gradient, less the entries that bounds hold."""
        direction = self._box_mapping(math.inf)
        size = norm(direction)
        if not 0 < size < math.inf:
            return 1.0
        value = float(self.curvature(direction / size, Need.NO).value)
        return value if 0 < value < math.inf else 1.0

    def _box_mapping(self, curvature: float) -> Tensor:
        if self.bounds is None:
            return self.gradient
        # Clamping g itself loses no digits, however large η is.
        eta = min(curvature, torch.finfo(self.gradient.dtype).max)
        return self.gradient.clamp(-eta * self.bounds[1], -eta * self.bounds[0])

    def gradient_mapping(self, curvature: float) -> Tensor:
        """η(x − proj(x − g/η)) in the scaled variables. Without constraints it is g."""
        mapping = self._box_mapping(curvature)
        if self.feasible.constraints:
            mapping = mapping.clone()
        for constraint in self.feasible.constraints:
            descent = self.gradient[constraint.span] / -curvature
            mapping[constraint.span] = -curvature * self.project_onto(constraint, descent)
        return mapping

    def stationarity(self, curvature: float) -> float:
        """The norm of the gradient mapping, in the user's units."""
        mapping = self.gradient_mapping(curvature)
        return norm(mapping if self.scale is None else mapping * self.scale) * self.here.unit
