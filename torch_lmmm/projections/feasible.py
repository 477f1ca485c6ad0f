"""The feasible set of the whole parameter vector: a product of the groups' sets."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..layout import Layout, as_real
from ..numerics import norm
from .base import ConvexSet, Projection, as_set


class Constraint:
    """A set other than a box, over a run of parameters: one tensor, or a `Joint` group."""

    def __init__(
        self, layout: Layout, members: range, projection: Projection, group: int, joint: bool
    ) -> None:
        self.members = members
        self.joint = joint
        self.span = slice(layout.spans[members[0]].start, layout.spans[members[-1]].stop)
        self.projection, self.set = projection, as_set(projection)
        self.name = f"The projection of group {group}"
        self._layout = layout
        self._gave_nan: Tensor | None = None

    def project(self, entries: Tensor) -> Tensor:
        """Project this constraint's stretch of the vector."""
        tensor = self.shaped(entries)
        result = self.set._project(tensor)
        if not self.set._is_opaque:
            return as_real(result).to(entries.dtype)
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

    def shaped(self, entries: Tensor) -> Tensor:
        """The stretch as the projection expects it."""
        if len(self.members) > 1:
            return entries
        parameter = self._layout.parameters[self.members[0]]
        tensor = self._layout.shaped(entries, parameter)
        return tensor.view(-1) if self.joint else tensor

    @property
    def splits_by_row(self) -> bool:
        """Whether the set constrains each row of its one tensor on its own."""
        return not self.joint and self.set._splits_by_row(self._layout.parameters[self.members[0]])

    def check_finite(self) -> None:
        gave_nan, self._gave_nan = self._gave_nan, None
        if gave_nan is not None and gave_nan:
            raise ValueError(
                f"{self.name} returned NaN or infinity for a finite tensor. Guard its divisions, "
                "or use a built-in set."
            )

    def check_idempotent(self, projected: Tensor) -> None:
        if not self.set._is_opaque:
            return
        moved = norm(self.project(projected) - projected)
        self.check_finite()
        if moved > math.sqrt(self._layout.eps) * norm(projected):
            raise ValueError(
                f"{self.name} is not idempotent: applied to its own result, it moved the tensor by "
                f"{moved:.3g}. It must be the Euclidean projection onto a closed convex set."
            )


class FeasibleSet:
    """All boxes merged into one pair of bound vectors, and a list of the other constraints."""

    def __init__(self, layout: Layout, groups: Sequence[tuple[range, Projection | None]]) -> None:
        """`groups` gives each group's parameters, as indices into the layout, and its set."""
        self.layout = layout
        self.bounds: tuple[Tensor, Tensor] | None = None
        self.bounded: set[int] = set()
        self.constraints: list[Constraint] = []
        point = torch.empty(layout.size, dtype=layout.dtype, device=layout.device)
        for group, (members, projection) in enumerate(groups):
            if projection is None or not members:
                continue
            if (joined := as_set(projection)._joined) is not None:
                self._add(members, joined, group, point, joint=True)
            else:
                for member in members:
                    self._add(range(member, member + 1), projection, group, point, joint=False)

    def _add(
        self, members: range, projection: Projection, group: int, point: Tensor, joint: bool
    ) -> None:
        constraint = Constraint(self.layout, members, projection, group, joint)
        tensor = constraint.shaped(point[constraint.span])
        check_applies(constraint.set, tensor, group)
        if (bounds := constraint.set._bounds(tensor)) is None:
            self.constraints.append(constraint)
            return
        if self.bounds is None:
            self.bounds = torch.full_like(point, -math.inf), torch.full_like(point, math.inf)
        for vector, bound in zip(self.bounds, bounds, strict=True):
            vector[constraint.span].view(bound.shape).copy_(bound)
        self.bounded.update(members)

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

    def project(self, point: Tensor) -> Tensor:
        if self.bounds is not None:
            point = point.clamp(*self.bounds)
        elif self.constraints:
            point = point.clone()
        for constraint in self.constraints:
            point[constraint.span] = constraint.project(point[constraint.span])
        return point

    def enter(self, point: Tensor) -> Tensor:
        """Project a starting point, and check that the user's functions are projections."""
        projected = self.project(point)
        self.check_finite()
        for constraint in self.constraints:
            before, after = point[constraint.span], projected[constraint.span]
            constraint.check_idempotent(after)
            # Projecting the last step's point again would move it, and the loss, by rounding.
            is_rounding = norm(after - before) <= 20 * self.layout.eps * norm(after)
            if is_rounding and torch.equal(before.sign(), after.sign()):
                after.copy_(before)
        return self.layout.representable(projected)

    def check_finite(self) -> None:
        for constraint in self.constraints:
            constraint.check_finite()


def check_applies(projection: ConvexSet, tensor: Tensor, group: int) -> None:
    """Raise, naming the group, if a built-in set has no meaning for a tensor."""
    try:
        projection._check(tensor)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In group {group}: {error}") from None
