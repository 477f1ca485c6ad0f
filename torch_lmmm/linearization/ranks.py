"""Sums over the processes that share a residual. A failure on one rank is raised on all."""

import os
import time
import zlib
from collections.abc import Callable, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from ..numerics import widest_dtype

_FAILED = -1.0
_CHECKSUMS = 2**23  # float32 holds each of them exactly.
_POLL_SECONDS = 0.02
_yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))  # Windows lacks the first.


class Ranks:
    """A process group, or this process alone. Each exchange is a single all-reduce."""

    def __init__(self, group: "dist.ProcessGroup | None", device: torch.device) -> None:
        self._group = group
        self._device = device
        self.rank = 0 if group is None else dist.get_rank(group)
        self.count = 1 if group is None else dist.get_world_size(group)

    def sum(
        self,
        compute: Callable[[], Tensor],
        size: int,
        dtype: torch.dtype,
        shared: Tensor | None = None,
    ) -> Tensor:
        """Sum a vector of a size known beforehand, so that a rank that fails can still attend.

        `shared` is an input that must be the same on all ranks, to the last bit.
        """
        if self._group is None:
            return compute().to(dtype)
        # After the vector, each rank has a slot for its checksum or its failure.
        message = torch.zeros(size + self.count, dtype=dtype, device=self._device)
        try:
            message[:size] = compute()
            if shared is not None:
                message[size + self.rank] = shared.contiguous().view(torch.int32).sum() % _CHECKSUMS
        except BaseException:
            message[size + self.rank] = _FAILED
            self._all_reduce(message)
            raise
        self._all_reduce(message)
        _check_slots(message[size:].tolist())
        return message[:size]

    def _all_reduce(self, message: Tensor) -> None:
        work = dist.all_reduce(message, group=self._group, async_op=True)
        if self._device.type == "cpu":
            # A core that falls asleep can take longer to wake than the exchange itself takes.
            deadline = time.perf_counter() + _POLL_SECONDS
            while not work.is_completed() and time.perf_counter() < deadline:
                _yield_core()
        work.wait()

    def stack(
        self,
        compute: Callable[[], Tensor],
        size: int,
        dtype: torch.dtype,
        shared: Tensor | None = None,
    ) -> Tensor:
        """Each rank's vector, as a row."""

        def own_row() -> Tensor:
            rows = torch.zeros(self.count, size, dtype=dtype, device=self._device)
            rows[self.rank] = compute()
            return rows.view(-1)

        return self.sum(own_row, self.count * size, dtype, shared).view(self.count, size)

    def gather(
        self, compute: Callable[[], Sequence[float]], size: int, shared: Tensor | None = None
    ) -> list[Sequence[float]]:
        """Each rank's numbers."""
        if self._group is None:
            return [compute()]
        dtype = widest_dtype(self._device)
        rows = self.stack(
            lambda: torch.tensor(compute(), dtype=dtype, device=self._device), size, dtype, shared
        )
        return rows.tolist()

    def any(self, compute: Callable[[], object]) -> bool:
        """Whether a condition holds on some rank."""
        return any(row[0] for row in self.gather(lambda: [float(bool(compute()))], 1))

    def from_first(self, compute: Callable[[], Tensor], like: Tensor) -> Tensor:
        """Rank 0's vector. Every rank computes its own, so that all meet the same errors."""
        if self._group is None:
            return compute()
        return self.sum(lambda: compute() * float(self.rank == 0), len(like), like.dtype)

    def require_equal(
        self, compute: Callable[[], Sequence[object]], topics: Sequence[tuple[str, str]]
    ) -> None:
        """Raise on all ranks unless their values print alike. Each has a name and a remedy."""
        values: list[object] = []

        def checksums() -> list[float]:
            values.extend(compute())
            return [zlib.crc32(repr(value).encode()) % _CHECKSUMS for value in values]

        if self._group is None:
            compute()
            return
        columns = zip(*self.gather(checksums, len(topics)), strict=True)
        for column, value, (name, remedy) in zip(columns, values, topics, strict=True):
            if others := [rank for rank, entry in enumerate(column) if entry != column[self.rank]]:
                raise ValueError(
                    f"The ranks differ in {name}: rank {self.rank} has {value}, unlike rank "
                    f"{_listed(others)}. {remedy}"
                )


def _check_slots(slots: list[float]) -> None:
    if failed := [rank for rank, slot in enumerate(slots) if slot == _FAILED]:
        raise RuntimeError(
            f"LMMM stopped because rank {_listed(failed)} raised an error; see that rank's "
            "traceback. The parameters are as they were before this step."
        )
    if strays := [rank for rank, slot in enumerate(slots) if slot != slots[0]]:
        raise RuntimeError(
            f"Rank {_listed(strays)} computed another step than rank 0. Give all ranks the same "
            "projections, the same kind of device and the same torch.set_num_threads; on GPUs, try "
            "torch.use_deterministic_algorithms(True). The parameters are as before this step."
        )


def _listed(ranks: list[int]) -> str:
    return ", ".join(map(str, ranks))
