"""The quadratic model of the loss at a point. Solvers use only what is imported here."""

from ..autodiff.basis import Basis
from ..autodiff.blocks import Trial
from ..autodiff.layers import Form, Layer
from ..autodiff.structure import Structure
from ..projections.feasible import FeasibleSet
from ..projections.polytope import Face, Polytope, along, tangents
from ..projections.quadratic_program import Program
from . import admm
from .dense import MAX_DENSE_SIDE, check_dense_size
from .kronecker import Factors, factors_of
from .linearization import Curvature, Need
from .polytope_steps import PolytopeSteps
from .quadratic import QuadraticModel, Step
