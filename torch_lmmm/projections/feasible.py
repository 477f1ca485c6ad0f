"""The feasible set of the whole parameter vector: a product of the groups' sets."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NewType

import torch
from torch import Tensor

from ..core.deadline import FOR_PROJECTIONS, Deadline, is_from_check
from ..core.layout import Layout, as_real
from ..core.numerics import norm, norms, widest_dtype
from .base import MAX_ROW_ENTRIES, ConvexSet, Projection, as_set
from .polytope import Polytope
from .sparsity import Lasso

TRAINED = (
    "which is being trained. To keep one parameter below another, put both in one group with "
    "Joint(Polyhedron(...)). For a fixed value, use .detach().clone()."
)
_CHEAP_ROW_ENTRIES = 2**17  # Up to so many, each step's start is checked against the rows.
# Only `FeasibleSet.retract` makes one, and a step can evaluate and accept nothing else. So mypy
# refuses a step whose point has seen no projection, or only that onto a tangent plane.
FeasiblePoint = NewType("FeasiblePoint", Tensor)


def finite_or(point: FeasiblePoint, other: FeasiblePoint) -> tuple[FeasiblePoint, Tensor]:
    """The first point if it is finite and else the second, and which, with no wait."""
    is_finite = point.isfinite().all()
    return FeasiblePoint(point.where(is_finite, other)), is_finite


class Constraint:
    """A set other than a box, over a run of parameters: one tensor, or a `Joint` group."""

    def __init__(
        self, layout: Layout, members: range, projection: Projection, group: int, joint: bool
    ) -> None:
        self.members = members
        self.joint = joint
        self.span = slice(layout.spans[members[0]].start, layout.spans[members[-1]].stop)
        self.projection, self.set = projection, as_set(projection)
        where = "The" if joint else f"For {layout.labels[members[0]]}, the"
        self.name = f"{where} projection of group {group}"
        self._layout = layout
        self._gave_nan: Tensor | None = None
        self._exact: Constraint | None = None
        self._deadline = Deadline()

    def obey(self, deadline: Deadline) -> None:
        self._deadline = deadline
        if self._exact:
            self._exact.obey(deadline)

    def project(self, entries: Tensor) -> Tensor:
        """Project this constraint's stretch of the vector."""
        token = FOR_PROJECTIONS.set(self._deadline)
        try:
            return self._project(entries)
        finally:
            FOR_PROJECTIONS.reset(token)

    def _project(self, entries: Tensor) -> Tensor:
        tensor = self.shaped(entries)
        if not self.set._is_opaque:
            return as_real(self.set._project(tensor)).to(entries.dtype)
        try:
            result = self.set._project(tensor)
        except Exception as error:  # The user's function need not take a wider dtype.
            if entries.dtype == self._layout.dtype or is_from_check(error):
                raise
            return self.project(entries.to(self._layout.dtype)).to(entries.dtype)
        if not isinstance(result, Tensor) or result.shape != tensor.shape:
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(result)
            raise ValueError(
                f"{self.name} returned {got} for a tensor of shape {tuple(tensor.shape)}. "
                "It must return the projected tensor, in the same shape."
            )
        # Kept on the device until `check_finite`, so that an inner loop need not wait for it.
        gave_nan = tensor.isfinite().all() & ~result.isfinite().all()
        self._gave_nan = gave_nan if self._gave_nan is None else self._gave_nan | gave_nan
        return as_real(result.detach().to(tensor)).to(entries.dtype)

    def around(self, entries: Tensor) -> "Constraint":
        """The same, for one step. A manifold gives way to its tangent plane, but in `retract`."""
        if (stand_in := self.set._around(self.shaped(entries))) is self.set:
            return self
        local = copy.copy(self)
        local.set = stand_in
        if self.set._is_manifold:
            local._exact = self
            vars(local).pop("rows", None)
        return local

    def retract(self, entries: Tensor) -> Tensor:
        """Project onto the set itself."""
        return (self._exact or self).project(entries)

    def shaped(self, entries: Tensor) -> Tensor:
        """The stretch as the projection expects it."""
        if len(self.members) > 1:
            return entries
        parameter = self._layout.parameters[self.members[0]]
        tensor = self._layout.shaped(entries, parameter)
        return tensor.view(-1) if self.joint else tensor

    def splits_along(self, dim: int) -> bool:
        """Whether the set constrains each row (0) or column (1) of its one tensor on its own."""
        parameter = self._layout.parameters[self.members[0]]
        return not self.joint and self.set._splits_along(parameter, dim)

    @cached_property
    def rows(self) -> int | None:
        """How many linear rows the set has. None if it is curved, or too large to write out."""
        rows = self.set._row_count(self._like)
        return None if rows is None or rows * self._like.numel() > MAX_ROW_ENTRIES else rows

    @cached_property
    def polytope(self) -> Polytope:
        device = self._layout.device
        return self.set._polytope(self._like).to(device, widest_dtype(device))

    @cached_property
    def _like(self) -> Tensor:
        layout, size = self._layout, self.span.stop - self.span.start
        return self.shaped(torch.empty(size, dtype=layout.dtype, device=layout.device))

    def retract_if_outside(self, entries: Tensor) -> Tensor:
        """As `project`, but a point that meets linear rows to rounding stays where it is."""
        if self._exact or self.rows is None or self.set._projects_exactly:
            return self.retract(entries)
        misses = self.polytope.excess(entries.to(self.polytope.rows), self._layout.eps).any()
        return self.project(entries) if misses else entries

    def project_start(self, entries: Tensor) -> Tensor:
        """Project a starting point. Projecting the last step's again would move it by rounding."""
        if self.rows is not None and self.rows * len(entries) <= _CHEAP_ROW_ENTRIES:
            return self.retract_if_outside(entries)
        projected = self.retract(entries)
        self.check_finite()
        self._check_idempotent(projected)
        moved, size = norms(torch.stack([projected - entries, projected]), 1)
        keeps_signs = (entries.sign() == projected.sign()).all()
        is_rounding = (moved <= 20 * self._layout.eps * size) & keeps_signs
        return torch.where(is_rounding, entries, projected)

    def check_finite(self) -> None:
        gave_nan, self._gave_nan = self._gave_nan, None
        if gave_nan is not None and gave_nan:
            raise ValueError(
                f"{self.name} returned NaN or infinity for a finite tensor. Guard its divisions, "
                "or use a built-in set."
            )

    def visible_distance(self, entries: Tensor) -> float:
        """How far the projection moves them, or 0 if that may be its rounding."""
        moved = norm(self.project(entries) - entries)
        return moved if moved > math.sqrt(self._layout.eps) * norm(entries) else 0.0

    def _check_idempotent(self, projected: Tensor) -> None:
        if not self.set._is_opaque:
            return
        with torch.enable_grad():
            self._check_constant(self.set._project(self.shaped(projected)))
        moved = self.visible_distance(projected)
        self.check_finite()
        if moved:
            raise ValueError(
                f"{self.name} is not idempotent: applied to its own result, it moved the tensor by "
                f"{moved:.3g}. It must be the Euclidean projection onto a closed convex set."
            )

    def _check_constant(self, result: Tensor) -> None:
        if result.requires_grad:
            parameters = self._layout.parameters
            slopes = torch.autograd.grad(
                result, parameters, result, retain_graph=True, allow_unused=True
            )
            for label, slope in zip(self._layout.labels, slopes, strict=True):
                if slope is not None:
                    raise ValueError(f"{self.name} uses {label}, {TRAINED}")


class FeasibleSet:
    """All boxes merged into one pair of bound vectors, and a list of the other constraints."""

    def __init__(
        self,
        layout: Layout,
        runs: Sequence[tuple[range, Projection | None, int]],
        lassos: Mapping[int, Lasso] | None = None,
    ) -> None:
        """Each run is one parameter or those under a `Joint`, with its set and its group.

        `lassos` are by the tensors' places. They are here as they share the sets' proximal map.
        """
        self.layout, self.lassos = layout, lassos or {}
        self.bounds: tuple[Tensor, Tensor] | None = None
        self.bounded: set[int] = set()
        self.constraints: list[Constraint] = []
        point = torch.empty(layout.size, dtype=layout.dtype, device=layout.device)
        for members, projection, group in runs:
            if projection is not None:
                joined = as_set(projection)._joined
                inner = projection if joined is None else joined
                self._add(members, inner, group, point, joint=joined is not None)

    def _add(
        self, members: range, projection: Projection, group: int, point: Tensor, joint: bool
    ) -> None:
        constraint = Constraint(self.layout, members, projection, group, joint)
        tensor = constraint.shaped(point[constraint.span])
        check_applies(
            constraint.set, tensor, f"group {group}" if joint else self.layout.labels[members[0]]
        )
        if (bounds := constraint.set._bounds(tensor)) is None:
            self.constraints.append(constraint)
            return
        if self.bounds is None:
            self.bounds = torch.full_like(point, -math.inf), torch.full_like(point, math.inf)
        for vector, bound in zip(self.bounds, bounds, strict=True):
            vector[constraint.span].view(bound.shape).copy_(bound)
        self.bounded.update(members)

    def around(self, point: Tensor) -> "FeasibleSet":
        """The convex set that the solvers see at a feasible point."""
        constraints = [entry.around(point[entry.span]) for entry in self.constraints]
        if constraints == self.constraints:
            return self
        local = FeasibleSet(self.layout, [], self.lassos)
        local.bounds, local.bounded = self.bounds, self.bounded
        local.constraints = constraints
        return local

    def lasso_at(self, point: Tensor) -> Tensor | float:
        """The value of all L1 and group penalties."""
        spans = self.layout.spans
        return sum(lasso.value(point[spans[index]]) for index, lasso in self.lassos.items())

    def lasso_change(self, point: Tensor, move: Tensor) -> Tensor | float:
        pairs = ((self.layout.spans[index], lasso) for index, lasso in self.lassos.items())
        return sum(lasso.change(point[span], move[span]) for span, lasso in pairs)

    def by_groups(self, scale: Tensor) -> Tensor:
        """The largest entry of each group for all of it, as the proximal map needs."""
        scale = scale.clone()
        for index, lasso in self.lassos.items():
            if lasso.dims:
                part = scale[self.layout.spans[index]].view(lasso.shape)
                part.copy_(part.amax(lasso.dims, keepdim=True))
        return scale

    @property
    def has_orthants(self) -> bool:
        """Whether fixing the signs leaves a box, and makes any penalty linear."""
        return self.is_box and not any(lasso.dims for lasso in self.lassos.values())

    def orthant(self, point: Tensor, gradient: Tensor) -> tuple["FeasibleSet", Tensor]:
        """That box at a point, and the penalty's slope in it. A zero may only move downhill."""
        local, slope = FeasibleSet(self.layout, []), torch.zeros_like(point)
        for index, lasso in self.lassos.items():
            slope[self.layout.spans[index]] = lasso.c
        slope = slope.copysign(point.where(point != 0, -gradient))
        lower, upper = self.bounds or (point - math.inf, point + math.inf)
        local.bounds = (
            lower.where(slope <= 0, lower.relu()),
            upper.where(slope >= 0, -(-upper).relu()),
        )
        local.bounded = self.bounded | set(self.lassos)
        return local, slope

    def obey(self, deadline: Deadline) -> None:
        """From now on, projections that iterate check this deadline."""
        for constraint in self.constraints:
            constraint.obey(deadline)

    @property
    def is_box(self) -> bool:
        """Whether every constraint, if there is one, is a bound."""
        return not self.constraints

    @property
    def has_faces(self) -> bool:
        """Whether each constraint is a bound, or offers its faces."""
        return self.is_box or (
            self.layout.uniform and all(c.set._has_faces for c in self.constraints)
        )

    @property
    def is_free(self) -> bool:
        return self.bounds is None and not self.constraints

    @property
    def is_linear(self) -> bool:
        """Whether bounds and `polytope` are all there is, and there is more than bounds."""
        return not self.is_box and all(c.rows is not None for c in self.constraints)

    @property
    def has_slow_rows(self) -> bool:
        return self.is_linear and any(c.set._projects_slowly(c._like) for c in self.constraints)

    @property
    def rows(self) -> int:
        return sum(constraint.rows or 0 for constraint in self.constraints)

    @cached_property
    def limits_weights(self) -> bool:
        """Whether a bound or a linear inequality involves a matrix, and so can starve a unit."""
        if self.is_free or not (self.is_box or self.is_linear):
            return False
        polytope, layout = self.polytope, self.layout
        is_limit = (polytope.lower.isfinite() | polytope.upper.isfinite()) & ~polytope.equalities
        is_limited = is_limit[: layout.size] | polytope.rows[is_limit[layout.size :]].any(0)
        in_matrix = layout.filled([float(p.ndim > 1) for p in layout.parameters]) > 0
        return bool((is_limited & in_matrix).any())

    @cached_property
    def polytope(self) -> Polytope:
        """The bounds and all linear sets, over the whole vector, in the widest dtype."""
        device, size = self.layout.device, self.layout.size
        far = torch.full((size,), math.inf, dtype=widest_dtype(device), device=device)
        box = Polytope.of_bounds(*(bound.to(far) for bound in self.bounds or (-far, far)))
        linear = [c.polytope.within(c.span, size) for c in self.constraints if c.rows is not None]
        return Polytope.meet([box, *linear]) if linear else box

    def project(self, point: Tensor) -> Tensor:
        return self._each(Constraint.retract, point)

    def retract(
        self, point: Tensor, onto: Callable[[Constraint, Tensor], Tensor] = Constraint.retract
    ) -> FeasiblePoint:
        """Onto the sets themselves, and rounded to what the parameters can hold."""
        return FeasiblePoint(self.layout.representable(self._each(onto, point)))

    def retract_if_outside(self, point: Tensor) -> FeasiblePoint:
        retracted = self.retract(point, Constraint.retract_if_outside)
        self.check_finite()
        return retracted

    def project_start(self, point: Tensor) -> FeasiblePoint:
        """Project a starting point, and check that the user's functions are projections."""
        return self.retract(point, Constraint.project_start)

    def left_behind(self, point: Tensor) -> str | None:
        """A parameter that a projection function, having changed, no longer leaves in place."""
        for constraint in (entry for entry in self.constraints if entry.set._is_opaque):
            if constraint.visible_distance(point[constraint.span]):
                return self.layout.labels[constraint.members[0]]
        return None

    def _each(self, apply: Callable[[Constraint, Tensor], Tensor], point: Tensor) -> Tensor:
        if self.bounds is not None:
            point = point.clamp(*self.bounds)
        elif self.constraints:
            point = point.clone()
        for constraint in self.constraints:
            point[constraint.span] = apply(constraint, point[constraint.span])
        return point

    def check_finite(self) -> None:
        for constraint in self.constraints:
            constraint.check_finite()

    def forget_nan(self) -> None:
        """For a step that has discarded each NaN that a projection gave it."""
        for constraint in self.constraints:
            constraint._gave_nan = None


def check_applies(projection: ConvexSet, tensor: Tensor, label: str) -> None:
    """Raise if a built-in set has no meaning for a tensor."""
    try:
        projection._check(tensor)
    except (TypeError, ValueError) as error:
        raise type(error)(f"For {label}: {error}") from None
