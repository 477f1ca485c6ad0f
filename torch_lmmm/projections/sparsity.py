"""The L1 and group penalties. Their proximal map takes the place of a set's projection."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.arguments import number
from ..core.numerics import norms
from .balls import L2Ball
from .base import ConvexSet, Dim


@dataclass(frozen=True)
class GroupLasso:
    """A value for `l1_penalty` that makes whole slices exactly 0: c times the sum of their lengths.

    On a linear layer's weight, `dim=0` selects the layer's inputs, and `dim=1` its units.

    Args:
        c: The penalty's weight.
        dim: The dimensions along which each length is taken, as in `L2Ball`.

    Raises:
        ValueError: If `c` is negative.

    Examples:
        >>> w = torch.ones(2, 2, requires_grad=True)
        >>> target = torch.tensor([[3.0, 4.0], [0.3, 0.4]])
        >>> result = LMMM([w], l1_penalty=GroupLasso(1, dim=1)).minimize(lambda: w - target)
        >>> w.detach().round(decimals=3)
        tensor([[2.4000, 3.2000],
                [0.0000, 0.0000]])
    """

    c: float
    dim: Dim

    def __post_init__(self) -> None:
        object.__setattr__(self, "c", number("c", self.c, at_least=0))
        object.__setattr__(self, "dim", L2Ball(0, self.dim).dim)


@dataclass(frozen=True)
class Lasso:
    """The penalty on one tensor. Without `dims`, each entry is a group of its own.

    Its methods take the tensor's entries in any shape, and give that shape back.
    """

    c: float
    shape: torch.Size
    dims: tuple[int, ...]
    projects_first: bool  # Whether the joint proximal map shrinks a projection, or the reverse.

    @staticmethod
    def of(
        setting: float | GroupLasso, tensor: Tensor, own: ConvexSet | None, label: str
    ) -> "Lasso":
        if tensor.is_complex():
            raise TypeError(f"l1_penalty needs real tensors, and {label} is complex.")
        c = setting.c if isinstance(setting, GroupLasso) else setting
        dims = _dims_of(setting, tensor, label) if isinstance(setting, GroupLasso) else ()
        order = "after" if own is None else own._projects_with_lasso(tensor, dims)
        if order is None:
            raise ValueError(
                f"{label} has both {own!r} and l1_penalty={setting!r}, which have no exact "
                "proximal map together. A number goes with a Box, an L1Ball, an L2Ball or "
                "Monotone. A GroupLasso goes with bounds of 0, or an L2Ball over the same slices."
            )
        return Lasso(c, tensor.shape, dims, order == "before")

    def value(self, x: Tensor) -> Tensor:
        return self.c * self._lengths(x).sum()

    def change(self, x: Tensor, move: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """Of the value, with each group weighted. Two values would cancel."""
        x, move = x.reshape(self.shape), move.reshape(self.shape)
        total = self._lengths(x) + self._lengths(x + move)
        shares = ((2 * x + move) / total).where(total > 0, 0)
        return self.c * (move * shares * self._shaped(weights)).sum()

    def slope(self, x: Tensor) -> Tensor:
        """The gradient, with 0 on the kinks."""
        lengths = self._lengths(x)
        return (self.c * x.reshape(self.shape) / lengths.where(lengths > 0, 1)).reshape(x.shape)

    def shrinkage(self, x: Tensor, length: Tensor | float) -> tuple[Tensor, Tensor]:
        """What the proximal map of `length` times the penalty subtracts, and where it leaves 0."""
        shaped, threshold = x.reshape(self.shape), self.c * self._shaped(length)
        is_zero = (lengths := self._lengths(shaped)) <= threshold
        pull = torch.where(is_zero, shaped, shaped / lengths * threshold)
        return pull.reshape(x.shape), is_zero.expand(self.shape).reshape(x.shape)

    def proximal(
        self, x: Tensor, length: Tensor | float, project: Callable[[Tensor], Tensor]
    ) -> Tensor:
        x = project(x) if self.projects_first else x
        x = x - self.shrinkage(x, length)[0]
        return x if self.projects_first else project(x)

    def _lengths(self, x: Tensor) -> Tensor:
        return norms(x.reshape(self.shape), self.dims) if self.dims else x.reshape(self.shape).abs()

    def _shaped(self, value: Tensor | float) -> Tensor | float:
        if not isinstance(value, Tensor):
            return value
        return value.reshape(self.shape if value.numel() > 1 else ())


def _dims_of(setting: GroupLasso, tensor: Tensor, label: str) -> tuple[int, ...]:
    slices = L2Ball(0, setting.dim)
    try:
        slices._check(tensor)
    except ValueError:
        raise ValueError(
            f"{setting!r} cannot apply to {label}, of shape {tuple(tensor.shape)}. Change dim, or "
            "give it by a pattern to the tensors that it is for."
        ) from None
    return tuple(sorted(dim % tensor.ndim for dim in slices._dims(tensor)))
