"""Sums over the processes that share a residual. A failure on one rank is raised on all.

Every exchange begins with a frame of fixed size, in which each rank says what it is about to send.
So a rank that has failed, or gone its own way, can always attend, and the others learn of it
instead of waiting. A few numbers travel in the frame itself; a longer vector follows it.
"""

import contextlib
import os
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from .deadline import OutOfTime
from .numerics import widest_dtype

Vector = TypeVar("Vector", bound=Tensor)
_FAILED = -1.0
_LATE = -2.0
_FRAME_NUMBERS = 4
_PRIME = 16_777_213  # Below 2²⁴, so that float32 holds any remainder.
_POLL_SECONDS = 0.02
_yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))  # Windows lacks the first.

_UNCHANGED = "The parameters are those of the last completed step."


class Ranks:
    """A process group, or this process alone.

    Each exchange takes a function that computes this rank's part, so that it can report the
    function's failure. `shared` is an input that must be the same on all ranks, to the last bit.
    """

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        self.rank = 0 if group is None else dist.get_rank(group)
        self.count = 1 if group is None else dist.get_world_size(group)
        self.device = torch.device("cpu")
        self._group = group if self.count > 1 else None
        self._all_know_of_failure = False

    def __deepcopy__(self, _: object) -> "Ranks":
        return Ranks(self._group)  # A group cannot be copied, and need not be.

    def sum(
        self,
        compute: Callable[[], Tensor],
        size: int,
        dtype: torch.dtype,
        shared: Tensor | None = None,
    ) -> Tensor:
        if self._group is None:
            return compute().to(dtype)
        if size <= _FRAME_NUMBERS:
            return self.stack(compute, size, dtype, shared).sum(0)
        # The frame travels while the vector is computed, so it adds no latency.
        frame = self._frame(size, shared)
        arrival = self._start(frame)
        message = torch.zeros(size + self.count, dtype=dtype, device=self.device)
        try:
            message[:size] = compute()
        except BaseException as error:
            message[size + self.rank] = _mark(error)
            raise
        finally:
            self._wait(arrival)
            _check_frame(frame)
            self._wait(self._start(message))
        _check_failures(message[size:].tolist())
        self._all_know_of_failure = False
        return message[:size]

    def stack(
        self,
        compute: Callable[[], Tensor],
        size: int,
        dtype: torch.dtype,
        shared: Tensor | None = None,
    ) -> Tensor:
        """Each rank's vector, as a row."""

        def own_row() -> Tensor:
            rows = torch.zeros(self.count, size, dtype=dtype, device=self.device)
            rows[self.rank] = compute()
            return rows.view(-1)

        if self._group is None:
            return compute().to(dtype).view(1, size)
        if size > _FRAME_NUMBERS:
            return self.sum(own_row, self.count * size, dtype, shared).view(self.count, size)
        frame = self._frame(size, shared)
        try:
            frame[self.rank, 2 : 2 + size] = compute()
        except BaseException as error:
            self._announce_failure(error)
            raise
        self._wait(self._start(frame))
        _check_frame(frame)
        self._all_know_of_failure = False
        return frame[:, 2 : 2 + size].to(dtype).contiguous()

    def gather(
        self, compute: Callable[[], Sequence[float]], size: int, shared: Tensor | None = None
    ) -> list[Sequence[float]]:
        """Each rank's numbers."""
        if self._group is None:
            return [compute()]
        dtype = widest_dtype(self.device)
        rows = self.stack(
            lambda: torch.tensor(compute(), dtype=dtype, device=self.device), size, dtype, shared
        )
        return rows.tolist()

    def any(self, compute: Callable[[], object]) -> bool:
        """Whether a condition holds on some rank."""
        return any(row[0] for row in self.gather(lambda: [float(bool(compute()))], 1))

    def confirm(self) -> None:
        """Go on only if no rank has failed since the last exchange."""
        self.gather(list, 0)

    def require_equal(
        self, compute: Callable[[], Sequence[object]], topics: Sequence[tuple[str, str]]
    ) -> None:
        """Raise on all ranks unless their values print alike. Each has a name and a remedy."""
        if self._group is None:
            compute()
            return
        values: list[object] = []

        def checksums() -> list[float]:
            values.extend(compute())
            return [zlib.crc32(repr(value).encode()) % _PRIME for value in values]

        columns = zip(*self.gather(checksums, len(topics)), strict=True)
        for column, value, (name, remedy) in zip(columns, values, topics, strict=True):
            if others := [rank for rank, entry in enumerate(column) if entry != column[self.rank]]:
                raise ValueError(
                    f"The ranks differ in {name}: rank {self.rank} has {value}, unlike rank "
                    f"{_listed(others)}. {remedy}"
                )

    def from_first(self, compute: Callable[[], Vector], like: Tensor) -> Vector:
        """Rank 0's vector. Every rank computes its own, so that all meet the same errors."""
        if self._group is None:
            return compute()
        first = self.sum(lambda: compute() * float(self.rank == 0), len(like), like.dtype)
        return cast(Vector, first)

    def overwrite_from_first(self, tensors: Sequence[Tensor]) -> None:
        """Give tensors of any dtype rank 0's values. Their shapes must be known to agree."""
        for tensor in tensors:
            data = tensor.detach().to(self.device).clone(memory_format=torch.contiguous_format)
            dist.broadcast(data.view(-1).view(torch.uint8), group=self._group, group_src=0)
            tensor.data.copy_(data)

    @contextlib.contextmanager
    def reporting_errors(self) -> Iterator[None]:
        """Tell the other ranks of an error between two exchanges, such as a projection's."""
        try:
            yield
        except BaseException as error:
            if self._group is not None and not self._all_know_of_failure:
                self._announce_failure(error)
            raise

    def _announce_failure(self, error: BaseException) -> None:
        frame = self._frame(0, None)
        frame[self.rank, 0] = _mark(error)
        with contextlib.suppress(RuntimeError):  # A rank that is gone must not hide the cause.
            self._wait(self._start(frame))

    def _frame(self, size: int, shared: Tensor | None) -> Tensor:
        """A row per rank: the size of what it sends, the checksum of `shared`, and numbers."""
        frame = torch.zeros(
            self.count, 2 + _FRAME_NUMBERS, dtype=widest_dtype(self.device), device=self.device
        )
        frame[self.rank, 0] = size % _PRIME
        if shared is not None:
            bits = shared.clone(memory_format=torch.contiguous_format).view(torch.int32)
            weights = torch.arange(1, len(bits) + 1, device=self.device)
            frame[self.rank, 1] = weights.mul_(bits).sum() % _PRIME
        return frame

    def _start(self, message: Tensor) -> "dist.Work":
        self._all_know_of_failure = True  # Whatever fails from here on, fails on every rank.
        return dist.all_reduce(message, group=self._group, async_op=True)

    def _wait(self, work: "dist.Work") -> None:
        if self.device.type == "cpu":
            # A core that falls asleep can take longer to wake than the exchange itself takes.
            deadline = time.perf_counter() + _POLL_SECONDS
            while not work.is_completed() and time.perf_counter() < deadline:
                _yield_core()
        work.wait()


def _mark(error: BaseException) -> float:
    return _LATE if isinstance(error, OutOfTime) else _FAILED


def _check_frame(frame: Tensor) -> None:
    heads = frame[:, :2].tolist()
    _check_failures([size for size, _ in heads])
    if strays := [rank for rank, head in enumerate(heads) if head != heads[0]]:
        raise RuntimeError(
            f"Rank {_listed(strays)} computed another step than rank 0. All ranks need the same "
            "calls, the same projections, the same kind of device and the same number of threads. "
            f"On GPUs, try torch.use_deterministic_algorithms(True). {_UNCHANGED}"
        )


def _check_failures(marks: list[float]) -> None:
    if failed := [rank for rank, mark in enumerate(marks) if mark == _FAILED]:
        raise RuntimeError(
            f"LMMM stopped because rank {_listed(failed)} raised an error; see that rank's "
            f"traceback. {_UNCHANGED}"
        )
    if _LATE in marks:
        raise OutOfTime


def _listed(ranks: list[int]) -> str:
    return ", ".join(map(str, ranks))
