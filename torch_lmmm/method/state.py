"""What LM steps carry from one to the next."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..solvers.base import PreviousStep
from .below_noise import StallCounter
from .scaling import Scaling


@dataclass(frozen=True)
class State:
    solver: str | None = None
    age: int = 0  # Steps since the state was last fresh.
    norm: float | None = None  # ‖F‖ after the last step.
    norm_noise: float | None = None  # By how much ‖F‖ can differ between calls on the same data.
    restarted: bool = False  # Whether the state has been started afresh after a stall.
    restart_norm: float = math.inf  # ‖F‖ there. Another restart needs a visibly lower one.
    wasted_products: float = 0.0  # On steps that gained next to nothing, since the last good one.
    inexact_products: float = 0.0  # On steps that fell short, though no damping held them back.
    has_given_up: bool = False  # Whether the last step ran into the limit on iterations.
    has_outgrown_subspace: bool = False
    damping_factor: float | None = None  # M.
    least_damping: float = 0.0  # The least λ on a new batch.
    curvature: float | None = None  # η, in the scaled variables.
    previous: PreviousStep = PreviousStep()
    scaling: Scaling = Scaling()
    stall_counter: StallCounter = StallCounter()
    solver_memory: dict[str, Any] = field(default_factory=dict)  # Tensors and numbers.

    def after_change(self) -> "State":
        """Of the objective. What has stalled may move again."""
        return replace(
            self,
            stall_counter=StallCounter(),
            restarted=False,
            restart_norm=math.inf,
            wasted_products=0.0,
            inexact_products=0.0,
        )

    def fresh(self, solver: str | None) -> "State":
        """Without anything that was learned about the problem, but for how solvers have fared."""
        return State(
            solver,
            wasted_products=self.wasted_products,
            inexact_products=self.inexact_products,
            has_outgrown_subspace=self.has_outgrown_subspace,
        )

    @staticmethod
    def from_plain(data: Mapping[str, Any]) -> "State":
        parts = {"previous": PreviousStep, "scaling": Scaling, "stall_counter": StallCounter}
        return State(**{**data, **{name: kind(**data[name]) for name, kind in parts.items()}})
