"""What one invocation of the benchmark is asked to do."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

TUNING_SEED = 0
FIRST_SEED = 100  # LMMM's defaults were tuned on seeds below 10.
SMOKE_SECONDS = 0.02
SETTINGS = Path(__file__).parents[1] / "peer_settings.json"

Clock = Callable[[], float]


@dataclass(frozen=True)
class Plan:
    mode: Literal["full", "quick", "smoke", "tune"] = "full"
    with_peers: bool = True
    settings: Path = SETTINGS
    nist: Path | None = None
    fashion: Path | None = None
    tuning_seconds: float | None = None  # In place of each workload's own.
    with_residual: bool = False  # Whether LMMM's loops pass one, in place of calling `backward`.

    @property
    def is_smoke(self) -> bool:
        return self.mode == "smoke"

    @property
    def clock(self) -> Clock:
        """Tuning counts CPU time, so that other work on the machine cannot sway its choices."""
        return time.process_time if self.mode == "tune" else time.perf_counter

    def limit(self, seconds: float) -> float:
        return SMOKE_SECONDS if self.is_smoke else seconds
