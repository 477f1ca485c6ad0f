"""What the optimizer reports."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


class Status(StrEnum):
    """Why `minimize` returned. Each member equals its name in lower case."""

    CONVERGED = "converged"
    STALLED = "stalled"
    MAX_STEPS = "max_steps"
    MAX_TIME = "max_time"
    STOPPED = "stopped"

    def __repr__(self) -> str:
        return repr(self.value)

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[str]]:
        return str, (self.value,)  # A pickle names no internal class.


@dataclass(frozen=True)
class StepRecord:
    """One outer iteration."""

    loss: float  # ½‖F‖² after the step.
    accepted: bool
    stationarity: float  # Norm of the gradient mapping at the step's start.
    damping: float  # λ of the last trial.
    rejections: int
    inner_iterations: int
    evaluations: int
    jvps: int
    vjps: int
    solver: str
    differentiation: str  # "func" or "autograd".
    seconds: float
    message: str  # Why no step was accepted, or empty.


@dataclass(frozen=True)
class Result:
    """The end of a run of `minimize`."""

    loss: float
    status: Status
    message: str
    stationarity: float  # At the returned point.
    history: tuple[StepRecord, ...] = field(repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, status=Status(state["status"]))

    @property
    def success(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def steps(self) -> int:
        return len(self.history)
