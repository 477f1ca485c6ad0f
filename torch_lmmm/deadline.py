"""The moments at which a step can be given up or paused."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass


class OutOfTime(Exception):
    """Ends a step, which is then rolled back like any that fails."""


@dataclass(frozen=True)
class Deadline:
    end: float = math.inf  # By `time.perf_counter`.
    pause: Callable[[], object] = lambda: None

    @staticmethod
    def after(seconds: float) -> "Deadline":
        return Deadline(time.perf_counter() + seconds)

    def check(self) -> None:
        self.pause()
        if time.perf_counter() > self.end:
            raise OutOfTime
