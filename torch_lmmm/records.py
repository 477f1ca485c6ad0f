"""What the optimizer reports."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .core import statuses
from .core.arguments import flag


@dataclass(frozen=True)
class StepRecord:
    """What one step did. It is read-only.

    You get it as `LMMM.last_step`, in `Result.history`, and as the argument of a callback.

    Attributes:
        loss: ½‖F‖² after the step, with any penalty. It is NaN after a step from `.grad`.
        accepted: Whether the parameters moved.
        stationarity: The norm of the projected gradient at the step's start. A stochastic step
            gives the norm of the gradient, along any manifold, which is at least as large.
        damping: The damping λ of the last trial, in the solver's scaled variables. It is 0 in a
            stochastic or a factorisation step.
        rejections: How many trials failed the acceptance test.
        inner_iterations: The solver's iterations. The dense solver counts its factorisations, and
            a factorisation step its accepted updates.
        evaluations: How often the method evaluated the residual. Checks of a new closure, and the
            passes that choose the kind of step, are not counted, here or in the next two.
        jvps: How many products Ju it made.
        vjps: How many products Jᵀv it made.
        solver: What took the step: "stochastic", "factorisation", "direct", "cg", "active-set",
            "cutting-planes", "projected-cg", "apg", "pg" or "custom".
        differentiation: Where the derivatives came from: "func", "autograd", or "grad" for
            `.grad`.
        seconds: How long the step took. From `.grad`, a GPU may not have finished by then.
        message: Why no step was accepted. It is empty if one was.

    Examples:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = LMMM([x])
        >>> loss_before = optimizer.step(lambda: x - 3)
        >>> record = optimizer.last_step
        >>> record.accepted, record.solver, record.loss < loss_before.item()
        (True, 'direct', True)
    """

    loss: float
    accepted: bool
    stationarity: float
    damping: float = 0.0
    rejections: int = 0
    inner_iterations: int = 1
    evaluations: int = 0
    jvps: int = 0
    vjps: int = 0
    solver: str = ""
    differentiation: str = "autograd"
    seconds: float = 0.0
    message: str = ""


@dataclass
class Counts:
    """Passes over the whole residual that a step asked for. Audits are not among them."""

    evaluations: int = 0
    jvps: int = 0
    vjps: int = 0


def loss_of(norm: float) -> float:
    return 0.5 * norm * norm


@dataclass(frozen=True)
class Result:
    """How a run of `LMMM.minimize` ended. The solution itself is in the parameters.

    Attributes:
        loss: ½‖F‖² at the parameters, with any penalty.
        status: Why the run ended.
        message: The same in a sentence, with a remedy if the run has stalled.
        stationarity: The norm of the projected gradient at the parameters. It is NaN if `max_time`
            left no time for it.
        history: The record of each step.
        violation: The largest violation of a constraint on outputs, in its value's own units.
        multipliers: A tensor for each such constraint, in the order in which they were returned.
            An entry is the fall of the loss for each unit by which its limit is loosened, or its
            target raised. They are estimates until the run has converged.

    Examples:
        >>> x = torch.ones(1, requires_grad=True)
        >>> result = LMMM([x]).minimize(lambda: x**2 - 9, max_steps=2)
        >>> result.status, result.success, result.steps
        ('max_steps', False, 2)
    """

    loss: float
    status: statuses.Status
    message: str
    stationarity: float
    history: tuple[StepRecord, ...] = field(repr=False)
    violation: float = 0.0
    multipliers: tuple[Tensor, ...] = field(default=(), repr=False, compare=False)

    @property
    def success(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == "converged"

    @property
    def steps(self) -> int:
        """The length of `history`, which may end with a step that accepted nothing."""
        return len(self.history)


@dataclass(frozen=True, eq=False)
class Fit:
    """The answer of `least_squares`. In a batch, each field has an entry for each fit.

    It has no message. To learn why a fit has stalled, run that fit through `LMMM.minimize`. A
    pickled or copied answer keeps its fields, but loses `covariance` and the autograd graph.

    Attributes:
        x: The solution. A fit that failed keeps its last point.
        loss: ½‖F‖² at x.
        success: Whether the fit has converged, as a boolean tensor that can serve as a mask.
        steps: How many steps were accepted.
        status: Why the fit ended. In a batch it is a tuple, which `collections.Counter` can count.
        violation: As in `Result`. It is 0 in a batch, which takes no constraints on outputs.
        multipliers: As in `Result`.

    Examples:
        >>> fit = least_squares(lambda x: x**2 - 9, torch.ones(1))
        >>> fit.x.round(decimals=3), fit.status
        (tensor([3.]), 'converged')
    """

    x: Tensor
    loss: Tensor
    success: Tensor
    steps: Tensor
    status: statuses.Status | tuple[statuses.Status, ...] = field(repr=False)
    _covariance: Callable[[bool], tuple[Tensor, list[str]]] | None = field(default=None, repr=False)
    violation: float = 0.0
    multipliers: tuple[Tensor, ...] = field(default=(), repr=False)

    def covariance(self, *, absolute_sigma: bool = False) -> Tensor:
        """The covariance of x, by the same rules as `LMMM.covariance`.

        Args:
            absolute_sigma: Pass True if the residuals are known to have the variance 1. By default,
                their variance is estimated from the fit.

        Returns:
            A d × d matrix for d parameters, or a stack of them in a batch. The roots of its
                diagonal are the standard errors. It is NaN for fits that failed.

        Raises:
            RuntimeError: If this answer was pickled or copied, or it needs the data again and
                they have changed.

        Examples:
            >>> data = torch.tensor([1.0, 2.0, 3.0, 6.0])
            >>> fit = least_squares(lambda mean: mean - data, torch.zeros(1))
            >>> fit.covariance().sqrt()  # The standard error of the mean.
            tensor([[1.0801]])
        """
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
