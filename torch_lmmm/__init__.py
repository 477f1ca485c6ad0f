"""Least-squares training under hard constraints, by a Levenberg–Marquardt method."""

from .optimizer import LMMM
from .projections.balls import L1Ball, L2Ball
from .projections.box import Box, NonNegative
from .projections.joint import Joint
from .records import Result, StepRecord
from .solvers.custom import Subproblem

__all__ = [
    "LMMM",
    "Box",
    "Joint",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "Result",
    "StepRecord",
    "Subproblem",
]
