"""One set over several tensors."""

from torch import Tensor

from .base import ConvexSet, Projection, as_set, is_projection


class Joint(ConvexSet):
    """As a group's projection: one set over the group's trainable tensors, flattened and joined."""

    _takes_complex = True

    def __init__(self, set: Projection) -> None:
        if not is_projection(set):
            raise TypeError(f"Joint needs a set or a projection function, got {set!r}.")
        self.set = set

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
