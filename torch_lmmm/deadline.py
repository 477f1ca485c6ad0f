"""The moment at which a step that is still running is given up."""

import math
import time


class OutOfTime(Exception):
    """Ends a step, which is then rolled back like any that fails."""


class Deadline:
    def __init__(self, seconds: float = math.inf) -> None:
        self._end = time.perf_counter() + seconds

    def check(self) -> None:
        if time.perf_counter() > self._end:
            raise OutOfTime
