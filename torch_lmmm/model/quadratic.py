"""The subproblem as the solvers see it."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..autodiff.residual import NAN_PRODUCT, ClosureError
from ..numerics import norm
from . import dense, kronecker
from .linearization import Curvature, Linearization, Need
from .steps import FeasibleSteps
from .subproblem import Subproblem


@dataclass(frozen=True)
class Step:
    """A feasible step with its terms of the model."""

    direction: Tensor
    gain: float  # −m(u)
    length_square: float  # ‖u‖², in the metric that the damping uses.
    iterations: int


class QuadraticModel:
    """The Gauss-Newton model, in the scaled variables of `FeasibleSteps`."""

    def __init__(self, linearization: Linearization, scale: Tensor | None) -> None:
        self._linearization, self._scale = linearization, scale
        self.set, self.point = linearization.feasible, linearization.point
        self.steps = FeasibleSteps(self.set, self.point, scale, linearization.unit)
        self.gradient = self._over_scale(linearization.gradient)
        self.loss, self.residual_norm = linearization.loss, linearization.norm / linearization.unit
        self.rows, self.size, self.eps = linearization.rows, len(self.point), linearization.eps
        self.layers, self.is_network = linearization.separable_layers, linearization.is_network

    @property
    def costly_columns(self) -> int:
        """How many columns of J cost a product each. Linear layers give all theirs at once."""
        layers, layout = self._linearization.layers, self.set.layout
        if any(layout.parameters[layer.weight].ndim > 2 for layer in layers):
            return layout.size
        return layout.size - sum(layer.rows * layer.columns for layer in layers)

    def _over_scale(self, vector: Tensor) -> Tensor:
        return vector if self._scale is None else vector / self._scale

    def curvature(self, u: Tensor, need: Need = Need.YES) -> Curvature:
        plain = self._linearization.curvature(self._over_scale(u), need)
        return Curvature(plain.value, lambda: self._over_scale(plain.product()))

    def evaluate(self, u: Tensor, metric: Tensor, damping: float, iterations: int) -> Step:
        """The value of a feasible step, at the cost of one product. `metric` is Du."""
        terms = [self.gradient.dot(u), self.curvature(u, Need.NO).value, u.dot(metric)]
        slope, bend, length_square = torch.stack(terms).tolist()
        if math.isnan(bend) and math.isfinite(length_square):
            raise ClosureError(NAN_PRODUCT)
        return Step(u, -slope - 0.5 * (bend + damping * length_square), length_square, iterations)

    def triangular_factor(self) -> tuple[Tensor, Tensor]:
        """R and QᵀF, where [J, F] = Q[R, QᵀF]."""
        triangle = dense.triangular_factor(self._linearization)
        return self._over_scale(triangle[:-1, :-1]), triangle[:-1, -1]

    def gram_matrix(self) -> Tensor:
        return dense.gram_matrix(self._linearization, self._scale)

    def kronecker_factors(self, last: dict[str, Any], age: int, seed: int) -> dict[str, Any]:
        """The last factors of `layers`, renewed where that is due."""
        return kronecker.renewed(self._linearization, self._scale, last, age, seed)

    def for_user(self, damping: float) -> Subproblem:
        return Subproblem(self._linearization, damping)

    def gradient_curvature(self) -> float:
        """The curvature of ½‖Ju‖² along the gradient, less the entries that bounds hold."""
        direction = self._box_mapping(math.inf)
        size = norm(direction)
        if not 0 < size < math.inf:
            return 1.0
        value = float(self.curvature(direction / size, Need.NO).value)
        return value if 0 < value < math.inf else 1.0

    def _box_mapping(self, curvature: float) -> Tensor:
        if (bounds := self.steps.bounds) is None:
            return self.gradient
        # Clamping g itself loses no digits, however large η is.
        eta = min(curvature, torch.finfo(self.gradient.dtype).max)
        return self.gradient.clamp(-eta * bounds[1], -eta * bounds[0])

    def stationarity(self, curvature: float) -> float:
        """The norm of the gradient mapping η(x − proj(x − g/η)), in the user's units."""
        mapping = self._box_mapping(curvature).clone()
        for constraint in self.set.constraints:
            descent = self.gradient[constraint.span] / -curvature
            mapping[constraint.span] = -curvature * self.steps.project_onto(constraint, descent)
        return norm(mapping if self._scale is None else mapping * self._scale) * self.steps.unit
