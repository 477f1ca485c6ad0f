"""The moments at which a step can be given up or paused."""

import math
import time
import traceback
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass

# A step may run past `max_time` by the larger of these. Giving it up loses all its work.
GRACE_SHARE = 0.05
GRACE_SECONDS = 0.5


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
        self.check_time()

    def check_time(self) -> None:
        """For a moment at which a signal's handler must not run."""
        if time.perf_counter() > self.end:
            raise OutOfTime


def is_from_check(error: BaseException) -> bool:
    """Whether the deadline, or a signal handler in one of its pauses, raised this."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code is Deadline.check.__code__ for frame, _ in frames)


# Set while a step projects. A set takes only a tensor, and may be called by the user's function.
FOR_PROJECTIONS = ContextVar("FOR_PROJECTIONS", default=Deadline())  # noqa: B039 (it is frozen)


def check_projection_time() -> None:
    FOR_PROJECTIONS.get().check()
