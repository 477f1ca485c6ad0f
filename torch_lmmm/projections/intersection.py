"""The projection onto an intersection of sets."""

import math

import torch
from torch import Tensor

from ..deadline import check_projection_time
from ..layout import as_real
from ..numerics import norm, widest_dtype
from .base import MAX_ROW_ENTRIES, ConvexSet, Projection, as_set
from .polytope import Polytope

_MAX_SWEEPS = 20_000


class Intersection(ConvexSet):
    """The points that lie in every one of several convex sets.

    Its projection is the nearest such point, which applying the sets one after the other would not
    give. For linear sets it is exact. Otherwise it is found by Dykstra's method, at the cost of
    many projections onto each set. If one of the sets is a `Box`, the result lies exactly in it.

    Args:
        *sets: Built-in sets, or projection functions.

    Raises:
        TypeError: If a set is not convex, or is a `Joint`. Write `Joint(Intersection(...))`.
        ValueError: When it projects, if the sets do not meet or only touch.

    Examples:
        >>> Intersection(Monotone(), Box(0, 1))(torch.tensor([-1.0, 0.7, 0.3, 2.0]))
        tensor([0.0000, 0.5000, 0.5000, 1.0000])
    """

    _takes_complex = _projects_slowly = True

    def __init__(self, *sets: Projection) -> None:
        if not sets:
            raise ValueError("Intersection needs at least one set.")
        for member in sets:
            if as_set(member)._joined is not None:
                raise TypeError("Write Joint(Intersection(...)), with Joint on the outside.")
            if as_set(member)._is_manifold:
                raise TypeError(
                    f"{member!r} is not convex, so Intersection cannot find the nearest point. Use "
                    "L2Ball or SpectralBall in its place."
                )
            if not callable(member) or isinstance(member, type):
                raise TypeError(f"Intersection takes sets or projection functions, got {member!r}.")
        self.sets: tuple[Projection, ...] = tuple(
            part
            for member in sets
            for part in (member.sets if isinstance(member, Intersection) else [member])
        )

    def _check(self, tensor: Tensor) -> None:
        for member in self.sets:
            as_set(member)._check(tensor)

    @property
    def _parts(self) -> list[ConvexSet]:
        return [part for member in self.sets for part in as_set(member)._parts]

    def _splits_along(self, tensor: Tensor, dim: int) -> bool:
        return all(as_set(s)._splits_along(tensor, dim) for s in self.sets)

    def _row_count(self, like: Tensor) -> int | None:
        counts = [as_set(member)._row_count(like) for member in self.sets]
        return None if None in counts else sum(count or 0 for count in counts)

    def _polytope(self, like: Tensor) -> Polytope:
        return Polytope.meet([as_set(member)._polytope(like) for member in self.sets])

    def _project(self, tensor: Tensor) -> Tensor:
        if not tensor.isfinite().all():
            return torch.full_like(tensor, torch.nan)
        # The result lies exactly in the last set; bounds are what users check exactly.
        *others, last = sorted(
            self.sets, key=lambda member: as_set(member)._bounds(tensor) is not None
        )
        if not others:
            return last(tensor.clone())
        bounds = as_set(last)._bounds(tensor) if len(others) == 1 else None
        if (
            bounds
            and (closed_form := as_set(others[0])._within_bounds(tensor, *bounds)) is not None
        ):
            return closed_form
        rows = self._row_count(tensor)
        if rows is not None and rows * tensor.numel() <= MAX_ROW_ENTRIES:
            return self._nearest(tensor)
        eps = torch.finfo(tensor.dtype).eps
        if not any(as_set(member)._is_opaque for member in self.sets):
            wide = torch.promote_types(tensor.dtype, widest_dtype(tensor.device))
            return self._dual_ascent(tensor.to(wide), others, last, eps).to(tensor.dtype)
        return self._dual_ascent(tensor, others, last, eps)

    def _dual_ascent(
        self, target: Tensor, others: list[Projection], last: Projection, eps: float
    ) -> Tensor:
        """Dykstra's method with momentum and restart (Chambolle and Pock, 2015).

        Each of the other sets has a multiplier. Given these, the point is the projection onto the
        last set of the target less their sum.
        """
        count = len(others)
        duals = ahead = target.new_zeros(count, *target.shape)
        rounding, size = torch.finfo(target.dtype).eps, norm(as_real(target))
        theta, checkpoint = 1.0, math.inf
        for sweep in range(1, _MAX_SWEEPS):
            check_projection_time()
            point = last(target - ahead.sum(0))
            shifted = point + count * ahead
            nearest = torch.stack([s(x.clone()) for s, x in zip(others, shifted, strict=True)])
            gaps = point - nearest
            gap, pull = norm(as_real(gaps)), norm(as_real(ahead))
            noise_level = 4 * rounding * (size + count * pull)
            if gap <= max(0.25 * eps * norm(as_real(point)), noise_level):
                return point
            if sweep % 200 == 0:
                if gap > 0.999 * checkpoint:
                    if gap <= 100 * max(noise_level, eps * norm(as_real(point))):
                        return point
                    if self._are_apart(point, others, last, gap):
                        raise ValueError(
                            f"{self!r} is empty: its sets do not meet, for a tensor of shape "
                            f"{tuple(target.shape)}. Loosen one of them."
                        )
                checkpoint = gap
            updated = ahead + gaps / count
            if as_real(gaps).dot(as_real(updated - duals)) < 0:
                theta = 1.0
            next_theta = 0.5 + math.sqrt(0.25 + theta**2)
            ahead = updated + (theta - 1) / next_theta * (updated - duals)
            duals, theta = updated, next_theta
        raise ValueError(
            f"The projection onto {self!r} did not settle: the sets are still {gap:.3g} apart. The "
            "intersection is empty, or the sets only touch. Loosen one of them."
        )

    @staticmethod
    def _are_apart(point: Tensor, others: list[Projection], last: Projection, gap: float) -> bool:
        """Whether averaged projections come to rest at a point that some set is still far from."""
        for _ in range(500):
            check_projection_time()
            nearest = torch.stack([member(point.clone()) for member in others])
            distance = norm(as_real(nearest - point))
            if distance < 1e-3 * gap:
                return False
            point, before = last(nearest.mean(0)), point
            if norm(as_real(point - before)) <= 1e-4 * distance:
                return True
        return False

    def __repr__(self) -> str:
        return f"Intersection({', '.join(map(repr, self.sets))})"
