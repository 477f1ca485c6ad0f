"""Least-squares training under hard constraints, by a Levenberg–Marquardt method."""

from . import losses
from .core.statuses import Status
from .fits import least_squares
from .lm.model.quadratic import Subproblem
from .optimizer import LMMM
from .outputs import at_least, at_most, equal_to
from .projections.affine import Affine, Halfspace, Polyhedron
from .projections.balls import L1Ball, L2Ball, Simplex
from .projections.box import Box, NonNegative
from .projections.intersection import Intersection
from .projections.joint import Joint
from .projections.manifolds import Orthogonal, Sphere
from .projections.matrices import PSD, NuclearBall, SpectralBall
from .projections.monotone import Monotone
from .projections.sparsity import GroupLasso
from .records import Fit, Result, StepRecord

__version__ = "0.1.0"
__all__ = [
    "LMMM",
    "PSD",
    "Affine",
    "Box",
    "Fit",
    "GroupLasso",
    "Halfspace",
    "Intersection",
    "Joint",
    "L1Ball",
    "L2Ball",
    "Monotone",
    "NonNegative",
    "NuclearBall",
    "Orthogonal",
    "Polyhedron",
    "Result",
    "Simplex",
    "SpectralBall",
    "Sphere",
    "Status",
    "StepRecord",
    "Subproblem",
    "at_least",
    "at_most",
    "equal_to",
    "least_squares",
    "losses",
]
