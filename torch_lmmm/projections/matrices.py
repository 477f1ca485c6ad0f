"""Sets of matrices. Leading dimensions are a batch, as in `torch.linalg`."""

import torch
from torch import Tensor

from ..core.arguments import number
from ..core.numerics import decomposed
from .balls import onto_simplex
from .base import ConvexSet


class MatrixSet(ConvexSet):
    _takes_complex = True

    def _check(self, tensor: Tensor) -> None:
        super()._check(tensor)
        if tensor.ndim < 2:
            raise ValueError(
                f"{self!r} needs a matrix, got shape {tuple(tensor.shape)}. "
                "Put biases in another group."
            )

    def _project(self, tensor: Tensor) -> Tensor:
        # LAPACK raises on NaN and infinity, which a wild trial step may hold.
        finite = tensor.isfinite().all(dim=(-2, -1), keepdim=True)
        projected = self._project_finite(torch.where(finite, tensor, 0))
        return torch.where(finite, projected, torch.nan)

    def _project_finite(self, tensor: Tensor) -> Tensor:
        raise NotImplementedError


class _SingularValueBall(MatrixSet):
    _takes_batches = True

    def __init__(self, radius: float) -> None:
        self.radius = radius
        self._follow_edits()

    def _derive(self) -> None:
        self.radius = number("radius", self.radius, at_least=0, infinite=True)

    def _project_finite(self, tensor: Tensor) -> Tensor:
        left, values, right = decomposed(torch.linalg.svd, tensor, full_matrices=False)
        size, shrunk = self._measure_and_shrink(values)
        outside = (size > self.radius)[..., None, None]
        # Close to the set, taking the excess off rounds far less than rebuilding the matrix does.
        is_close = (size < 2 * self.radius)[..., None]
        part = left * (shrunk - values * is_close)[..., None, :] @ right
        return torch.where(outside, part + tensor * is_close[..., None], tensor)

    def _measure_and_shrink(self, values: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


class SpectralBall(_SingularValueBall):
    """Matrices whose largest singular value is at most `radius`.

    On a linear layer's weight, this bounds the layer's Lipschitz constant. Leading dimensions are a
    batch of matrices, which may be complex. Each projection costs an SVD.

    Args:
        radius: The largest singular value that is allowed.

    Raises:
        ValueError: If the radius is negative, or the tensor has fewer than two dimensions.

    Examples:
        >>> SpectralBall(2)(torch.tensor([5.0, 1.0]).diag()).diagonal()
        tensor([2., 1.])
    """

    def _measure_and_shrink(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return values[..., 0], values.clamp(max=self.radius)

    def _rounded(self, point: Tensor, dtype: torch.dtype) -> Tensor:
        """With a margin, as rounding towards 0 can raise the largest singular value."""
        return (point * (1 - torch.finfo(dtype).eps)).to(dtype)


class NuclearBall(_SingularValueBall):
    """Matrices whose singular values sum to at most `radius`.

    Solutions on its boundary tend to have a low rank. Leading dimensions are a batch of matrices,
    which may be complex. Each projection costs an SVD.

    Args:
        radius: The largest sum that is allowed.

    Raises:
        ValueError: If the radius is negative, or the tensor has fewer than two dimensions.

    Examples:
        >>> NuclearBall(2)(torch.tensor([5.0, 1.0]).diag()).diagonal()
        tensor([2., 0.])
    """

    def _measure_and_shrink(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return values.sum(-1), onto_simplex(values, self.radius)


class PSD(MatrixSet):
    """Symmetric positive semidefinite matrices, such as covariances.

    Complex matrices are made Hermitian, and leading dimensions are a batch. Each projection costs
    an eigendecomposition.

    Raises:
        ValueError: If the last two dimensions of the tensor are not a square.

    Examples:
        >>> PSD()(torch.tensor([[1.0, 2.0], [2.0, 1.0]]))
        tensor([[1.5000, 1.5000],
                [1.5000, 1.5000]])
    """

    def _check(self, tensor: Tensor) -> None:
        super()._check(tensor)
        if tensor.shape[-1] != tensor.shape[-2]:
            raise ValueError(f"PSD() needs a square matrix, got shape {tuple(tensor.shape)}.")

    def _project_finite(self, tensor: Tensor) -> Tensor:
        symmetric = 0.5 * tensor + 0.5 * tensor.mH
        values, vectors = decomposed(torch.linalg.eigh, symmetric)
        clipped = vectors * values.clamp(min=0)[..., None, :] @ vectors.mH
        return torch.where(values[..., :1, None] < 0, 0.5 * clipped + 0.5 * clipped.mH, symmetric)
