"""The projection onto an intersection of sets."""

import copy

import torch
from torch import Tensor

from ..core.numerics import widest_dtype
from ..core.tuning import SHARED
from .base import MAX_ROW_ENTRIES, ConvexSet, Projection, as_set
from .polytope import Polytope
from .quadratic_program import EmptyError
from .splitting import Limits, Splitting

_MAX_SWEEPS = 20_000


class Intersection(ConvexSet):
    """The points that lie in every one of several sets.

    Its projection is the nearest such point, which applying the sets one after the other would not
    give. It is found to rounding, by a quadratic program or by some dozens of projections onto each
    set. If one of the sets is a `Box`, the result lies exactly in it.

    Args:
        *sets: Convex built-in sets, or projection functions. Or else a `Sphere` and one box that
            fixes signs, such as `NonNegative()`, whose projection has a closed form.

    Raises:
        TypeError: For any other set that is not convex, or a `Joint`. Write
            `Joint(Intersection(...))`.
        ValueError: When it projects, if the sets do not meet or only touch.

    Examples:
        >>> Intersection(Monotone(), Box(0, 1))(torch.tensor([-1.0, 0.7, 0.3, 2.0]))
        tensor([0.0000, 0.5000, 0.5000, 1.0000])
    """

    _takes_complex = True
    _splitting: Splitting | None = None
    _in_cone: tuple[ConvexSet, ConvexSet] | None = None  # A manifold, and the signs of its box.

    def __init__(self, *sets: Projection) -> None:
        self.sets = sets
        self._follow_edits()

    def _follow_edits(self) -> None:
        if not (sets := self.sets):
            raise ValueError("Intersection needs at least one set.")
        for member in sets:
            if as_set(member)._joined is not None:
                raise TypeError("Write Joint(Intersection(...)), with Joint on the outside.")
            if not callable(member) or isinstance(member, type):
                raise TypeError(f"Intersection takes sets or projection functions, got {member!r}.")
            as_set(member)._follow_edits()
        self.sets = tuple(
            part
            for member in sets
            for part in (member.sets if isinstance(member, Intersection) else [member])
        )
        in_cone = None
        if manifolds := [member for member in map(as_set, self.sets) if member._is_manifold]:
            others = [as_set(member) for member in self.sets if member is not manifolds[0]]
            radius = manifolds[0]._cone_radius()
            cone = others[0]._cone_within(radius) if radius and len(others) == 1 else None
            if cone is None:
                raise TypeError(
                    f"{manifolds[0]!r} is not convex, so Intersection cannot find the nearest "
                    "point. Use L2Ball or SpectralBall in its place. A Sphere can only join one "
                    "box that fixes signs, such as NonNegative()."
                )
            in_cone = manifolds[0], cone
        self._is_manifold, self._in_cone = bool(in_cone), in_cone

    def _check(self, tensor: Tensor) -> None:
        for member in self.sets:
            as_set(member)._check(tensor)

    @property
    def _parts(self) -> list[ConvexSet]:
        return [part for member in self.sets for part in as_set(member)._parts]

    def _splits_along(self, tensor: Tensor, dim: int) -> bool:
        return all(as_set(s)._splits_along(tensor, dim) for s in self.sets)

    def _is_solid(self) -> bool:
        return all(as_set(member)._is_solid() for member in self.sets)

    def _row_count(self, like: Tensor) -> int | None:
        counts = [as_set(member)._row_count(like) for member in self.sets]
        return None if None in counts else sum(count or 0 for count in counts)

    def _polytope(self, like: Tensor) -> Polytope:
        return Polytope.meet([as_set(member)._polytope(like) for member in self.sets])

    def _around(self, point: Tensor) -> ConvexSet:
        if self._in_cone:
            return Intersection(self._in_cone[0]._around(point), self._in_cone[1])
        local = copy.copy(self)  # It remembers its last solve, as one step's targets are alike.
        local._splitting = Splitting(self._ordered(point), point)
        return local

    def _tangential(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._in_cone[0]._tangential(point, vector) if self._in_cone else vector

    def _ordered(self, like: Tensor) -> list[ConvexSet]:
        """The result lies exactly in the last set; bounds are what users check exactly."""
        return sorted(map(as_set, self.sets), key=lambda member: member._bounds(like) is not None)

    def _project(self, tensor: Tensor) -> Tensor:
        if not tensor.isfinite().all():
            return torch.full_like(tensor, torch.nan)
        *others, last = self._ordered(tensor)
        if not others:
            return last._project(tensor)
        bounds = last._bounds(tensor) if len(others) == 1 else None
        if bounds and (closed_form := others[0]._within_bounds(tensor, *bounds)) is not None:
            return closed_form
        sweeps = self._sweeps_before_program(tensor)
        if sweeps != 0 and (found := self._iterated(tensor, sweeps)) is not None:
            return found
        if sweeps is not None:
            return self._nearest(tensor)
        raise ValueError(
            f"The projection onto {self!r} did not settle in {_MAX_SWEEPS:,} sweeps. The "
            "intersection is empty, or the sets only touch. Loosen one of them."
        )

    def _sweeps_before_program(self, like: Tensor) -> int | None:
        """As many as the exact projection costs, if that is worth a try. None if there is none."""
        rows = self._row_count(like)
        if rows is None or rows * like.numel() > MAX_ROW_ENTRIES:
            return None
        sweeps = min(rows**2 * like.numel() // (SHARED.sweep_flops * len(self.sets)), _MAX_SWEEPS)
        is_slow = any(as_set(member)._projects_slowly(like) for member in self.sets)
        return 0 if is_slow or sweeps < SHARED.least_sweeps else sweeps

    def _projects_slowly(self, like: Tensor) -> bool:
        # More rows than entries depend on each other, and the dense solver sorts them out singly.
        return (self._row_count(like) or 0) <= like.numel() or not self._sweeps_before_program(like)

    def _iterated(self, tensor: Tensor, sweeps: int | None) -> Tensor | None:
        splitting, wide = self._splitting or Splitting(self._ordered(tensor), tensor), tensor.dtype
        if not any(part._is_opaque for part in self._parts):
            wide = torch.promote_types(wide, widest_dtype(tensor.device))
        # If the exact method can take over, only all but certain emptiness is reported.
        eps = torch.finfo(tensor.dtype).eps
        limits = Limits(eps, sweeps, rest=1e-12) if sweeps else Limits(eps, _MAX_SWEEPS, rest=1e-4)
        try:
            found = splitting.project(tensor.to(wide), limits)
        except EmptyError:
            raise ValueError(
                f"{self!r} is empty: its sets do not meet, or only touch, for a tensor of shape "
                f"{tuple(tensor.shape)}. Loosen one of them."
            ) from None
        return None if found is None else found.to(tensor.dtype)

    def __repr__(self) -> str:
        return f"Intersection({', '.join(map(repr, self.sets))})"
