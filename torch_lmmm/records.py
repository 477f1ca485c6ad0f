"""What the optimizer reports."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from . import statuses
from .arguments import flag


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
    status: statuses.Status
    message: str
    stationarity: float  # At the returned point.
    history: tuple[StepRecord, ...] = field(repr=False)

    @property
    def success(self) -> bool:
        return self.status == "converged"

    @property
    def steps(self) -> int:
        return len(self.history)


@dataclass(frozen=True, eq=False)
class Fit:
    """The answer of `least_squares`. In a batch, each field has an entry for each fit."""

    x: Tensor
    loss: Tensor
    success: Tensor
    steps: Tensor  # Accepted ones.
    status: statuses.Status | tuple[statuses.Status, ...] = field(repr=False)
    _covariance: Callable[[bool], tuple[Tensor, list[str]]] | None = field(default=None, repr=False)

    def covariance(self, *, absolute_sigma: bool = False) -> Tensor:
        """As `LMMM.covariance`, for each fit. In a batch, it is NaN for those that failed."""
        if self._covariance is None:
            raise RuntimeError(
                "A saved or copied fit has lost its Jacobian. Call covariance() on the original, "
                "and save that tensor beside it."
            )
        matrix, caveats = self._covariance(flag("absolute_sigma", absolute_sigma))
        for caveat in caveats:
            warnings.warn(caveat, RuntimeWarning, stacklevel=2)
        return matrix

    def __getstate__(self) -> dict[str, Any]:
        tensors = {"x": self.x.detach(), "loss": self.loss.detach()}
        return vars(self) | tensors | {"_covariance": None}  # It may hold the user's function.
