"""The side effects of one call of a closure, kept so that they can be undone and replayed."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .draws import Draws, Stream


@dataclass
class _Cell:
    """Something that the closure may change, with its values before and after the call."""

    read: Callable[[], Any]
    write: Callable[[Any], object]
    before: Any
    after: Any = None


class UndoLog:
    """Takes buffers back to before some calls. It holds each one's earliest value alone."""

    def __init__(self, *calls: "SideEffects") -> None:
        self._cells: dict[Hashable, _Cell] = {}
        for call in calls:
            self._add(call._cells)

    def extend(self, later: "UndoLog") -> None:
        self._add(later._cells)

    def _add(self, cells: dict[Hashable, _Cell]) -> None:
        for key, cell in cells.items():
            if not isinstance(key, Stream):
                self._cells.setdefault(key, cell)

    def undo(self) -> None:
        for cell in reversed(self._cells.values()):
            cell.write(cell.before)


class SideEffects:
    """Random draws, tensors written in place, and buffers that were assigned anew."""

    def __init__(self, earlier: "SideEffects | None" = None) -> None:
        """The call repeats the draws of `earlier`."""
        self.draws: Draws = Draws(earlier.draws if earlier else None)
        self._cells: dict[Hashable, _Cell] = {}
        self._tensors: list[Tensor] = []
        self.changes_buffers = False
        self.may_read_back = False  # Whether it changes a buffer that is no running statistic.

    def _track(
        self, key: Hashable, read: Callable[[], Any], write: Callable[[Any], object]
    ) -> None:
        if key not in self._cells:
            self._cells[key] = _Cell(read, write, read())

    def track_stream(self, stream: Stream) -> None:
        """Rewind a generator itself for later calls, which is not safe beside other threads."""
        self._track(stream, stream.read, stream.write)

    def track_tensor(self, tensor: Tensor, is_statistic: bool) -> None:
        """Call before a tensor that outlives the closure is written in place."""
        self.changes_buffers = True
        self.may_read_back |= not is_statistic and tensor.is_floating_point()
        self._tensors.append(tensor)
        data = tensor.data
        self._track(id(tensor), data.clone, data.copy_)

    def track_data(self, tensor: Tensor) -> None:
        """Call before `tensor.data = ...`."""
        self.changes_buffers = self.may_read_back = True
        self._track(
            (id(tensor), "data"), lambda: tensor.data, lambda data: setattr(tensor, "data", data)
        )

    def track_buffer(self, module: torch.nn.Module, name: str) -> None:
        """Call before a module's buffer is assigned."""
        buffers = module._buffers
        if buffers.get(name) is not None:  # Filling an empty cache is no change of state.
            self.changes_buffers = self.may_read_back = True
            self._track(
                (id(module), name), lambda: buffers[name], lambda new: buffers.update({name: new})
            )

    def close(self) -> None:
        """Note the state that the call left, and forget generators that it did not use."""
        for cell in self._cells.values():
            cell.after = cell.read()
        self._cells = {
            key: cell
            for key, cell in self._cells.items()
            if not (isinstance(key, Stream) and torch.equal(cell.before, cell.after))
        }

    @property
    def is_empty(self) -> bool:
        return not self._cells and self.draws.is_empty

    @property
    def draws_any(self) -> bool:
        return not self.draws.is_empty or any(isinstance(key, Stream) for key in self._cells)

    def undo(self) -> None:
        self.draws.give_back()
        for cell in reversed(self._cells.values()):
            cell.write(cell.before)

    def redo(self) -> None:
        for cell in self._cells.values():
            cell.write(cell.after)

    @contextlib.contextmanager
    def rewound(self, keep_buffers: bool = False) -> Iterator[None]:
        """Within this context the closure meets the state that it met in the recorded call."""
        present = [(cell, cell.read()) for cell in self._cells.values()]
        with contextlib.ExitStack() as stack:
            for tensor in self._tensors:  # The values come back, so a graph that saved it holds.
                stack.enter_context(torch.autograd._unsafe_preserve_version_counter(tensor))
            for key, cell in reversed(self._cells.items()):
                if isinstance(key, Stream) or not keep_buffers:
                    cell.write(cell.before)
            try:
                yield
            finally:
                for cell, value in present:
                    cell.write(value)
