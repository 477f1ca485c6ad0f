"""What every built-in set has in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.numerics import sent
from .polytope import Polytope
from .quadratic_program import NEARLY_DEPENDENT, DegenerateError, EmptyError, nearest, relative_miss

MAX_ROW_ENTRIES = 2**24  # Of the rows that a linear set is written out as: 128 MiB.
_GROSS_MISS = 1e-6  # Of the largest entry. No rounding explains a row that is missed by more.
Projection = Callable[[Tensor], Tensor]
BoundsOf = Callable[[Tensor], tuple[Tensor, Tensor]]
Dim = int | tuple[int, ...] | None


class _Argument(NamedTuple):
    """A set's attribute, as it was when the set last worked out what follows from it."""

    value: object
    source: Tensor | None  # The tensor that it is, or that it was read from.
    stamp: Tensor | int | None

    @staticmethod
    def of(value: object, given: object) -> "_Argument":
        source = value if isinstance(value, Tensor) else given
        if not isinstance(source, Tensor):
            return _Argument(value, None, None)
        source = source.detach() if source.requires_grad else source
        # A version misses edits through `.data` or NumPy, but comparing would wait for a device.
        by_value = source.is_cpu or source.is_inference()
        return _Argument(value, source, source.detach().clone() if by_value else source._version)

    @property
    def is_edited(self) -> bool:
        if self.source is None:
            return False
        if isinstance(self.stamp, Tensor):
            return not torch.equal(self.source, self.stamp)
        return self.source._version != self.stamp


class ConvexSet(ABC):
    """A closed convex set. Calling it returns the Euclidean projection as a new tensor.

    A set says what it offers beyond that, through the members below. Nobody tests its class.
    """

    _takes_complex = False
    _is_opaque = False  # Whether it is the user's function, whose results must be checked.
    _projects_exactly = False  # Whether its projections meet its rows with no rounding at all.
    _takes_batches = False  # Whether it bounds each matrix in the last two dimensions.
    _untrained: tuple[str, ...] = ()  # The arguments that required a gradient.
    _arguments: Mapping[str, _Argument] = {}
    _is_manifold = False  # Whether it is not convex after all, and offers `_around`.
    _has_faces = False  # Whether it offers `_face`.

    def __call__(self, tensor: Tensor) -> Tensor:
        self._follow_edits()
        self._check(tensor)
        tensor = tensor.detach()
        return self._project(tensor) if tensor.numel() else tensor.clone()

    def _check(self, tensor: Tensor) -> None:
        """Raise if the set has no meaning for a tensor of this shape and dtype."""
        if not (tensor.is_floating_point() or (tensor.is_complex() and self._takes_complex)):
            raise TypeError(f"{self!r} needs a real floating-point tensor, got {tensor.dtype}.")

    @abstractmethod
    def _project(self, tensor: Tensor) -> Tensor:
        """Project a checked tensor that is not empty."""

    def _derive(self) -> None:  # noqa: B027
        """Check the public attributes, and work out all that follows from them."""

    def _follow_edits(self) -> None:
        """Derive the set anew if an attribute was assigned, or a tensor behind one has changed."""
        given = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        known = self._arguments
        kept = {name: known[name] for name in known if known[name].value is given[name]}
        if len(kept) == len(given) and not any(argument.is_edited for argument in kept.values()):
            return
        self._untrained = tuple(
            name
            for name, value in given.items()
            if getattr(value, "requires_grad", False)
            or (name in self._untrained and (name in kept or not known))
        )
        given |= {name: old.source for name, old in kept.items() if old.source is not None}
        fresh = object.__new__(type(self))  # So that a refused edit can be mended.
        vars(fresh).update(vars(self) | given)
        fresh._derive()
        vars(self).update(vars(fresh))
        self._arguments = {name: _Argument.of(vars(self)[name], given[name]) for name in given}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_arguments"}

    @property
    def _parts(self) -> list["ConvexSet"]:
        """The sets that this one is made of, or else itself."""
        return [self]

    def _splits_along(self, tensor: Tensor, dim: int) -> bool:
        """Whether the set constrains each part of `tensor.unbind(dim)` on its own."""
        return False

    @property
    def _joined(self) -> Projection | None:
        """The set to apply to all of a group's tensors at once, if this one stands for that."""
        return None

    def _around(self, point: Tensor) -> "ConvexSet":
        """The convex set that stands in for this one, during a step from one of its points."""
        return self

    def _tangential(self, point: Tensor, vector: Tensor) -> Tensor:
        """If the set lies in a manifold: the part of a vector along it, at one of its points."""
        return vector

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor] | None:
        """If the set is a box: both bounds, in the shape, dtype and device of a tensor."""
        return None

    def _rounded(self, point: Tensor, dtype: torch.dtype) -> Tensor:
        """A point of the set in a coarser dtype, which stays in the set if rounding allows that."""
        return point.to(dtype)

    def _projects_slowly(self, like: Tensor) -> bool:
        """Whether a step's many projections cost more than a dense solver's step on the rows."""
        return False

    def _take_gradients(self) -> tuple["ConvexSet", BoundsOf | None]:
        """The set as a constant, and `_bounds` with their graph if it is a box that has one."""
        return self, None

    def _row_count(self, like: Tensor) -> int | None:
        """If the set is made of bounds and linear rows: how many rows `_polytope` would have."""
        return None

    def _polytope(self, like: Tensor) -> Polytope:
        """The bounds and rows on the flattened tensor, on the host in float64."""
        raise NotImplementedError

    def _within_bounds(self, tensor: Tensor, lower: Tensor, upper: Tensor) -> Tensor | None:
        """The projection onto the part of the set that lies in a box, if that has a closed form."""
        return None

    def _simplices(self, like: Tensor) -> tuple[Tensor, float] | None:
        """If each slice is a simplex: its places in the flattened tensor as a row, and its sum."""
        return None

    def _projects_with_lasso(self, like: Tensor, dims: tuple[int, ...]) -> str | None:
        """Whether projecting "before" or "after" shrinking such groups is exact, if either is."""
        return "after" if not dims and self._is_solid() else None

    def _is_solid(self) -> bool:
        """Whether a point stays in the set as any of its entries shrink toward 0."""
        return False

    def _cone_within(self, radius: float) -> "ConvexSet | None":
        """If it is a box that only fixes signs within this distance of 0: the box of those."""
        return None

    def _cone_radius(self) -> float | None:
        """If it is not convex, and yet offers `_within_bounds` for a cone: its radius."""
        return None

    def _nearest(self, tensor: Tensor) -> Tensor:
        """The projection onto `_polytope`."""
        if not tensor.isfinite().all():
            return torch.full_like(tensor, torch.nan)
        polytope, target = self._polytope(tensor), on_host(tensor).reshape(-1)
        if not polytope.excess(target, eps := torch.finfo(tensor.dtype).eps).any():
            return tensor.clone()
        try:
            point = nearest(unit := polytope.in_units(torch.ones_like(target))[0], target, eps)
        except EmptyError:
            raise ValueError(
                f"{type(self).__name__} is empty: no tensor of shape {tuple(tensor.shape)} meets "
                "all of its conditions. Loosen one of them."
            ) from None
        if relative_miss(unit, target, eps, point) > max(_GROSS_MISS, 100 * eps):
            raise DegenerateError(f"{self!r} has no accurate projection. {NEARLY_DEPENDENT}")
        return from_host(point.view(tensor.shape), tensor)

    def _face(self, point: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, tuple[int, ...]]:
        """Which entries may move; their signs in each slice's fixed sum, or 0; their dims."""
        raise NotImplementedError

    def __repr__(self) -> str:
        shown = (
            f"{name}=<tensor of shape {tuple(value.shape)}>"
            if isinstance(value, Tensor) and value.numel() > 4
            else f"{name}={value!r}"
            for name, value in vars(self).items()
            if not name.startswith("_")
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class _Function(ConvexSet):
    _is_opaque = True

    def __init__(self, function: Projection) -> None:
        self.function = function

    def _check(self, tensor: Tensor) -> None:
        pass

    def _project(self, tensor: Tensor) -> Tensor:
        return self.function(tensor.clone())  # It may work in place.

    def _follow_edits(self) -> None:
        pass


def is_projection(value: object) -> bool:
    """A set's class is callable too, and is a common slip for the set."""
    return callable(value) and not isinstance(value, type)


def as_set(projection: Projection) -> ConvexSet:
    return projection if isinstance(projection, ConvexSet) else _Function(projection)


class SliceSet(ConvexSet):
    """A set that applies to the whole tensor, or to each slice along `dim`."""

    def __init__(self, dim: Dim) -> None:
        self.dim = dim
        self._follow_edits()

    def _derive(self) -> None:
        dim = self.dim
        dims = tuple(dim) if isinstance(dim, tuple | list) else (dim,)
        if dim is not None and not (
            dims and all(isinstance(d, int) and not isinstance(d, bool) for d in dims)
        ):
            raise TypeError(f"dim must be an int, a tuple of one or more, or None, got {dim!r}.")
        self.dim = tuple(dim) if isinstance(dim, tuple | list) else dim

    def _check(self, tensor: Tensor) -> None:
        super()._check(tensor)
        dims, ndim = self._dims(tensor), tensor.ndim
        faults = [f"has no dim {dim}" for dim in dims if not -ndim <= dim < ndim]
        if faults or len({dim % ndim for dim in dims}) < len(dims):
            raise ValueError(
                f"{self!r} cannot apply to shape {tuple(tensor.shape)}, which "
                f"{faults[0] if faults else 'has one dimension for two of these'}. Change dim, or "
                "move the tensor to another group."
            )

    def _dims(self, like: Tensor) -> tuple[int, ...]:
        dim = range(like.ndim) if self.dim is None else self.dim
        return (dim,) if isinstance(dim, int) else tuple(dim)

    def _project(self, tensor: Tensor) -> Tensor:
        return self._from_slices(self._project_slices(self._to_slices(tensor)), tensor)

    def _to_slices(self, tensor: Tensor) -> Tensor:
        """With each slice along the last dimension."""
        if self.dim is None:
            return tensor.reshape(-1)
        dims = self._dims(tensor)
        return tensor.movedim(dims, tuple(range(-len(dims), 0))).flatten(-len(dims))

    def _from_slices(self, slices: Tensor, like: Tensor) -> Tensor:
        if self.dim is None:
            return slices.view(like.shape)
        dims = self._dims(like)
        tensor = slices.unflatten(-1, [like.shape[dim] for dim in dims])
        return tensor.movedim(tuple(range(-len(dims), 0)), dims)

    def _slice_count(self, like: Tensor) -> int:
        return like.numel() // math.prod(like.shape[dim] for dim in self._dims(like))

    @abstractmethod
    def _project_slices(self, slices: Tensor) -> Tensor:
        """Project along the last dimension."""

    def _slice_indices(self, like: Tensor) -> Tensor:
        """Each slice's places in the flattened tensor, as a row."""
        slices = self._to_slices(torch.arange(like.numel(), device="cpu").view(like.shape))
        return slices.reshape(-1, slices.shape[-1])

    def _splits_along(self, tensor: Tensor, dim: int) -> bool:
        return all(own % tensor.ndim != dim for own in self._dims(tensor))


def rounded_within(point: Tensor, lower: Tensor, upper: Tensor, dtype: torch.dtype) -> Tensor:
    """To the nearest number, or to its neighbour if that lies beyond a bound."""
    near = point.to(dtype)
    inwards = torch.where(near < lower, math.inf, torch.where(near > upper, -math.inf, near))
    return near.nextafter(inwards)


def fixes_signs(lower: Tensor, upper: Tensor, radius: float) -> bool:
    """Whether each bound is 0, or out of reach for an entry of at most that size."""
    return bool((((lower == 0) | (lower <= -radius)) & ((upper == 0) | (upper >= radius))).all())


def constant(name: str, value: object) -> Tensor:
    """A set's data as a tensor. Python numbers keep all their digits."""
    try:
        if isinstance(value, Tensor):
            result = value.detach() if value.requires_grad else value
        else:
            result = torch.tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a tensor, got {value!r}.") from error
    if result.is_complex() or result.isnan().any():
        raise ValueError(f"{name} must be real and free of NaN, got {value!r}.")
    return result


def on_host(tensor: Tensor) -> Tensor:
    """In float64. It moves first, as some devices cannot cast to that."""
    return tensor.cpu().double()


def from_host(tensor: Tensor, like: Tensor) -> Tensor:
    return sent(tensor.to(like.dtype), like.device)
