"""Sums over the processes that share a residual. A failure on one rank is raised on all."""

from collections.abc import Callable, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from ..numerics import widest_dtype


class Ranks:
    """A process group, or this process alone. Each exchange is a single all-reduce."""

    def __init__(self, group: "dist.ProcessGroup | None", device: torch.device) -> None:
        self._group = group
        self._device = device
        self.rank = 0 if group is None else dist.get_rank(group)
        self.count = 1 if group is None else dist.get_world_size(group)

    def sum(self, compute: Callable[[], Tensor], size: int, dtype: torch.dtype) -> Tensor:
        """Sum a vector of a size known beforehand, so that a rank that fails can still attend."""
        if self._group is None:
            return compute().to(dtype)
        message = torch.zeros(size + self.count, dtype=dtype, device=self._device)
        try:
            message[:size] = compute()
        except BaseException:
            message[size + self.rank] = 1
            dist.all_reduce(message, group=self._group)
            raise
        dist.all_reduce(message, group=self._group)
        failed = [rank for rank, flag in enumerate(message[size:].tolist()) if flag]
        if failed:
            raise RuntimeError(
                f"LMMM stopped because rank {', '.join(map(str, failed))} raised an error; see "
                "that rank's traceback. The parameters are as they were before this step."
            )
        return message[:size]

    def stack(self, compute: Callable[[], Tensor], size: int, dtype: torch.dtype) -> Tensor:
        """Each rank's vector, as a row."""

        def own_row() -> Tensor:
            rows = torch.zeros(self.count, size, dtype=dtype, device=self._device)
            rows[self.rank] = compute()
            return rows.view(-1)

        return self.sum(own_row, self.count * size, dtype).view(self.count, size)

    def gather(self, compute: Callable[[], Sequence[float]], size: int) -> list[Sequence[float]]:
        """Each rank's numbers."""
        if self._group is None:
            return [compute()]
        dtype = widest_dtype(self._device)
        rows = self.stack(
            lambda: torch.tensor(compute(), dtype=dtype, device=self._device), size, dtype
        )
        return rows.tolist()

    def any(self, compute: Callable[[], object]) -> bool:
        """Whether a condition holds on some rank."""
        return any(row[0] for row in self.gather(lambda: [float(bool(compute()))], 1))

    def from_first(self, compute: Callable[[], Tensor], like: Tensor) -> Tensor:
        """Rank 0's vector. Every rank computes its own, so that all meet the same errors."""
        if self._group is None:
            return compute()
        sizes = [int(row[0]) for row in self.gather(lambda: [len(like)], 1)]
        if len(set(sizes)) > 1:
            raise ValueError(
                f"The ranks have different numbers of trainable entries: {sizes}. "
                "Build the same model and parameter groups on each."
            )
        return self.sum(lambda: compute() * float(self.rank == 0), len(like), like.dtype)
