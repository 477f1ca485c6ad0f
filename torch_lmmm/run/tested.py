"""The stochastic step for a residual: it gets the gradient, and tests what the step has done.

A step is kept if it does not raise its batch's loss. That costs one more forward pass, and one wait
for the device.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..autodiff.first_order import FirstOrderBlocks
from ..autodiff.ranks import Ranks
from ..autodiff.residual import NotFinite, check_trainable
from ..deadline import Deadline
from ..method.memory import Memory
from ..model.dense import Counts
from ..numerics import power_of_two
from ..projections.feasible import FeasiblePoint
from ..settings import for_exact_products
from ..stochastic.state import State
from ..stochastic.step import Move, take_step
from ..tuning import TUNED
from .agreement import Problem
from .variables import Slots

_TELLING_ROUNDINGS = 8  # A step that changes less leaves no loss by which to know its batch again.
_PROBE_LENGTHS = 1 / 2, 1 / 4, 1 / 8  # Of a lost step, at which the loss's own slope is measured.
_PROBE_ULPS = 1000  # Of the loss. A smaller change may be rounding.


@dataclass(frozen=True)
class Outcome:
    """The parameters hold its result. Norms include the penalty."""

    memory: Memory
    norm_before: float
    norm_after: float
    gradient_norm: float
    is_accepted: bool
    rejections: int
    counts: Counts


@dataclass(frozen=True)
class _Trial:
    """All that the host needs to know, from one read. Squares are those of F / unit."""

    data: float  # At the start, without the penalty.
    before: float
    after: float
    gradient_norm: float

    @property
    def passes(self) -> bool:
        return self.after <= self.before

    @property
    def change(self) -> float:
        return 0.5 * (self.after - self.before)


class TestedStep:
    """It changes the parameters, but not the memory that it gets."""

    def __init__(
        self, blocks: FirstOrderBlocks, ranks: Ranks, problem: Problem, deadline: Deadline
    ) -> None:
        self._blocks, self._ranks, self._problem, self._deadline = blocks, ranks, problem, deadline
        self._feasible, self._layout = blocks.feasible, blocks.feasible.layout
        self._counts = Counts(evaluations=1, vjps=1)

    def run(self, memory: Memory, slots: Slots, may_decline: bool) -> Outcome | None:
        """None if it declines, as the closure takes derivatives of its own."""
        self._unit = memory.unit or 1.0
        self._square, self._gradient, differentiates = self._evaluate()
        if differentiates and may_decline:
            return None
        if memory.unit is None:
            self._choose_unit()
        if self._problem.penalty is not None:
            self._gradient.addcmul_(self._problem.penalty, self._blocks.point)
        if self._unit != 1:
            self._gradient.div_(self._unit**2)

        move = self._propose(memory.stochastic or State(), slots)
        self._gradient_norm = move.gradient_norm
        self._proposal = FeasiblePoint(self._layout.read())  # The step ends with a projection.
        trials = self._search()
        trial, rejections = trials[-1], len(trials) - trials[-1].passes

        kept = trial.after if trial.passes else trial.before
        before, after = (self._unit * math.sqrt(square) for square in (trial.before, kept))
        # Many batches can have no loss at all, as under a hinge or a mask.
        change = math.inf if memory.norm is None or not trial.data else abs(before - memory.norm)
        rounding = TUNED.same_ulps * self._layout.eps * before
        memory = memory.after_batch(is_new=change > rounding)
        # Behind a head that starts at 0, all batches have one loss until the warm-up has moved it.
        is_telling = (
            not abs(self._unit * math.sqrt(trials[0].after) - before)
            <= _TELLING_ROUNDINGS * rounding
        )
        memory = replace(
            memory,
            steps=memory.steps + 1,
            age=memory.age + 1,
            norm=after if is_telling else None,
            stochastic=move.state,
            unit=self._unit,
        )
        gradient_norm = self._unit**2 * trial.gradient_norm
        return Outcome(memory, before, after, gradient_norm, trial.passes, rejections, self._counts)

    def norm_again(self) -> float:
        """‖F‖ at the start, with the penalty, from another call. The parameters go back there."""
        return self._unit * math.sqrt(self._try(self._blocks.point).after)

    def has_false_gradient(self) -> bool:
        """After a lost step: whether the loss rises at first order where its gradient falls."""
        start = self._blocks.point
        if not float(self._gradient.dot(self._proposal - start)) < 0:
            return False
        trials = [self._try(self._shortened(self._proposal, t)) for t in _PROBE_LENGTHS]
        self._layout.write(start)
        long, middle, short = (e.change / t for e, t in zip(trials, _PROBE_LENGTHS, strict=True))
        # Each pair of lengths gives the slope at the start, if the loss is a parabola so far.
        rough, fine = 2 * middle - long, 2 * short - middle
        is_resolved = trials[-1].change > _PROBE_ULPS * self._blocks.eps * trials[-1].before
        return is_resolved and abs(rough - fine) < 0.25 * fine and fine > 0.5 * short

    def _propose(self, state: State, slots: Slots) -> Move:
        """The parameters move to the step's end."""
        runs, gradients = self._problem.runs, iter(self._layout.unflatten(self._gradient))
        pairs = []
        for slot, run in zip(slots.of(runs, self._deadline), runs, strict=True):
            parts = [next(gradients) for _ in run.members]
            pairs.append((slot, slot.variable(run, slot.read({}), parts, is_penalised=True)))
        move = for_exact_products().run(
            lambda: take_step(state, [variable for _, variable in pairs])
        )
        for slot, variable in pairs:
            slot.write(variable.value)
            if slot.constraint and move.has_waited:
                slot.constraint.check_finite()
        return move

    def _search(self) -> list[_Trial]:
        """Shorten the step until the loss does not rise."""
        start, point, trials = self._blocks.point, self._proposal, []
        for _ in range(TUNED.stochastic_trials):
            trials.append(trial := self._try(point))
            if not math.isfinite(trial.before + trial.gradient_norm):
                self._refuse()
            if trial.passes:
                return trials
            self._feasible.check_finite()
            if not (slope := float(self._gradient.dot(point - start))) < 0:
                break  # The momentum leads uphill on this batch.
            point = self._shortened(point, _shortening(slope, trial.change))
        self._layout.write(start)
        return trials

    def _shortened(self, point: FeasiblePoint, share: float) -> FeasiblePoint:
        return self._feasible.retract(self._blocks.point.lerp(point, share))

    def _evaluate(self) -> tuple[Tensor, Tensor, bool]:
        """This rank's ‖F / unit‖², all ranks' JᵀF, and whether a closure differentiates."""
        blocks, own = self._blocks, list[Tensor]()

        def summary() -> list[float]:
            own.extend(blocks.evaluate(self._unit))
            return [sum(blocks.rows), blocks.varies, blocks.differentiates]

        rows, varies, differentiates = zip(*self._ranks.gather(summary, 3), strict=True)
        check_trainable(sum(rows), any(varies))
        gradient = self._ranks.sum(lambda: own[1], self._layout.size, self._layout.dtype)
        return own[0], gradient, any(differentiates)

    def _choose_unit(self) -> None:
        """It keeps the squares of gradients in range, even if this batch is unlike later ones."""
        layout = self._layout
        unit = min(max(power_of_two(self._norm(), layout.dtype), layout.eps), 1 / layout.eps)
        if not 1e-3 < unit < 1e3:  # Otherwise each step is spared two divisions.
            self._unit, self._square = unit, self._measure(self._blocks.point, unit)

    def _norm(self) -> float:
        """‖F‖ from another call, at any scale. It raises if the residual is not finite."""
        self._counts.evaluations += 1
        rows: Sequence[Sequence[float]] = self._ranks.gather(lambda: [self._blocks.norm()], 1)
        return math.hypot(*(row[0] for row in rows))

    def _measure(self, point: FeasiblePoint, unit: float) -> Tensor:
        self._counts.evaluations += 1
        return self._blocks.measure(point, unit)

    def _try(self, point: FeasiblePoint) -> _Trial:
        self._deadline.check()
        squares, penalty = [self._square, self._measure(point, self._unit)], self._problem.penalty
        data, after = self._ranks.sum(lambda: torch.stack(squares), 2, point.dtype, point)
        before, after = data, after + 0 * point.sum()  # An unused entry must be finite too.
        if penalty is not None:
            old, new = self._blocks.point / self._unit, point / self._unit
            before, after = before + old.dot(penalty * old), after + new.dot(penalty * new)
        return _Trial(*torch.stack([data, before, after, self._gradient_norm]).tolist())

    def _refuse(self) -> None:
        """Raise, and say whether the residual or its derivative is not finite."""
        self._layout.write(self._blocks.point)
        self._norm()
        raise NotFinite(
            "The gradient on this batch is NaN or overflows, although the residual is finite. "
            "Remove NaN, infinity and huge values from the data before they enter the model, and "
            "keep roots and logarithms off their singularities. Under autocast, use bfloat16: "
            "float16 overflows on a sum of squares."
        )


def _shortening(slope: float, change: float) -> float:
    """Where the parabola through a slope and a rise is lowest, within limits."""
    return max(0.1, -0.5 * slope / (change - slope)) if change > 0 else 0.1
