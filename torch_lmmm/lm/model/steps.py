"""The feasible set, seen from the present point in the model's variables."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...core.deadline import Deadline
from ...core.numerics import norm, widest_dtype
from ...projections.feasible import Constraint, FeasiblePoint, FeasibleSet
from ...projections.polytope import Polytope
from ...projections.quadratic_program import (
    DegenerateError,
    Distance,
    EmptyError,
    Program,
    Quadratic,
)
from ...projections.sparsity import Lasso
from ..tuning import TUNED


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

    def proximal(self, u: Tensor, length: float) -> Tensor:
        """The feasible step that minimises ½‖· − u‖² plus `length` times the L1 penalties."""
        if not (lassos := self._lassos):
            return self.project(u)
        early = self.project(u) if any(lasso.projects_first for _, lasso, _ in lassos) else u
        u, is_zero = u.clone(), torch.zeros_like(u, dtype=torch.bool)
        for span, lasso, weights in lassos:
            own = (early if lasso.projects_first else u)[span]
            pull, is_zero[span] = lasso.shrinkage(own - self.origin[span], length * weights)
            u[span] = own - pull
        # Rounding must not move a zero, though a bound may.
        u = self.project(u).where(~is_zero, self.origin)
        return u if self.bounds is None else u.clamp(*self.bounds)

    def lasso_change(self, u: Tensor, move: Tensor) -> Tensor | float:
        """Over unit², on the way from one step to another."""
        return sum(
            lasso.change(u[span] - self.origin[span], move[span], weights)
            for span, lasso, weights in self._lassos
        )

    @cached_property
    def _lassos(self) -> list[tuple[slice, Lasso, Tensor | float]]:
        """With the weights that make their value one of the model."""
        pairs = ((self.set.layout.spans[index], lasso) for index, lasso in self.set.lassos.items())
        return [
            (span, lasso, 1 / self.unit / (1 if self.scale is None else self.scale[span]))
            for span, lasso in pairs
        ]

    def outer_projection(self, u: Tensor) -> Tensor:
        """The nearest point of some convex set that holds all feasible steps."""
        return self.proximal(u, 1.0)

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
        for span, *_ in self._lassos:
            point[span].masked_fill_(u[span] == self.origin[span], 0)
        if self.bounds is not None and self.set.bounds is not None:
            point = torch.where(u <= self.bounds[0], self.set.bounds[0], point)
            point = torch.where(u >= self.bounds[1], self.set.bounds[1], point)
        feasible = self.set.retract(point.to(self.set.layout.dtype))
        self.set.check_finite()
        return feasible


# The feasible steps as a polytope, in which each entry may have a scale of its own.
#
# A set that is no polytope offers only its Euclidean projection. Each point that this moves yields
# a half-space that holds the whole set, and such cuts close in on it where the answer lies.


@dataclass(frozen=True)
class Solution:
    feasible: Tensor
    relaxed: Tensor | None  # It may lie outside a curved set. No feasible step is better.
    sides: Tensor | None
    solves: int


class PolytopeSteps(FeasibleSteps):
    """For problems that are small enough to write all rows out."""

    @cached_property
    def curved(self) -> list[Constraint]:
        return [constraint for constraint in self.set.constraints if constraint.rows is None]

    @cached_property
    def constrained_entries(self) -> Tensor:
        polytope = self.polytope
        entries = polytope.rows.any(0) | torch.stack(polytope.bounds).isfinite().any(0)
        for constraint in self.curved:
            entries[constraint.span] = True
        return entries

    @cached_property
    def polytope(self) -> Polytope:
        """The bounds and linear rows, as conditions on the step, in the widest dtype."""
        own, size = self.set.polytope, len(self.point)
        lower, upper = (self.from_parameters(b.to(self.point) - self.point) for b in own.bounds)
        bounds = Polytope.of_bounds(lower.to(own.rows), upper.to(own.rows))
        if not len(own.rows):
            return bounds
        # Rounding has left the point just beside the rows that it is on. They move to meet it.
        point = self.point.to(own.rows)
        values, rounding = own.rows @ point, own.rounding(point, self.set.layout.eps)[size:]
        lower, upper = own.lower[size:] - values, own.upper[size:] - values
        lower, upper = lower.where(lower < -rounding, 0), upper.where(upper > rounding, 0)
        return Polytope.meet([bounds, self._scaled(own.rows, lower, upper)])

    def _scaled(self, rows: Tensor, lower: Tensor | float, upper: Tensor) -> Polytope:
        units = self.to_parameters(torch.ones_like(rows[0]))
        return Polytope.of_rows(rows, lower, upper).in_units(units)[0]

    def project(self, u: Tensor) -> Tensor:
        return super().project(u) if self.set.is_box else self._nearest(u).feasible.to(u)

    def project_onto(self, constraint: Constraint, u: Tensor) -> Tensor:
        whole = torch.zeros_like(self.point)
        whole[constraint.span] = u
        return self.project(whole)[constraint.span]

    def outer_projection(self, u: Tensor) -> Tensor:
        relaxed = super().project(u) if self.set.is_box else self._nearest(u).relaxed
        return u if relaxed is None else relaxed.to(u)

    def _nearest(self, u: Tensor) -> Solution:
        wide = u.to(widest_dtype(u.device))
        if not (self.curved or self.polytope.excess(wide, torch.finfo(u.dtype).eps).any()):
            return Solution(wide, wide, None, 0)
        return self.minimize(Distance(wide))

    def minimize(self, quadratic: Quadratic, sides: Tensor | None = None) -> Solution:
        """`sides` are those of a similar solution. By default they are those of the point."""
        polytope, eps = self.polytope, torch.finfo(self.polytope.rows.dtype).eps
        best = zeros = polytope.rows.new_zeros(polytope.size)
        relaxed = None
        sides = polytope.touched(zeros, eps) if sides is None else sides
        slope, lowest, bound, solves = quadratic.gradient(zeros), 0.0, -torch.inf, 0

        def value(u: Tensor) -> float:
            return 0.5 * float(u.dot(quadratic.gradient(u) + slope))

        cuts = self._separate(self._downhill(slope))[1] if self.curved else []
        for _ in range(TUNED.cutting_rounds):
            polytope = Polytope.meet([polytope, *cuts]) if cuts else polytope
            sides = torch.cat([sides, sides.new_zeros(len(cuts))])
            program = Program(quadratic, polytope, check_time=self.check_time)
            try:
                relaxed, sides = program.minimize(sides)
            except (EmptyError, DegenerateError):  # Rounding: the zero step is feasible.
                break
            solves += program.solves
            feasible, cuts = self._separate(relaxed)
            if not cuts or value(feasible) < lowest:
                best, lowest = feasible, value(feasible)
            last, bound = bound, value(relaxed)
            if (
                not cuts
                or lowest <= (1 - TUNED.cutting_gap) * bound
                or bound - last <= TUNED.idle_cut * (lowest - bound)
            ):
                break
        return Solution(best, relaxed, sides[: len(self.polytope.lower)], solves)

    def _downhill(self, slope: Tensor) -> Tensor:
        """A move along the Euclidean gradient. At a solution, its cuts are the only ones needed."""
        move = -self.from_parameters(slope)
        for span in (constraint.span for constraint in self.curved):
            move[span] *= (norm(self.point[span]) or 1.0) / (norm(move[span]) or 1.0)
        return self.from_parameters(move).nan_to_num(0, 0, 0)

    def _separate(self, u: Tensor) -> tuple[Tensor, list[Polytope]]:
        """A step within the curved sets, and a cut for each of them that `u` lies outside."""
        if not self.curved:
            return u, []
        outside, feasible, cuts = self.point + self.to_parameters(u).to(self.point), u.clone(), []
        for constraint in self.curved:
            inside, span = outside.clone(), constraint.span
            inside[span] = constraint.project(outside[span])
            normal = outside - inside
            if (normal.abs() > TUNED.normal_ulps * self.set.layout.eps * outside.abs()).any():
                move, normal = inside.to(u) - self.point, (normal / normal.abs().max()).to(u)
                feasible[span] = self.from_parameters(move)[span]
                cuts.append(self._scaled(normal[None], -torch.inf, normal.dot(move).clamp(min=0)))
        return feasible, cuts

    def point_at(self, u: Tensor) -> FeasiblePoint:
        if self.set.is_box:
            return super().point_at(u)
        point = self.point + self.to_parameters(u)
        (lowest, highest), (lower, upper) = self.polytope.bounds, self.set.polytope.bounds
        point = torch.where(u <= lowest, lower, torch.where(u >= highest, upper, point))
        return self.set.retract_if_outside(point.clamp(lower, upper).to(u))
