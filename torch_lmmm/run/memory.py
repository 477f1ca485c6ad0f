"""All that an optimizer carries from one step to the next. Each kind of step owns its part."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any

from torch import Tensor

from ..core.numerics import converted
from ..factorisation.step import Factorisation
from ..lm import step as lm
from ..stochastic import state as stochastic
from .choice import Evidence
from .tested import Tested


@dataclass(frozen=True)
class Multipliers:
    """Of constraints on outputs. An excess c becomes the row weight·c + shift."""

    constraints: list[list[Any]]  # Each one's closure, name and shape.
    excess: Tensor
    weight: Tensor  # √ρ.
    shift: Tensor  # The multiplier over √ρ.
    size: float  # Of F.
    scale: Tensor  # Of each entry of the excess.
    limit: Tensor  # Its size, which adds to the rounding.
    first_slope: float = 0.0  # The stationarity after the last update, if the next one waits.
    opened: float = 0.0  # The most that a step can gain from the last update of the shift.

    @property
    def balanced(self) -> Tensor:
        """The weights at which each row counts as much as all of F."""
        return self.size / self.scale


@dataclass(frozen=True)
class Memory:
    """A step returns its part anew, and the stepper commits that. So a failure loses nothing."""

    trainable: list[int] = field(default_factory=list)  # Which parameters the vectors cover.
    steps: int = 0
    evidence: Evidence = Evidence()
    lm_state: lm.State = lm.State()
    factorisation: Factorisation | None = None  # If the residual is a product of two factors.
    stochastic_state: stochastic.State = stochastic.State()
    tested: Tested = Tested()
    masters: dict[int, Tensor] = field(default_factory=dict)  # Of 16-bit weights, by their places.
    multipliers: Multipliers | None = None

    def over(self, trainable: list[int], like: Tensor) -> "Memory":
        """For these parameters. The stochastic step's state follows its own by itself."""
        if trainable != self.trainable:
            evidence = replace(self.evidence.without_points(), factorisation_is_over=False)
            return replace(
                self,
                trainable=trainable,
                evidence=evidence,
                lm_state=lm.State(),
                factorisation=None,
            )
        names = "evidence", "lm_state", "factorisation"
        return replace(self, **{name: converted(getattr(self, name), like) for name in names})

    @staticmethod
    def from_plain(data: Mapping[str, Any]) -> "Memory":
        parts: dict[str, Any] = {
            "evidence": Evidence(**data["evidence"]),
            "tested": Tested(**data["tested"]),
            "lm_state": lm.State.from_plain(data["lm_state"]),
            "stochastic_state": stochastic.State.from_plain(data["stochastic_state"]),
        }
        if state := data["factorisation"]:
            parts["factorisation"] = Factorisation.from_plain(state)
        if multipliers := data.get("multipliers"):
            parts["multipliers"] = Multipliers(**multipliers)
        return Memory(**{**data, **parts})


def plain(value: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    """A copy made of dicts, lists, numbers and converted tensors."""
    if isinstance(value, Tensor):
        return convert(value)
    if isinstance(value, dict) or is_dataclass(value):
        entries = value if isinstance(value, dict) else vars(value)
        return {key: plain(entry, convert) for key, entry in entries.items()}
    return [plain(entry, convert) for entry in value] if isinstance(value, list) else value
