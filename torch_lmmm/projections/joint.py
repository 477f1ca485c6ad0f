"""One set over several tensors."""

from torch import Tensor

from .base import ConvexSet, Projection, as_set, is_projection


class Joint(ConvexSet):
    """One set over several tensors, which would otherwise each be constrained on their own.

    It spans the trainable tensors of a parameter group, or those that match one pattern of names.
    They are flattened and joined in their order.

    Args:
        set: A built-in set or a projection function, for the joined vector.

    Raises:
        TypeError: If `set` is neither.

    Examples:
        >>> a, b = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
        >>> optimizer = LMMM([a, b], projection=Joint(L2Ball(1)))
        >>> result = optimizer.minimize(lambda: (a - 3, b - 4))
        >>> round(a.item(), 2), round(b.item(), 2)
        (0.6, 0.8)
    """

    _takes_complex = True

    def __init__(self, set: Projection) -> None:
        if not is_projection(set):
            raise TypeError(f"Joint needs a set or a projection function, got {set!r}.")
        self.set = set

    def _follow_edits(self) -> None:
        as_set(self.set)._follow_edits()

    @property
    def _joined(self) -> Projection:
        return self.set

    @property
    def _parts(self) -> list[ConvexSet]:
        return as_set(self.set)._parts

    def _check(self, tensor: Tensor) -> None:
        as_set(self.set)._check(tensor.reshape(-1))

    def _project(self, tensor: Tensor) -> Tensor:
        return self.set(tensor.flatten().clone()).view(tensor.shape)
