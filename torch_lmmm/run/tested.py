"""The stochastic step for a residual: it gets the gradient, and tests what the step has done.

A step is kept if it does not raise its batch's loss. That costs one more forward pass, and one wait
for the device.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..closure.residual import NotFinite, check_trainable
from ..closure.tracer import FLOAT16_EPS
from ..core.deadline import Deadline
from ..core.numerics import power_of_two
from ..core.settings import for_exact_products
from ..core.tuning import SHARED
from ..options import STOCHASTIC
from ..projections.feasible import FeasiblePoint
from ..records import Counts, StepRecord, loss_of
from ..stochastic.metric import decomposes_at
from ..stochastic.state import State
from ..stochastic.step import decay, take_step
from ..stochastic.tuning import TUNED
from .feedback import warn_of_false_gradient, warn_of_state
from .transaction import Transaction, check_finite
from .variables import Slots

_RAISES_THE_LOSS = "No step was accepted: each trial raised the loss of this batch."
_TELLING_ROUNDINGS = 8  # A step that changes less leaves no loss by which to know its batch again.
_PROBE_LENGTHS = 1 / 2, 1 / 4, 1 / 8  # Of a lost step, at which the loss's own slope is measured.
_PROBE_ULPS = 1000  # Of the loss. A smaller change may be rounding.
# Loss scaling for float16, whose largest number is near 2¹⁶. An overflow costs one more pass.
_LEAST_COTANGENT, _MOST_COTANGENT = 2.0**-10, 2.0**14
_BACK_OFF, _REGROWTH = 1 / 16, 2 ** (1 / 16)


class _Overflow(Exception):
    """The gradient is not finite, which a smaller loss scale may cure."""


@dataclass(frozen=True)
class Tested:
    """What the test keeps from step to step."""

    unit: float | None = None  # Of the residual.
    pace: float = 1.0  # It multiplies the steps' length.
    cotangent_norm: float = _MOST_COTANGENT

    def after(self, unit: float, removed: float, age: int) -> "Tested":
        """`removed` is the share of its batch's loss that a step has removed."""
        slack = max(-1.0, 1 - removed / (TUNED.own_share * decay(age)))
        pace = self.pace * math.exp(TUNED.pace_change * slack)
        cotangent_norm = min(_REGROWTH * self.cotangent_norm, _MOST_COTANGENT)
        return Tested(unit, min(max(pace, TUNED.least_pace), 1.0), cotangent_norm)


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
    """It changes the parameters. Norms include the penalty."""

    def __init__(self, transaction: Transaction, last: Tested, age: int) -> None:
        """`age` counts the earlier stochastic steps."""
        transaction.point(is_checked=decomposes_at(age))
        self._calls, self._deadline = transaction.calls(), transaction.pausing(Deadline())
        self._transaction, self._ranks = transaction, transaction.ranks
        self._problem = transaction.problem
        self._feasible, self._layout = self._calls.feasible, self._calls.feasible.layout
        self._original, self._counts = transaction.original, Counts(evaluations=1, vjps=1)
        self._last, self._age, self._unit = last, age, last.unit or 1.0

    def run(self, state: State, slots: Slots, warned: set[str]) -> StepRecord:
        try:
            self._evaluate()
            self.state = self._propose(state, slots)
            trials = self._search()
        except _Overflow:
            self._transaction.rewind()
            self._calls, self._unit = self._transaction.calls(), self._last.unit or 1.0
            self._last = replace(self._last, cotangent_norm=_BACK_OFF * self._last.cotangent_norm)
            self._counts.evaluations += 1
            self._counts.vjps += 1
            return self.run(state, slots, warned)
        except Exception:  # These causes were not looked for, as that would wait.
            check_finite(self._layout, self._original)
            self._feasible.check_finite()
            raise
        last, is_accepted = trials[-1], trials[-1].passes
        squares = last.before, last.after if is_accepted else last.before, trials[0].after
        self.norm_before, after, furthest = (self._unit * math.sqrt(s) for s in squares)
        # Many batches have one loss under a hinge or a mask, or behind a head that starts at 0.
        least = _TELLING_ROUNDINGS * SHARED.same_ulps * self._layout.eps * self.norm_before
        is_telling = last.data and not abs(furthest - self.norm_before) <= least
        self.norm_after = after if is_telling else None
        removed = 1 - last.after / last.before if is_accepted and last.before else 0.0
        self.tested = self._last.after(self._unit, removed, self._age)
        record = StepRecord(
            loss=loss_of(after),
            accepted=is_accepted,
            stationarity=self._unit**2 * last.gradient_norm,
            rejections=len(trials) - is_accepted,
            **vars(self._counts),
            solver=STOCHASTIC,
            message="" if is_accepted else _RAISES_THE_LOSS,
        )
        if not is_accepted and warned.isdisjoint({"state", "gradient"}):
            self._blame_closure(warned)
        return record

    def _blame_closure(self, warned: set[str]) -> None:
        """Warn, once, if it has lost the step. The parameters stay at the start."""
        again = self._unit * math.sqrt(self._try(self._calls.point).after)
        if warn_of_state(self.norm_before, again, self._layout.eps ** (1 / 3) * self.norm_before):
            warned.add("state")
        elif self._has_false_gradient():
            warned.add("gradient")
            warn_of_false_gradient()

    def _has_false_gradient(self) -> bool:
        """Whether the loss rises at first order where its gradient falls."""
        start = self._calls.point
        if not self._slope(self._proposal) < 0:
            return False
        trials = [self._try(self._shortened(self._proposal, t)) for t in _PROBE_LENGTHS]
        self._layout.write(start)
        long, middle, short = (e.change / t for e, t in zip(trials, _PROBE_LENGTHS, strict=True))
        # Each pair of lengths gives the slope at the start, if the loss is a parabola so far.
        rough, fine = 2 * middle - long, 2 * short - middle
        is_resolved = trials[-1].change > _PROBE_ULPS * self._calls.eps * trials[-1].before
        return is_resolved and abs(rough - fine) < 0.25 * fine and fine > 0.5 * short

    def _propose(self, state: State, slots: Slots) -> State:
        """The parameters move to the step's end."""
        runs, gradients = self._problem.runs, iter(self._layout.unflatten(self._gradient))
        pairs = []
        for slot, run in zip(slots.of(runs, self._deadline), runs, strict=True):
            parts = [next(gradients) for _ in run.members]
            pairs.append((slot, slot.variable(run, slot.read({}), parts, self._unit)))
        move = for_exact_products().run(
            lambda: take_step(state, [variable for _, variable in pairs], self._last.pace)
        )
        for slot, variable in pairs:
            slot.write(variable.value)
            if slot.constraint and move.has_waited:
                slot.constraint.check_finite()
        self._gradient_norm = move.gradient_norm
        self._proposal = FeasiblePoint(self._layout.read())  # The step ends with a projection.
        return move.state

    def _search(self) -> list[_Trial]:
        """Shorten the step until the loss does not rise."""
        start, point, trials = self._calls.point, self._proposal, []
        for _ in range(TUNED.stochastic_trials):
            trials.append(trial := self._try(point))
            if not math.isfinite(trial.before + trial.gradient_norm):
                self._refuse()
            if trial.passes:
                return trials
            if math.isnan(trial.after):  # A loss may have something to say of its input.
                self._ranks.any(lambda: any(self._calls.again(None, lambda _: False)))
            self._feasible.check_finite()
            if not (slope := self._slope(point)) < 0:
                break  # The momentum leads uphill on this batch.
            point = self._shortened(point, _shortening(slope, trial.change))
        self._layout.write(start)
        return trials

    def _slope(self, end: FeasiblePoint) -> float:
        """Along a move. A penalty is convex, so its change bounds its slope."""
        move = end - (start := self._calls.point)
        return float(
            self._gradient.dot(move) + self._feasible.lasso_change(start, move) / self._unit**2
        )

    def _shortened(self, point: FeasiblePoint, share: float) -> FeasiblePoint:
        return self._feasible.retract(self._calls.point.lerp(point, share))

    def _evaluate(self) -> None:
        """This rank's ‖F / unit‖², and all ranks' gradient."""
        calls, own = self._calls, list[Tensor]()

        def summary() -> list[float]:
            both = partial(calls.square_and_gradient, unit=self._unit)
            own.extend(calls.without_waits(both, self._last.cotangent_norm))
            return [sum(calls.rows), calls.varies]

        rows, varies = zip(*self._ranks.gather(summary, 2), strict=True)
        check_trainable(sum(rows), any(varies))
        self._square = own[0]
        self._gradient = self._ranks.sum(lambda: own[1], self._layout.size, self._layout.dtype)
        if self._last.unit is None:
            self._choose_unit()
        if self._problem.penalty is not None:
            self._gradient.addcmul_(self._problem.penalty, calls.point)
        if self._unit != 1:
            self._gradient.div_(self._unit**2)

    def _choose_unit(self) -> None:
        """It keeps the squares of gradients in range, even if this batch is unlike later ones."""
        layout = self._layout
        unit = min(max(power_of_two(self._norm(), layout.dtype), layout.eps), 1 / layout.eps)
        if not 1e-3 < unit < 1e3:  # Otherwise each step is spared two divisions.
            self._unit, self._square = unit, self._measure(self._calls.point, unit)

    def _norm(self) -> float:
        """‖F‖ from another call, at any scale. It raises if the residual is not finite."""
        self._counts.evaluations += 1
        rows: Sequence[Sequence[float]] = self._ranks.gather(lambda: [self._calls.norm()], 1)
        return math.hypot(*(row[0] for row in rows))

    def _measure(self, point: FeasiblePoint, unit: float) -> Tensor:
        self._counts.evaluations += 1
        return self._calls.without_waits(partial(self._calls.square, point, unit), 1.0)

    def _try(self, point: FeasiblePoint) -> _Trial:
        self._deadline.check()
        squares, penalty = [self._square, self._measure(point, self._unit)], self._problem.penalty
        data, after = self._ranks.sum(lambda: torch.stack(squares), 2, point.dtype, point)
        before, after = data, after + 0 * point.sum()  # An unused entry must be finite too.
        if penalty is not None:
            old, new = self._calls.point / self._unit, point / self._unit
            before, after = before + old.dot(penalty * old), after + new.dot(penalty * new)
        if self._feasible.lassos:
            ends = self._calls.point, point
            old, new = (
                torch.as_tensor(2 * self._feasible.lasso_at(x) / self._unit**2) for x in ends
            )
            before, after = before + old, after + new
        return _Trial(*torch.stack([data, before, after, self._gradient_norm]).tolist())

    def _refuse(self) -> None:
        """Raise, and say whether the residual or its derivative is not finite."""
        self._layout.write(self._calls.point)
        self._norm()
        may_shrink = self._last.cotangent_norm > _LEAST_COTANGENT
        if self._ranks.any(lambda: may_shrink and self._calls.eps == FLOAT16_EPS):
            raise _Overflow
        raise NotFinite(
            "The gradient on this batch is NaN or overflows, although the residual is finite. "
            "Remove NaN, infinity and huge values from the data before they enter the model, and "
            "keep roots and logarithms off their singularities."
        )


def _shortening(slope: float, change: float) -> float:
    """Where the parabola through a slope and a rise is lowest, within limits."""
    return max(0.1, -0.5 * slope / (change - slope)) if change > 0 else 0.1
