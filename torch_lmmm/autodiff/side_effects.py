"""The side effects of one call of a closure, kept so that they can be undone and replayed."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass
class _Cell:
    """Something that the closure may change, with its values before and after the call."""

    read: Callable[[], Any]
    write: Callable[[Any], object]
    before: Any
    after: Any = None


class SideEffects:
    """Random generators, tensors written in place, and buffers that were assigned anew."""

    def __init__(self, device: torch.device) -> None:
        self._cells: dict[Hashable, _Cell] = {}
        self._tensors: list[Tensor] = []
        self.changes_buffers = False
        self.track_generator(torch.default_generator)
        if device.type != "cpu":
            module = torch.get_device_module(device)
            self._track(
                device,
                lambda: module.get_rng_state(device),
                lambda state: module.set_rng_state(state, device),
            )

    def _track(
        self, key: Hashable, read: Callable[[], Any], write: Callable[[Any], object]
    ) -> None:
        if key not in self._cells:
            self._cells[key] = _Cell(read, write, read())

    def track_generator(self, generator: torch.Generator) -> None:
        self._track(id(generator), generator.get_state, generator.set_state)

    def track_tensor(self, tensor: Tensor) -> None:
        """Call before a tensor that outlives the closure is written in place."""
        self.changes_buffers = True
        self._tensors.append(tensor)
        data = tensor.data
        self._track(id(tensor), data.clone, data.copy_)

    def track_data(self, tensor: Tensor) -> None:
        """Call before `tensor.data = ...`."""
        self.changes_buffers = True
        self._track(
            (id(tensor), "data"), lambda: tensor.data, lambda data: setattr(tensor, "data", data)
        )

    def track_buffer(self, module: torch.nn.Module, name: str) -> None:
        """Call before a module's buffer is assigned."""
        buffers = module._buffers
        if buffers.get(name) is not None:  # Filling an empty cache is no change of state.
            self.changes_buffers = True
            self._track(
                (id(module), name), lambda: buffers[name], lambda new: buffers.update({name: new})
            )

    def close(self) -> None:
        """Note the state that the call left, and forget generators that it did not use."""
        for cell in self._cells.values():
            cell.after = cell.read()
        if not self.changes_buffers:
            self._cells = {
                key: cell
                for key, cell in self._cells.items()
                if not torch.equal(cell.before, cell.after)
            }

    @property
    def is_empty(self) -> bool:
        return not self._cells

    def undo(self) -> None:
        for cell in reversed(self._cells.values()):
            cell.write(cell.before)

    def redo(self) -> None:
        for cell in self._cells.values():
            cell.write(cell.after)

    @contextlib.contextmanager
    def rewound(self) -> Iterator[None]:
        """Within this context the closure meets the state that it met in the recorded call."""
        present = [(cell, cell.read()) for cell in self._cells.values()]
        with contextlib.ExitStack() as stack:
            for tensor in self._tensors:  # The values come back, so a graph that saved it holds.
                stack.enter_context(torch.autograd._unsafe_preserve_version_counter(tensor))
            self.undo()
            try:
                yield
            finally:
                for cell, value in present:
                    cell.write(value)
