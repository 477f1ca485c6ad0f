"""What a workload found on one seed."""

import math
from dataclasses import dataclass, field

from suite.curves import Curve


@dataclass(frozen=True)
class Entry:
    """One optimizer's result."""

    name: str
    value: float
    setting: str = ""
    notes: tuple[str, ...] = ()
    curve: Curve = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    figure: str
    ours: Entry
    peers: list[Entry]  # The strongest comes first.
    higher_is_better: bool = False

    @property
    def ratio(self) -> float | None:
        """Above 1, LMMM is ahead of the strongest peer."""
        if not self.peers:
            return None
        ours, theirs = self.ours.value, self.peers[0].value
        above, below = (ours, theirs) if self.higher_is_better else (theirs, ours)
        if above == below:
            return 1.0
        return above / below if below else math.inf


def number(value: float) -> str:
    if math.isinf(value):
        return "never"
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.3g}" if value >= 0.01 or value == 0 else f"{value:.1e}"
