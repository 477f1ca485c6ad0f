"""The subproblem as the solvers see it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..autodiff.basis import Basis
from ..autodiff.residual import nan_product_error
from ..numerics import norm, norm_of_each, widest_dtype
from . import kronecker
from .dense import ScaledJacobian, check_dense_size
from .linearization import Curvature, Linearization, Need
from .polytope_steps import PolytopeSteps
from .sketch import draw_basis
from .steps import FeasibleSteps
from .subproblem import Subproblem


@dataclass(frozen=True)
class Step:
    """A feasible step with its terms of the model."""

    direction: Tensor
    predicted_reduction: float  # −m(u)
    length_square: float  # ‖u‖², in the metric that the damping uses.
    iterations: int


class QuadraticModel:
    """The Gauss-Newton model, in the scaled variables of `FeasibleSteps`."""

    def __init__(
        self,
        linearization: Linearization,
        scale: Tensor | None,
        dense: bool = False,
        wide: bool = False,
    ) -> None:
        """If `dense`, the constraints are written out, and `scale` may vary within a set.

        If `wide`, all but the products with J is done in the widest dtype.
        """
        self._linearization, self._scale = linearization, scale
        self.set = linearization.feasible
        self.point: Tensor = linearization.point
        if wide:
            self.point = self.set.project(self.point.to(widest_dtype(self.point.device)))
        kind = PolytopeSteps if dense else FeasibleSteps
        self.steps = kind(
            self.set, self.point, scale, linearization.unit, linearization.blocks.deadline
        )
        self.gradient = self._over_scale(linearization.gradient.to(self.point))
        self.loss, self.residual_norm = linearization.loss, linearization.norm / linearization.unit
        self.rows, self.size, self.eps = linearization.rows, len(self.point), linearization.eps
        self.layers, self.fits_dense = linearization.separable_layers, linearization.fits_dense
        self.is_network = linearization.is_network
        # A bound keeps a saturated unit from coming back, and a normalisation from saturating.
        self.allows_relaxed_test = self.is_network and (
            self.set.is_free or linearization.normalises
        )
        self.normalises, self.differentiates = (
            linearization.normalises,
            linearization.differentiates,
        )
        self.structure = linearization.structure
        self.release_large_graph = linearization.release_large_graph
        self.check_time = self.steps.check_time

    @cached_property
    def norms(self) -> list[float]:
        """Of the gradient, and of the step that makes every parameter 0."""
        linearization = self._linearization
        if self._scale is None:
            return [linearization.gradient_norm, linearization.point_norm / linearization.unit]
        return norm_of_each(self.gradient, self.steps.origin)

    @cached_property
    def penalty(self) -> Tensor | None:
        """The diagonal that the penalty adds to JᵀJ. Its gradient is that times u − origin."""
        penalty = self._linearization.penalty
        return None if penalty is None else self._over_scale(penalty.roots).square()

    @property
    def has_unlike_scales(self) -> bool:
        return self._linearization.has_unlike_scales

    @cached_property
    def column_spread(self) -> float:
        """The longest column of J over the typical one, roughly, from one probe."""
        sizes = self._linearization.probe(seed=7).abs()
        return float(sizes.max() / sizes[sizes > 0].median())

    def check_dense_size(self, user: str) -> None:
        check_dense_size(user, self.size, self.rows, self._linearization.block_rows)

    def _over_scale(self, vector: Tensor) -> Tensor:
        return vector if self._scale is None else vector / self._scale

    def curvature(self, u: Tensor, need: Need = Need.YES) -> Curvature:
        plain = self._linearization.curvature(self._over_scale(u).to(self.set.layout.dtype), need)
        return Curvature(plain.value.to(u), lambda: self._over_scale(plain.product().to(u)))

    def evaluate(self, u: Tensor, metric: Tensor, damping: float, iterations: int) -> Step:
        """The value of a feasible step, at the cost of one product. `metric` is Du."""
        terms = [self.gradient.dot(u), self.curvature(u, Need.NO).value, u.dot(metric)]
        slope, bend, length_square = torch.stack(terms).tolist()
        if math.isnan(bend) and math.isfinite(length_square):
            raise nan_product_error()
        return Step(u, -slope - 0.5 * (bend + damping * length_square), length_square, iterations)

    def jacobian(self, basis: Basis | None = None) -> ScaledJacobian:
        """The dense J, or JB. The scale must be constant wherever B mixes entries."""
        if basis is None:
            return ScaledJacobian(self._linearization.dense, self._scale)
        scale = None if self._scale is None else basis.diagonal(self._scale)
        return ScaledJacobian(self._linearization.dense_in(basis), scale)

    def draw_basis(self, columns: int, step: int) -> Basis:
        return draw_basis(self._linearization, columns, step)

    def kronecker_factors(self, last: dict[str, Any], age: int, seed: int) -> dict[str, Any]:
        """The last factors of `layers`, renewed where that is due."""
        return kronecker.renewed(self._linearization, self._scale, last, age, seed)

    def for_user(self, damping: float) -> Subproblem:
        return Subproblem(self._linearization, damping)

    def gradient_step(self, eta: float) -> tuple[Tensor, float, float]:
        """The projected gradient step of length 1/η, its slope g·u, and ‖u‖²."""
        move = self.steps.project(self.gradient / -eta)
        slope, length_square = torch.stack([self.gradient.dot(move), move.dot(move)]).tolist()
        return move, slope, length_square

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
        if self.set.is_free:
            return self._linearization.gradient_norm * self.steps.unit
        mapping = self._box_mapping(curvature).clone()
        for constraint in self.set.constraints:
            descent = self.gradient[constraint.span] / -curvature
            mapping[constraint.span] = -curvature * self.steps.project_onto(constraint, descent)
        return norm(mapping if self._scale is None else mapping * self._scale) * self.steps.unit
