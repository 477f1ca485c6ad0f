"""All or nothing: work that fails leaves the parameters and the buffers as it found them."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ..autodiff.calls import Calls
from ..autodiff.ranks import Ranks
from ..autodiff.residual import Closure
from ..deadline import Deadline
from ..layout import Layout
from ..projections.feasible import FeasiblePoint
from ..settings import FOR_A_STEP, Held, Together
from .agreement import Problem
from .environment import isolated
from .signals import Signals

T = TypeVar("T")
C = TypeVar("C", bound=Calls)


class Transaction:
    def __init__(self, problem: Problem, ranks: Ranks, original: Tensor | None = None) -> None:
        """`original` is what the parameters hold, if that is known."""
        self._problem, self._ranks, self._layout = problem, ranks, problem.feasible.layout
        self.original = self._layout.read() if original is None else original
        self._signals, self._had_gradients = Signals(), torch.is_grad_enabled()
        self._calls: list[Calls] = []

    def run(
        self, work: Callable[[Sequence[Closure]], T], settings: Held | Together = FOR_A_STEP
    ) -> T:
        def attempt(closures: Sequence[Closure]) -> T:
            try:
                self.pausing(Deadline())
                return work(closures)
            except BaseException:
                self.undo()
                raise
            finally:
                self._calls.clear()  # They hold `_pause`, and a cycle would keep their graphs.
                self._problem.feasible.obey(Deadline())

        arguments = self._problem.closures, self._layout.device, self._ranks.count > 1, settings
        with self._ranks.reporting_errors():
            return self._signals.hold_during(lambda: isolated(attempt, *arguments))

    def project_start(self, is_checked: bool = True) -> FeasiblePoint:
        """Give the parameters rank 0's values, projected. The checks wait for the device."""
        feasible, original = self._problem.feasible, self.original

        def projected() -> FeasiblePoint:
            if not is_checked:
                return feasible.retract(original)
            if self._ranks.count > 1 or not feasible.is_box:
                check_finite(self._layout, original)
            return feasible.project_start(original)

        point = self._ranks.from_first(projected, original)
        if point is not original:
            self._layout.write(point)
        return point

    def watching(self, calls: C) -> C:
        self._calls.append(calls)
        return calls

    def pausing(self, deadline: Deadline) -> Deadline:
        """Each check of the result also lets signal handlers see the last completed step.

        The projections obey it from here on.
        """
        self._problem.feasible.obey(deadline := replace(deadline, pause=self._pause))
        return deadline

    def undo(self, keeps_parameters: bool = False) -> None:
        if not keeps_parameters:
            self._layout.write(self.original)
        for calls in self._calls:
            calls.undo()
        self._calls.clear()

    def _pause(self) -> None:
        if self._signals.pending:
            with (
                self._layout.holding(self.original, self._layout.read()),
                self._calls[0].rewound() if self._calls else nullcontext(),
                torch.set_grad_enabled(self._had_gradients),
            ):
                self._signals.deliver()


def check_finite(layout: Layout, point: Tensor) -> None:
    if not point.isfinite().all():
        raise ValueError(
            f"{layout.name(~point.isfinite())} holds NaN or infinity. "
            "Initialise it with finite values."
        ) from None
