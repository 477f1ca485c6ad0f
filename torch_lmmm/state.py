"""All that the method carries from one step to the next."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor


@dataclass
class State:
    """A step works on a copy and rebinds fields, so that a step that fails loses nothing."""

    trainable: list[int] = field(default_factory=list)  # Which parameters the vectors cover.
    steps: int = 0
    solver: str | None = None
    damping_factor: float | None = None  # M, in λ = M‖F‖.
    curvature: float | None = None  # η, an estimate of ‖J‖² in the scaled variables.
    scale: Tensor | None = None
    sizes: Tensor | None = None  # The parameters' recent magnitudes, for the direct solver's scale.
    largest_norm: float = 0.0  # Of F, likewise.
    previous_step: Tensor | None = None
    damping_share: float = 0.0  # The share of the damping in the model's curvature along it.
    gain_share: float = 1.0  # The share of the loss that the previous step removed.
    factors: dict[str, Tensor] = field(default_factory=dict)  # The preconditioner's.
    factor_rows: int = 1  # How many residuals they were summed over.
    age: int = 0  # Steps since the scale and the factors were first taken.
    norm: float | None = None  # ‖F‖ after the last step.
    new_batch: bool = False  # Whether this step's residual is another than the last step's.
    least_damping: float = 0.0  # The floor under λ on a new batch.
    floor_gain: float = math.inf  # The least predicted gain since it sank below rounding noise.
    stagnant: int = 0  # Steps for which that gain has not fallen.
    second_attempt: bool = False  # Whether the state has been started afresh after a standstill.

    def copy(self, like: Tensor) -> "State":
        """A copy to work on, whose tensors have the dtype and device of `like`."""
        return State(**_map_tensors(vars(self), lambda tensor: tensor.to(like)))

    def restarted(self) -> "State":
        """Without anything that was learned about the problem."""
        return State(trainable=self.trainable, steps=self.steps, solver=self.solver)

    def as_dict(self) -> dict[str, Any]:
        return _map_tensors(vars(replace(self, trainable=list(self.trainable))), torch.clone)


FIELDS = tuple(entry.name for entry in fields(State))


def _map_tensors(value: Any, function: Any) -> Any:
    if isinstance(value, dict):
        return {key: _map_tensors(entry, function) for key, entry in value.items()}
    return function(value) if isinstance(value, Tensor) else value
