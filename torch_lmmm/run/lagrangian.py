"""An augmented Lagrangian around the LM steps of `minimize`, for constraints on outputs.

Each step lowers ½‖F‖² + ½‖max(w·c + s, floor)‖², where c is the constraints' excess, w² the penalty
and w·s the multipliers. Between steps, s follows the violation, and w grows where that is too slow.
"""

import copy
import math
import time
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..closure.residual import ClosureError
from ..core.deadline import GRACE_SECONDS, OutOfTime
from ..core.numerics import converted, magnitudes
from ..core.statuses import Status
from ..core.tuning import SHARED
from ..lm import step as lm
from ..lm.trials import StallCounter
from ..records import Result, StepRecord
from .memory import Multipliers
from .minimization import Minimization
from .outputs import Outputs
from .problem import Problem
from .stepper import Report

_TOLERANCE = 1e-10  # Of each entry's scale, unless its dtype has fewer digits.
_TOLERANCE_ULPS = 8
_INFEASIBLE = (
    "No point close by violates the constraints less. They contradict each other or the sets, or "
    "need another start."
)
_UNSETTLED = (
    "The multipliers do not settle. Constrain the entries themselves, and not their max, abs or "
    "another kink. Or a constraint's gradient may vanish here, or it may need float64."
)


class Lagrangian(Minimization):
    _state: Multipliers

    @staticmethod
    def of(run: Minimization) -> "Lagrangian":
        """In place of a run that has met constraints, with its limits and its clock."""
        if run.score is not None or run.stepper.ranks.count > 1:
            raise ValueError(
                "Constraints on outputs go with neither validation, whose best point could violate "
                "them, nor a process_group. Use an l2_penalty against overfitting, and row blocks "
                "for large data."
            )
        if run._history:
            raise ClosureError("The closure must return its constraints from its first call on.")
        own = Lagrangian.__new__(Lagrangian)
        vars(own).update(vars(run), _goal=replace(run._goal, is_chained=False))
        own._begin()
        return own

    def _begin(self) -> None:
        """Saved multipliers count only if the constraints are where they left them."""
        layout, saved = self.problem.feasible.layout, self.stepper.memory.multipliers
        self._outputs = outputs = Outputs(self.stepper)
        (self._loss, excess), start = outputs.read(self.problem), layout.read()
        if not excess.isfinite().all():
            raise ClosureError(
                f"The value or the limit of {outputs.name(~excess.isfinite())} is NaN or infinite. "
                "Check its limit, and start where its value is defined."
            )
        self._fallback = start
        self._eps, self._floor = layout.eps, outputs.floor(excess)
        self._least = layout.eps**0.5 * magnitudes(start)
        self._stuck_steps, self._has_escaped, self._was_settled = 0, False, False
        if saved and saved.constraints == outputs.constraints:
            self._state = saved = converted(saved, excess)
            if ((excess - saved.excess).abs() <= SHARED.same_excess * saved.scale).all():
                return self._keep(excess=excess)
        scales = outputs.scales(self.problem, (start == 0).to(start))
        self._state = Multipliers(outputs.constraints, excess, excess, excess, **scales)
        return self._start_afresh((len(excess) + SHARED.soft_rows) ** -0.5)

    def _start_afresh(self, stiffness: float) -> None:
        self.stepper.memory = replace(self.stepper.memory, lm_state=lm.State())
        balanced = self._state.balanced
        self._keep(weight=stiffness * balanced, shift=0 * balanced, opened=0.0, first_slope=0.0)

    def _keep(self, **changes: Any) -> None:
        state = replace(self._state, **changes)
        weight = state.weight.minimum(self._stiffest(state))
        self._state = replace(state, weight=weight, shift=state.shift * (state.weight / weight))
        self.stepper.memory = replace(self.stepper.memory, multipliers=self._state)

    def _read(self) -> None:
        self._loss, excess = self._outputs.read(self.problem)
        self._keep(excess=excess)

    def _stiffest(self, state: Multipliers) -> Tensor:
        """Stiffer rows would drown the loss in their rounding."""
        return state.balanced * SHARED.stiffest / self._eps**0.5

    @property
    def _move(self) -> Tensor:
        """The classical update of the shift. It is 0 at a solution."""
        return (self._state.weight * self._state.excess).maximum(self._floor - self._state.shift)

    @property
    def _violation(self) -> Tensor:
        return self._state.excess.maximum(self._floor).abs()

    def _is_slight(self, excess: Tensor) -> Tensor:
        state = self._state
        terms = state.scale + state.limit
        return excess.abs() <= (_TOLERANCE_ULPS * self._eps * terms).maximum(
            _TOLERANCE * state.scale
        )

    @property
    def _is_settled(self) -> Tensor:
        """For each entry: whether it is met, and has a multiplier only if it is on its limit."""
        return self._is_slight(self._move / self._state.weight)

    def _with_rows(self) -> Problem:
        return self._outputs.as_rows(self.problem, self._state.weight, self._state.shift)

    def advance(self, problem: Problem) -> Report:
        self.problem, self._was_settled = problem, bool(self._is_settled.all())
        goal = self._goal if self._was_settled else lm.Goal(deadline=self._goal.deadline)
        report, before = self.stepper.step(self._with_rows(), goal), math.sqrt(2 * self._loss)
        self._read()
        if record := report.record:
            self._update(report.loss_before - record.loss - self._state.opened, record)
            self.stepper.last_step = record = replace(record, loss=self._loss)
        self._latest = report._replace(norm_before=before, record=record)
        return self._latest

    def _update(self, gain: float, record: StepRecord) -> None:
        """`gain` is the last step's, beyond what the last update had opened up for it."""
        if (is_settled := self._is_settled).all():
            return self._keep(opened=0.0)
        state, move = self._state, self._move
        dual_gain = 0.5 * float(move.dot(move))
        # While steps still gain much, the violation says little about the multipliers.
        share = dual_gain / gain if gain > dual_gain else 1.0
        is_idle = gain < SHARED.idle_gain * dual_gain
        # Steps that crawl gain little too, and stiffer rows would make that worse.
        if is_idle and record.accepted and record.stationarity / SHARED.solved > state.first_slope:
            return self._keep(
                opened=0.0, first_slope=SHARED.leniency * (state.first_slope or record.stationarity)
            )
        is_soft = ~is_settled & is_idle
        factor = torch.ones_like(move).masked_fill(is_soft, SHARED.stiffening)
        is_stuck = (state.weight * factor > self._stiffest(state)).any()
        self._stuck_steps = self._stuck_steps + 1 if is_stuck else 0
        self._tell_lm(stall_counter=StallCounter())
        weight, shift = state.weight * factor, (state.shift + share * move) / factor
        return self._keep(weight=weight, shift=shift, opened=share**2 * dual_gain, first_slope=0.0)

    def _tell_lm(self, **changes: Any) -> None:
        """The objective changes, but what LM has learned of it still holds."""
        memory = self.stepper.memory
        lm_state = replace(memory.lm_state, norm=None, **changes)
        self.stepper.memory = replace(memory, lm_state=lm_state)

    def _reserve(self) -> float:
        """Slow steps leave time for those that restore feasibility."""
        if not self._history or self.problem.feasible.lassos or self._is_settled.all():
            return 0.0
        pace = (time.perf_counter() - self._started) / len(self._history)
        needed = SHARED.reserved_steps * pace - GRACE_SECONDS
        return min(max(needed, 0.0), SHARED.reserved_share * self._seconds)

    def _verdict(self) -> Result | None:
        """The start's scales may be far from this point's, so they are measured again first."""
        is_over = self._was_settled and not self._latest.has_moved
        if not (is_over or self._stuck_steps >= SHARED.stuck_steps):
            return None
        weight, self._stuck_steps = self._state.weight, 0
        self._keep(**self._outputs.scales(self.problem, self._least))
        if is_over:
            is_sound = self._is_settled.all() and torch.equal(weight, self._state.weight)
            return super()._verdict() if is_sound else None
        has_room = self._is_settled | (SHARED.stiffening * weight <= self._stiffest(self._state))
        return None if has_room.all() else self._at_impasse()

    def _at_impasse(self) -> Result | None:
        """The stiffest rows do not settle. Steps on the violation alone tell why.

        Soft rows may have let the run stray to where a constraint is flat, so they also set out
        from the start, or from the last feasible point. Only steps without a leash prove anything.
        """
        layout, ends = self.problem.feasible.layout, list[tuple[Report, Tensor]]()
        for start, leash in (
            (layout.read(), SHARED.leash),
            (self._fallback, SHARED.leash),
            (None, 0),
        ):
            try:
                self._go_to(ends[0][1] if start is None else start)
                end = self._restore(SHARED.proving_steps, leash)
            except BaseException:
                if ends:  # Or the run would be back at its start.
                    layout.write(ends[0][1])
                raise
            if is_feasible := self._is_slight(self._violation).all():
                break
            ends.append((end or self._latest, layout.read()))
            if end is None:
                self._go_to(ends[0][1])
                return None
        self._go_to(layout.read() if is_feasible else ends[0][1])
        self._start_afresh(SHARED.second_stiffness)
        self._was_settled, self._fallback = False, layout.read()
        if is_feasible and not self._has_escaped:
            self._has_escaped = True
            return None
        self.stepper.memory = replace(self.stepper.memory, multipliers=None)
        if is_feasible or ends[-1][0].has_moved or ends[-1][0].reason:
            return self._result(self._latest, "stalled", _UNSETTLED)
        return self._result(self._latest, "infeasible", _INFEASIBLE)

    def _go_to(self, point: Tensor) -> None:
        self.problem.feasible.layout.write(point)
        self._read()
        self._keep(**self._outputs.scales(self.problem, self._least))

    def _restore(self, steps: int, leash: float, margin: float = 0.0) -> Report | None:
        """Steps that lower the violation and hardly care for the loss. None if time runs out."""
        stepper, report, balanced = self.stepper, self._latest, self._state.balanced
        memory, last_step = stepper.memory, stepper.last_step
        (feasible := copy.copy(self.problem.feasible)).lassos = {}
        problem = replace(self.problem, feasible=feasible, penalty=None)
        stepper.memory = replace(memory, lm_state=lm.State())
        try:
            for _ in range(steps):
                if self._is_slight(self._violation).all():
                    break
                shift = (self._floor == 0) * (margin * (balanced * self._violation).max())
                rows = self._outputs.as_rows(problem, balanced, shift, leash)
                report = stepper.step(rows, replace(self._goal, tol=None))
                self._read()
                self._tell_lm()
                if not report.has_moved:
                    break
        except OutOfTime:
            return None
        finally:
            stepper.memory, stepper.last_step = replace(memory, multipliers=self._state), last_step
        return report

    def _at_limit(self, problem: Problem, status: Status, message: str) -> Result:
        self.problem, self._was_settled = problem, False
        self._read()
        # A lasso's zeros would not survive steps that ignore it.
        if self._history and status != "stopped" and not problem.feasible.lassos:
            self._restore(SHARED.restoring_steps, SHARED.leash, SHARED.margin)
        final = self.stepper.measure(self._with_rows(), self._goal, None, True)
        return self._result(final, status, message)

    def _result(self, at: Report, status: Status, message: str) -> Result:
        state, violation = self._state, self._violation
        if not (is_met := self._is_slight(violation)).all():
            worst = (violation / state.scale).masked_fill(is_met, 0)
            amount, name = float(violation[worst.argmax()]), self._outputs.name(worst)
            message += f" The worst violation is {amount:.3g}, of {name}."
        shift = state.shift + self._move if self._was_settled else state.shift
        return replace(
            super()._result(at, status, message),
            loss=self._loss,
            violation=float(violation.max()),
            multipliers=self._outputs.shaped(state.weight * shift),
        )
