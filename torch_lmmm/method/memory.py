"""All that the method carries from one step to the next."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any

from torch import Tensor

from ..records import StepRecord
from ..solvers.base import PreviousStep
from ..stochastic.state import State
from .below_noise import StallCounter
from .factorisation import Factorisation
from .handover import Handover
from .scaling import Scaling


@dataclass(frozen=True)
class Memory:
    """Each part returns its own entry anew, and `step` joins them. So a failure loses nothing."""

    trainable: list[int]  # Which parameters the vectors cover.
    steps: int
    solver: str | None = None
    age: int = 0  # Steps since the memory was last fresh.
    norm: float | None = None  # ‖F‖ after the last step.
    norm_noise: float | None = None  # By how much ‖F‖ can differ between calls on the same data.
    restarted: bool = False  # Whether the memory has been started afresh after a stall.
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
    changes: int = 0  # So many steps in a row have seen new samples; if negative, the same ones.
    rows: int = 0  # Of the last LM step's residual.
    progress: float = 0.0  # The fall of the mean log loss, from the last window of batches to this.
    level: float = 0.0  # This window's mean log loss so far.
    stochastic: State | None = None
    unit: float | None = None  # Of the residual, for stochastic steps.
    masters: dict[int, Tensor] = field(default_factory=dict)  # Of 16-bit weights, by their places.
    factorisation: Factorisation | None = None  # If the residual is a product of two factors.
    handover: Handover = Handover()

    @property
    def prefers_lm(self) -> bool:
        """Over the factorisation step."""
        return self.changes > 0 or self.handover.prefers_lm

    def after_lm(self, record: StepRecord, loss_before: float) -> "Memory":
        if self.factorisation is None:
            return self
        state = replace(self.factorisation, age=0)  # Its momentum is out of date.
        handover = self.handover.after_lm(record, loss_before)
        return replace(self, factorisation=state, handover=handover)

    def after_change(self) -> "Memory":
        """Of the objective. What has stalled may move again."""
        return replace(
            self,
            stall_counter=StallCounter(),
            restarted=False,
            restart_norm=math.inf,
            wasted_products=0.0,
            inexact_products=0.0,
            handover=Handover(),
        )

    def after_batch(self, is_new: bool) -> "Memory":
        return replace(
            self, changes=max(self.changes, 0) + 1 if is_new else min(self.changes, 0) - 1
        )

    def fresh(self, solver: str | None) -> "Memory":
        """Without anything that was learned about the problem."""
        return Memory(
            self.trainable,
            self.steps,
            solver,
            wasted_products=self.wasted_products,
            inexact_products=self.inexact_products,
            has_outgrown_subspace=self.has_outgrown_subspace,
            changes=self.changes,
            rows=self.rows,
            progress=self.progress,
            level=self.level,
            factorisation=self.factorisation,
            handover=self.handover,
        )

    def to(self, like: Tensor) -> "Memory":
        """The stochastic step's state follows its parameters by itself."""
        converted = plain(replace(self, stochastic=None, masters={}), lambda t: t.to(like))
        return replace(Memory.from_plain(converted), stochastic=self.stochastic)

    @staticmethod
    def from_plain(data: Mapping[str, Any]) -> "Memory":
        parts = {"previous": PreviousStep, "scaling": Scaling, "stall_counter": StallCounter}
        made = {name: kind(**data[name]) for name, kind in parts.items()}
        if state := data.get("stochastic"):
            made["stochastic"] = State.from_plain(state)
        if state := data.get("factorisation"):
            made["factorisation"] = Factorisation.from_plain(state)
        made["handover"] = Handover(**data.get("handover", {}))
        return Memory(**{**data, **made})


def plain(value: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    """A copy made of dicts, lists, numbers and converted tensors."""
    if isinstance(value, Tensor):
        return convert(value)
    if isinstance(value, dict) or is_dataclass(value):
        entries = value if isinstance(value, dict) else vars(value)
        return {key: plain(entry, convert) for key, entry in entries.items()}
    return [plain(entry, convert) for entry in value] if isinstance(value, list) else value
