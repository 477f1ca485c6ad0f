"""Keeps the way back to the point with the lowest validation score."""

import math
from collections.abc import Callable
from numbers import Real

import torch
from torch import Tensor

from ..autodiff.side_effects import UndoLog
from ..layout import Layout
from .stepper import Stepper


class Validation:
    def __init__(self, score: Callable[[], object], patience: float, stepper: Stepper) -> None:
        self._score, self._patience, self._stepper = score, patience, stepper
        self.lowest, self.best_step, self.idle_steps = math.inf, 0, 0
        self._best: list[tuple[Tensor, Tensor]] | None = None
        self._buffers = UndoLog()

    @property
    def is_out_of_patience(self) -> bool:
        return self.idle_steps >= self._patience

    def judge(
        self, layout: Layout, step: int, has_moved: bool, buffers: UndoLog | None = None
    ) -> None:
        """Score the present point. `buffers` takes back what the step has done to them."""
        if buffers is not None:
            self._buffers.extend(buffers)
        self.idle_steps += 1
        score = sum(part[0] for part in self._stepper.ranks.gather(self._own_score, 1))
        # A step that was not accepted has left the parameters where they were.
        stayed = self.idle_steps == 1 and score == self.lowest and not has_moved
        if score < self.lowest or stayed or self._best is None:
            self.lowest, self.best_step, self.idle_steps = min(self.lowest, score), step, 0
            self._best = [(p, p.detach().clone()) for p in layout.parameters]
            self._buffers, self._state = UndoLog(), (self._stepper.memory, self._stepper.last_step)

    def _own_score(self) -> list[float]:
        with torch.no_grad():
            score = self._score()
        is_number = isinstance(score, Real) or (isinstance(score, Tensor) and score.numel() == 1)
        if not is_number:
            got = f"shape {tuple(score.shape)}" if isinstance(score, Tensor) else repr(score)
            raise TypeError(
                f"validation must return one number, lower for a better model, and returned {got}. "
                "Use, for example, lambda: (model(x) - y).square().sum()."
            )
        return [float(score)]  # type: ignore[arg-type]

    def go_back(self) -> bool:
        """Put back the best point's parameters, buffers and memory. False if it is this one."""
        if self._best is None or self._stepper.memory is self._state[0]:
            return False
        for parameter, value in self._best:
            parameter.data.copy_(value)
        self._buffers.undo()
        self._stepper.memory, self._stepper.last_step = self._state
        return True
