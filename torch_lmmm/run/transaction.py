"""All or nothing: work that fails leaves the parameters and the buffers as it found them."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ..autodiff.blocks import Trial
from ..autodiff.calls import Calls
from ..autodiff.ranks import Ranks
from ..autodiff.residual import Closure
from ..autodiff.router import Router
from ..autodiff.side_effects import SideEffects
from ..deadline import Deadline
from ..layout import Layout
from ..projections.feasible import FeasiblePoint
from ..settings import EAGER, FOR_A_STEP, FULL_FLOAT32, Together
from .agreement import Problem
from .environment import isolated
from .signals import Signals

T = TypeVar("T")


class Transaction:
    """`start` is a trial that the parameters hold, if that is known."""

    def __init__(self, problem: Problem, ranks: Ranks, router: Router, start: Trial | None) -> None:
        self.problem, self.ranks, self._router, self.start = problem, ranks, router, start
        self._layout, self._point = problem.feasible.layout, start.point if start else None
        self.original = start.point if start else self._layout.read()
        self._signals, self._had_gradients = Signals(), torch.is_grad_enabled()
        self._calls: list[Calls] = []

    def run(self, work: Callable[[], T]) -> T:
        def attempt(closures: Sequence[Closure]) -> T:
            self._closures = closures
            try:
                self.pausing(Deadline())
                return work()
            except BaseException:
                self._undo(0, self.original)
                raise
            finally:
                self._calls.clear()  # They hold `_pause`, and a cycle would keep their graphs.
                self.problem.feasible.obey(Deadline())

        # A bound alone needs no product, and so bears TF32.
        settings = EAGER if self.problem.feasible.is_box else Together(EAGER, FULL_FLOAT32)
        arguments = self.problem.closures, self._layout.device, self.ranks.count > 1, settings
        with self.ranks.reporting_errors():
            return self._signals.hold_during(lambda: isolated(attempt, *arguments))

    def point(self, is_checked: bool = True) -> FeasiblePoint:
        """Where the step starts: at rank 0's values, projected. The checks wait for the device."""
        feasible, original = self.problem.feasible, self.original

        def projected() -> FeasiblePoint:
            if not is_checked:
                return feasible.retract(original)
            if self.ranks.count > 1 or not feasible.is_box:
                check_finite(self._layout, original)
            return feasible.project_start(original)

        if self._point is None:
            self._point = self.ranks.from_first(projected, original)
            if self._point is not original:
                self._layout.write(self._point)
        return self._point

    def start_from(self, point: FeasiblePoint) -> None:
        self._point = point
        self._layout.write(point)

    def calls(self) -> Calls:
        """New ones, whose side effects are undone if the work fails."""
        self._calls.append(Calls(self._closures, self.problem.feasible, self._router, self.point()))
        return self._calls[-1]

    def aside(
        self, work: Callable[[], T], is_first_order: bool = False, back_to: Tensor | None = None
    ) -> T:
        """Work that leaves no trace, and the parameters at the step's start or at another point."""
        earlier = len(self._calls)
        result = work() if is_first_order else FOR_A_STEP.run(work)
        self.ranks.confirm()
        self._undo(earlier, self.point() if back_to is None else back_to)
        return result

    def rewind(self) -> None:
        """To the step's start."""
        self._undo(0, self.point())

    def pausing(self, deadline: Deadline) -> Deadline:
        """Each check of the result also lets signal handlers see the last completed step.

        The projections obey it from here on.
        """
        self.problem.feasible.obey(deadline := replace(deadline, pause=self._pause))
        return deadline

    def _effects(self, first: int) -> list[SideEffects]:
        return [block.effects for calls in self._calls[first:] for block in calls.blocks][::-1]

    def _undo(self, first: int, point: Tensor) -> None:
        self._layout.write(point)
        for effects in self._effects(first):
            effects.undo()
        del self._calls[first:]

    def _pause(self) -> None:
        if self._signals.pending:
            with ExitStack() as stack:
                stack.enter_context(self._layout.holding(self.original, self._layout.read()))
                for effects in self._effects(0):
                    stack.enter_context(effects.rewound())
                stack.enter_context(torch.set_grad_enabled(self._had_gradients))
                self._signals.deliver()


def check_finite(layout: Layout, point: Tensor) -> None:
    if not point.isfinite().all():
        raise ValueError(
            f"{layout.name(~point.isfinite())} holds NaN or infinity. "
            "Initialise it with finite values."
        ) from None
