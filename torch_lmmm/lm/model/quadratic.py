"""The subproblem as the solvers see it."""

import bisect
import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...closure.residual import nan_product_error
from ...closure.routes import Graph
from ...core.numerics import decomposed, noise, norm, norm_of_each, widest_dtype
from ...jacobian.basis import Basis, matrix_shapes
from .dense import ScaledJacobian, check_dense_size
from .layer_factors import renewed
from .linearization import Curvature, Linearization, Need
from .steps import FeasibleSteps, PolytopeSteps

# The subproblem as the user's own solver sees it.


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
        self.normalises = linearization.normalises
        self.differentiates = linearization.differentiates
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

    def on_orthant(self) -> "QuadraticModel":
        """The same without L1 penalties, where fixed signs turn them into bounds and a slope."""
        if not (self.set.lassos and self.set.has_orthants):
            return self
        twin, steps = copy.copy(self), self.steps
        twin.set, slope = self.set.orthant(self._linearization.point, self._linearization.gradient)
        twin.steps = FeasibleSteps(
            twin.set, self.point, self._scale, steps.unit, self._linearization.blocks.deadline
        )
        twin.gradient = self.gradient + self._over_scale(slope.to(self.point)) / steps.unit
        vars(twin)["norms"] = norm_of_each(twin.gradient, steps.origin)
        return twin

    def slope(self, u: Tensor) -> Tensor:
        """g·u, and the change of any L1 penalty."""
        slope = self.gradient.dot(u)
        return slope + self.steps.lasso_change(0 * u, u) if self.set.lassos else slope

    def evaluate(self, u: Tensor, metric: Tensor, damping: float, iterations: int) -> Step:
        """The value of a feasible step, at the cost of one product. `metric` is Du."""
        terms = [self.slope(u), self.curvature(u, Need.NO).value, u.dot(metric)]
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
        return renewed(self._linearization, self._scale, last, age, seed)

    def for_user(self, damping: float) -> Subproblem:
        return Subproblem(self._linearization, damping)

    def gradient_step(self, eta: float) -> tuple[Tensor, float, float]:
        """The projected gradient step of length 1/η, its slope g·u, and ‖u‖²."""
        move = self.steps.proximal(self.gradient / -eta, 1 / eta)
        slope, length_square = torch.stack([self.slope(move), move.dot(move)]).tolist()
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
        if self.set.lassos:
            eta = min(curvature, self.eps**-2)
            mapping = eta * self.steps.proximal(self.gradient / -eta, 1 / eta)
        elif self.set.is_free:
            return self._linearization.gradient_norm * self.steps.unit
        else:
            mapping = self._box_mapping(curvature).clone()
            for constraint in self.set.constraints:
                descent = self.gradient[constraint.span] / -curvature
                mapping[constraint.span] = -curvature * self.steps.project_onto(constraint, descent)
        return norm(mapping if self._scale is None else mapping * self._scale) * self.steps.unit


# A random subspace that holds the directions in which a network's residual changes most.
#
# For a noise vector v, a layer's part of Jᵀv is a matrix M for which MMᵀ and MᵀM are, in
# expectation, the layer's two K-FAC factors. So M and Mᵀ turn plain noise into directions with
# those covariances. F itself serves as v, which saves a product and leans toward the gradient.
# Under bounds it would lean toward the entries that they hold.

_FIRST_SEED = 100  # The other probes have lower ones.
_FILLER = 1e-8  # Of plain noise, for the directions that a probe of low rank leaves open.


def draw_basis(linearization: Linearization, columns: int, step: int) -> Basis:
    """With up to so many columns, if each tensor can have one. The step's number is the seed."""
    layout, shapes = linearization.layout, matrix_shapes(linearization.layout)
    own = layout.size - sum(map(math.prod, shapes.values()))

    def count(rank: int) -> int:
        return own + sum(math.prod(_ranks(shape, rank)) for shape in shapes.values())

    rank = max(1, bisect.bisect_right(range(columns + 1), columns, key=count) - 1)
    seed = _FIRST_SEED + step * (2 * len(layout.sizes) + 1)
    probe = linearization.probe(seed) if linearization.feasible.bounded else linearization.gradient
    probe, factors = probe.to(widest_dtype(layout.device)), {}
    for index, shape in shapes.items():
        if (ranks := _ranks(shape, rank)) != shape:
            part = probe[layout.spans[index]].view(shape)
            part = part / part.abs().max().clamp(min=torch.finfo(part.dtype).tiny)
            draw = _axes if index in linearization.feasible.bounded else _mixtures
            left = draw(part, ranks[0], seed + 2 * index + 1)
            factors[index] = left, draw(part.T, ranks[1], seed + 2 * index + 2)
    return Basis(layout, factors)


def _ranks(shape: tuple[int, int], rank: int) -> tuple[int, int]:
    """Each tensor gets about rank² columns, so a thin one gets more along its long side."""
    rows, columns = shape
    return min(rows, max(rank, rank**2 // columns)), min(columns, max(rank, rank**2 // rows))


def _mixtures(part: Tensor, count: int, seed: int) -> Tensor:
    sketch = part @ noise(part.new_empty(part.shape[1], count), seed)
    return decomposed(torch.linalg.qr, sketch + _FILLER * noise(sketch, -seed))[0]


def _axes(part: Tensor, count: int, seed: int) -> Tensor:
    """Bounds stay bounds only along axes. These are drawn in proportion to the rows' lengths."""
    lengths = part.norm(dim=1) + _FILLER
    uniform = (noise(lengths, seed).argsort(stable=True).to(part) + 0.5) / len(part)
    chosen = (lengths / -uniform.log()).topk(count).indices
    return part.new_zeros(len(part), count).scatter_(0, chosen[None], 1)
