"""Smooth sets that are not convex. A step keeps to the tangent plane, and is then projected."""

from abc import abstractmethod

import torch
from torch import Tensor

from ..core.arguments import number
from ..core.numerics import decomposed, norms, running_sums
from .base import ConvexSet, Dim, SliceSet, on_host
from .matrices import MatrixSet
from .polytope import Polytope


class Manifold(ConvexSet):
    _takes_complex = _is_manifold = True

    def _around(self, point: Tensor) -> ConvexSet:
        return _Plane(self, point)

    def _tangential(self, point: Tensor, vector: Tensor) -> Tensor:
        return vector - self._normal_part(point, vector).nan_to_num(0)  # 0 has no normal.

    @abstractmethod
    def _normal_part(self, point: Tensor, move: Tensor) -> Tensor:
        """The part of a move from a point of the set that leaves its tangent plane."""

    @abstractmethod
    def _equation_count(self, like: Tensor) -> int: ...

    @abstractmethod
    def _normals(self, point: Tensor) -> Tensor:
        """Independent rows that are normal to the set at a real point."""

    def _onto_plane_within(self, point: Tensor, x: Tensor, *cone: Tensor) -> Tensor | None:
        """The projection of x onto the part of a point's tangent plane that lies in a cone."""
        return None


class _Plane(ConvexSet):
    _takes_complex = True

    def __init__(self, manifold: Manifold, point: Tensor) -> None:
        self._manifold, self._point = manifold, point

    def _project(self, tensor: Tensor) -> Tensor:
        point = self._point.to(tensor.dtype)
        return tensor - self._manifold._normal_part(point, tensor - point)

    def _within_bounds(self, tensor: Tensor, lower: Tensor, upper: Tensor) -> Tensor | None:
        return self._manifold._onto_plane_within(self._point.to(tensor.dtype), tensor, lower, upper)

    def _splits_along(self, tensor: Tensor, dim: int) -> bool:
        return self._manifold._splits_along(tensor, dim)

    def _row_count(self, like: Tensor) -> int | None:
        return None if like.is_complex() else self._manifold._equation_count(like)

    def _polytope(self, like: Tensor) -> Polytope:
        point = on_host(self._point)
        rows = self._manifold._normals(point)
        levels = rows @ point.reshape(-1)
        return Polytope.of_rows(rows, levels, levels)

    def __repr__(self) -> str:
        return repr(self._manifold)


class Sphere(Manifold, SliceSet):
    """A fixed Euclidean norm: ‖x‖₂ = radius.

    The set is not convex, so even a linear fit can have several local minima. It also takes complex
    tensors. A slice of zeros goes to the point whose entries are all equal. For atoms that
    are also non-negative, use `Intersection(NonNegative(), Sphere(dim=0))`.

    Args:
        radius: The norm.
        dim: None constrains the whole tensor. An int or a tuple of them constrains each slice
            along those dimensions, as in `torch.linalg.vector_norm`.

    Raises:
        ValueError: If the radius is not positive, or the tensor has no dimension `dim`.

    Examples:
        >>> Sphere()(torch.tensor([0.3, 0.4]))
        tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: float = 1.0, dim: Dim = None) -> None:
        self.radius = radius
        super().__init__(dim)

    def _derive(self) -> None:
        self.radius = number("radius", self.radius, above=0)
        super()._derive()

    def _project_slices(self, slices: Tensor) -> Tensor:
        # All points are equally near to 0. It goes to the one with equal entries.
        slices = torch.where((slices == 0).all(-1, keepdim=True), 1, slices)
        return slices / norms(slices, -1) * self.radius

    def _cone_radius(self) -> float:
        return self.radius

    def _within_bounds(self, tensor: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """A clamp and a rescaling. If the clamp leaves nothing, the nearest allowed axis."""
        x, low, high = map(self._to_slices, (tensor, lower, upper))
        signs = torch.where(high > 0, 1, -(low < 0).to(x.dtype))
        if not signs.any(-1).all():
            raise ValueError(f"The box holds a whole slice of {self!r} at 0. Loosen the box.")
        heights = (signs * x).masked_fill(signs == 0, -torch.inf)
        axes = (heights == 0).scatter_(-1, heights.argmax(-1, keepdim=True), True) * signs
        x = x.masked_fill(torch.where(x < 0, low, high) == 0, 0)
        x = x.where(x.any(-1, keepdim=True), axes)
        return self._from_slices(self._project_slices(x).clamp(low, high), tensor)

    def _onto_plane_within(self, point: Tensor, x: Tensor, *cone: Tensor) -> Tensor:
        """Subtract the multiple of the normal at which the clamped entries lie on the plane."""
        unit, y, low, high = map(self._to_slices, (point / self.radius, x, *cone))
        # As that multiple rises through these knots, one entry after the other stops at 0.
        is_free = (low < 0) & (high > 0)
        knots = (y / unit).nan_to_num(0).masked_fill(is_free, torch.inf)
        order = knots.argsort(-1, descending=True)
        heights, slopes = (running_sums(t.gather(-1, order)) for t in (unit * y, unit * unit))
        has_free = torch.arange(1, y.shape[-1] + 1, device=y.device) >= is_free.sum(-1, True)
        multiples = ((heights - self.radius) / slopes).where(has_free & (slopes > 0), -torch.inf)
        return self._from_slices((y - multiples.amax(-1, True) * unit).clamp(low, high), x)

    def _normal_part(self, point: Tensor, move: Tensor) -> Tensor:
        unit = point / norms(point, self._dims(point))
        return unit * (unit.conj() * move).real.sum(self.dim, keepdim=True)

    def _equation_count(self, like: Tensor) -> int:
        return self._slice_count(like)

    def _normals(self, point: Tensor) -> Tensor:
        places = self._slice_indices(point)
        rows = point.new_zeros(len(places), point.numel())
        return rows.scatter_(1, places, point.reshape(-1)[places] / self.radius)


class Orthogonal(Manifold, MatrixSet):
    """Matrices with orthonormal columns, or orthonormal rows if there are fewer of those.

    The set is not convex, and a square matrix keeps the sign of its determinant during a run.
    Leading dimensions are a batch of matrices, which may be complex. Each projection costs an SVD.

    Raises:
        ValueError: If the tensor has fewer than two dimensions.

    Examples:
        >>> Q = Orthogonal()(torch.randn(5, 2))
        >>> torch.allclose(Q.T @ Q, torch.eye(2), atol=1e-5)
        True
    """

    _takes_batches = True

    def _project_finite(self, tensor: Tensor) -> Tensor:
        left, _, right = decomposed(torch.linalg.svd, tensor, full_matrices=False)
        return left @ right

    def _normal_part(self, point: Tensor, move: Tensor) -> Tensor:
        if point.shape[-2] < point.shape[-1]:
            return self._normal_part(point.mH, move.mH).mH
        overlaps = point.mH @ move
        return point @ (0.5 * (overlaps + overlaps.mH))

    def _equation_count(self, like: Tensor) -> int:
        side = min(like.shape[-2:])
        return like.shape[:-2].numel() * side * (side + 1) // 2

    def _normals(self, point: Tensor) -> Tensor:
        side = min(point.shape[-2:])
        units = point.new_ones(side).diag()
        first, second = torch.triu_indices(side, side, device="cpu")
        pairs = units[first, :, None] * units[second, None, :]
        pairs, is_tall = pairs + pairs.mT, point.shape[-1] == side
        matrices = point.reshape(-1, *point.shape[-2:])
        return torch.block_diag(
            *((m @ pairs if is_tall else pairs @ m).flatten(1) for m in matrices)
        )
