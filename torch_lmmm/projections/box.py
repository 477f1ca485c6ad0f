"""Bounds on each entry."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from .base import BoundsOf, ConvexSet, constant, fixes_signs, from_host, on_host, rounded_within
from .polytope import Polytope


class Box(ConvexSet):
    """Bounds on each entry: lower ≤ x ≤ upper.

    Iterates meet the bounds exactly, and every solver handles them. The answer of `least_squares`
    is differentiable by bounds that require a gradient. To `LMMM`, they are constants.

    Args:
        lower: A number, or a tensor that broadcasts to the parameter. None or −inf is no bound.
        upper: The same for the upper bound. Where the two are equal, the entry is fixed.

    Raises:
        ValueError: If a bound is NaN, lower exceeds upper, or the shapes do not broadcast.

    Examples:
        >>> Box(0, 1)(torch.tensor([-2.0, 0.5, 3.0]))
        tensor([0.0000, 0.5000, 1.0000])
        >>> Box(upper=torch.tensor([0, torch.inf]))(torch.tensor([5.0, 5.0]))
        tensor([0., 5.])
    """

    _with_graph: dict[str, Any] = {}  # noqa: RUF012 (it is replaced, and never changed)

    def __init__(
        self, lower: float | Tensor | None = None, upper: float | Tensor | None = None
    ) -> None:
        self.lower = -math.inf if lower is None else lower
        self.upper = math.inf if upper is None else upper
        self._follow_edits()

    def _derive(self) -> None:
        lower, upper = self.lower, self.upper
        low = constant("lower", -math.inf if lower is None else lower)
        high = constant("upper", math.inf if upper is None else upper)
        self.lower = low if low.ndim or isinstance(lower, Tensor) else float(low)
        self.upper = high if high.ndim or isinstance(upper, Tensor) else float(high)
        pairs = {"lower": (low, lower), "upper": (high, upper)}
        self._with_graph = self._with_graph | {
            name: pair for name, pair in pairs.items() if getattr(pair[1], "requires_grad", False)
        }
        if not _broadcast(low.shape, high.shape):
            raise ValueError(
                f"lower has shape {tuple(low.shape)} and upper has shape {tuple(high.shape)}. "
                "Give them shapes that broadcast together."
            )
        # Compare as the coarser bound would, so that 0.1 equals tensor(0.1).
        coarse = min(low.dtype, high.dtype, key=lambda d: (not d.is_floating_point, d.itemsize))
        low, high = torch.broadcast_tensors(low.cpu().to(coarse), high.cpu().to(coarse))
        empty = (low > high) | (low == math.inf) | (high == -math.inf)
        self._holds_zero = bool(((low <= 0) & (high >= 0)).all())
        self._is_cone = fixes_signs(low, high, math.inf)
        if empty.any():
            raise ValueError(
                f"The box is empty: no number lies between lower={float(low[empty][0])} and "
                f"upper={float(high[empty][0])}. Make lower <= upper."
            )

    def __getstate__(self) -> dict[str, object]:
        """Only a leaf can be copied. The other bounds become constants, with a warning on use."""
        graphs = {name: pair for name, pair in self._with_graph.items() if pair[1].is_leaf}
        return super().__getstate__() | {"_with_graph": graphs}

    def _take_gradients(self) -> tuple[ConvexSet, BoundsOf | None]:
        pairs = self._with_graph.items()
        graphs = {name: given for name, (kept, given) in pairs if kept is vars(self)[name]}
        if not graphs:
            return self, None
        box, bounds = copy.copy(self), vars(self) | graphs
        vars(box).update({name: given.detach() for name, given in graphs.items()})
        box._untrained = tuple(name for name in self._untrained if name not in graphs)
        return box, lambda like: (_spread(bounds["lower"], like), _spread(bounds["upper"], like))

    def _check(self, tensor: Tensor) -> None:
        super()._check(tensor)
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if isinstance(bound, Tensor) and not _fits(bound.shape, tensor.shape):
                raise ValueError(
                    f"{name} has shape {tuple(bound.shape)}, which does not broadcast to the "
                    f"tensor's shape {tuple(tensor.shape)}. Reshape it, or use separate groups."
                )

    def _project(self, tensor: Tensor) -> Tensor:
        if isinstance(self.lower, Tensor) or isinstance(self.upper, Tensor):
            return tensor.clamp(*self._bounds(tensor))
        return tensor.clamp(_fitted(self.lower, tensor), _fitted(self.upper, tensor))  # Faster.

    def _rounded(self, point: Tensor, dtype: torch.dtype) -> Tensor:
        return rounded_within(point, *self._bounds(point), dtype)

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return _spread(self.lower, like), _spread(self.upper, like)

    def _projects_with_lasso(self, like: Tensor, dims: tuple[int, ...]) -> str | None:
        return "after" if not dims else "before" if self._is_cone else None

    def _is_solid(self) -> bool:
        return self._holds_zero

    def _cone_within(self, radius: float) -> ConvexSet | None:
        lower, upper = (on_host(constant("", bound)) for bound in (self.lower, self.upper))
        if not fixes_signs(lower, upper, radius):
            return None
        bounds = lower.where(lower == 0, -math.inf), upper.where(upper == 0, math.inf)
        return Box(*(bound if bound.ndim else float(bound) for bound in bounds))

    def _row_count(self, like: Tensor) -> int:
        return 0

    def _polytope(self, like: Tensor) -> Polytope:
        return Polytope.of_bounds(*(on_host(bound).reshape(-1) for bound in self._bounds(like)))

    def _splits_along(self, tensor: Tensor, dim: int) -> bool:
        return True


class NonNegative(Box):
    """Entries that are 0 or above. It is the same as `Box(lower=0)`.

    Examples:
        >>> NonNegative()(torch.tensor([-2.0, 3.0]))
        tensor([0., 3.])
    """

    def __init__(self) -> None:
        super().__init__(lower=0.0)

    def __repr__(self) -> str:
        return "NonNegative()"


def _spread(bound: float | Tensor, like: Tensor) -> Tensor:
    if isinstance(bound, Tensor):
        return from_host(bound, like).expand(like.shape)
    return like.new_full((), _fitted(bound, like)).expand(like.shape)


def _fitted(bound: float, like: Tensor) -> float:
    return bound if abs(bound) <= torch.finfo(like.dtype).max else math.copysign(math.inf, bound)


def _broadcast(first: torch.Size, second: torch.Size) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(first[::-1], second[::-1], strict=False))


def _fits(shape: torch.Size, target: torch.Size) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)
