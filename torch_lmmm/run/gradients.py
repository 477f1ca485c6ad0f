"""Stochastic steps from `.grad`, as in any other optimizer's loop."""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..closure.kinds import code_of, looks_like_a_residual, watch
from ..closure.residual import ClosureError
from ..core.deadline import Deadline
from ..core.settings import for_exact_products
from ..lm import step as lm
from ..options import STOCHASTIC
from ..records import StepRecord
from ..stochastic.step import take_step
from .choice import Evidence
from .stepper import Stepper
from .transaction import Signals, isolated
from .variables import Run, Slot, Slots

_NOT_FINITE = "The gradient holds NaN or infinity, or its norm overflows."
_NO_GRADIENT = "There is no gradient, or it is 0."


class GradientSteps:
    """It takes them on behalf of a stepper, which holds the memory and the last record."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._slots = stepper, Slots()
        # By their code: the closures that give residuals, and whether each usual one seems to.
        self._residuals: set[object] = set()
        self._usual: dict[object, bool] = {}
        self._unseen: list[Tensor] = []  # The gradients' norms since the host last waited.

    def call_if_usual(
        self,
        closure: Callable[[], Any],
        read_runs: Callable[[], Sequence[Run]],
        groups: Sequence[Mapping[str, Any]],
    ) -> tuple[bool, Any]:
        """Whether a closure is of torch's usual kind, and if so the result of its one call.

        An unknown closure is watched. If it gives a residual, that call leaves no trace.
        """
        if (code := code_of(closure)) in self._residuals:
            return False, None
        if code in self._usual:
            with torch.enable_grad():
                output = closure()
            if looks_like_a_residual(output) > self._usual[code]:
                del self._usual[code]
                raise ClosureError(
                    "This closure called backward() in earlier steps, and now seems to return a "
                    "residual. No step was taken. Give each kind a function of its own."
                )
            return True, output
        runs, signals = read_runs(), Signals()
        parameters = [member.parameter for run in runs for member in run.members]

        def work() -> tuple[bool, Any]:
            originals, is_usual = [parameter.detach().clone() for parameter in parameters], False
            try:
                if runs:
                    self._isolated(runs, signals, self._begin)
                is_usual, output = watch(closure, [p for group in groups for p in group["params"]])
            finally:
                if not is_usual:
                    for parameter, original in zip(parameters, originals, strict=True):
                        parameter.data.copy_(original)
            if is_usual:
                self._usual[code] = looks_like_a_residual(output)
            else:
                self._residuals.add(code)
            return is_usual, output

        return signals.hold_during(work)

    def forget_closures(self) -> None:
        """One that has failed as a residual may call `backward` next time."""
        self._residuals.clear()

    def step(self, runs: Sequence[Run]) -> None:
        if not runs:
            self._stepper.last_step = _record(torch.zeros(()), 0.0)
            return
        signals, work = Signals(), partial(self._step, runs)
        try:
            norms = signals.hold_during(lambda: self._isolated(runs, signals, work))
        finally:
            torch.autograd.graph.increment_version([m.parameter for r in runs for m in r.members])
        if skipped := sum(not math.isfinite(norm) for norm in norms):
            warnings.warn(
                f"{_NOT_FINITE} LMMM skipped {f'{skipped} steps' if skipped > 1 else 'a step'}, "
                "and left the parameters as they were. Look for NaN in the data, and in float16 "
                "use a GradScaler.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _isolated(
        self, runs: Sequence[Run], signals: Signals, work: Callable[[list[Slot]], Any]
    ) -> Any:
        """The weights are written last, so a signal's handler may run within a long projection."""

        def with_slots(_: object) -> Any:
            return work(self._slots.of(runs, Deadline(pause=signals.deliver)))

        # DDP's ranks must agree to the last bit, and nothing else tells that there are any.
        is_shared = torch.distributed.is_available() and torch.distributed.is_initialized()
        return isolated(
            with_slots, [], runs[0].members[0].parameter.device, is_shared, for_exact_products()
        )

    def _begin(self, slots: list[Slot]) -> list[Tensor]:
        """The values. Those that are new to their sets are projected."""
        memory = self._stepper.memory
        values = [slot.read(memory.masters) for slot in slots]
        held = memory.stochastic_state.held()
        for slot, value in zip(slots, values, strict=True):
            if slot.place not in held:
                slot.project_start(value)
        return values

    def _step(self, runs: Sequence[Run], slots: list[Slot]) -> list[float]:
        """The norms of the gradients that the host has now seen for the first time."""
        started, memory = time.perf_counter(), self._stepper.memory
        values = self._begin(slots)
        variables = [
            slot.variable(run, value, [member.parameter.grad for member in run.members])
            for slot, run, value in zip(slots, runs, values, strict=True)
        ]
        move = take_step(memory.stochastic_state, variables)
        if not move.has_waited or math.isfinite(move.gradient_norm):
            for slot, value in zip(slots, values, strict=True):
                slot.write(value)
            masters = {s.place: v for s, v in zip(slots, values, strict=True) if s.has_master}
            self._stepper.memory = replace(
                memory,
                steps=memory.steps + 1,
                evidence=Evidence(STOCHASTIC, stochastic_steps=memory.evidence.stochastic_steps),
                lm_state=lm.State(),
                stochastic_state=move.state,
                masters=memory.masters | masters,
            )
        self._stepper.last_step = partial(
            _record, move.gradient_norm, time.perf_counter() - started
        )
        self._unseen.append(move.gradient_norm)
        if not move.has_waited:
            return []
        unseen, self._unseen = self._unseen, []
        for slot in slots:
            if slot.constraint:
                slot.constraint.check_finite()
        return torch.stack([norm.to(move.gradient_norm.device) for norm in unseen]).tolist()


def _record(gradient_norm: Tensor, seconds: float) -> StepRecord:
    """Reading the norm waits for the device, so this is put off until somebody asks."""
    norm = float(gradient_norm)
    message = _NO_GRADIENT if norm == 0 else "" if math.isfinite(norm) else _NOT_FINITE
    record = StepRecord(math.nan, not message, norm, seconds=seconds, message=message)
    return replace(record, solver=STOCHASTIC, differentiation="grad")
