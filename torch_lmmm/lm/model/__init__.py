"""The quadratic model of the loss at a point. Solvers use only what is imported here."""

from ...closure.layers import Form, Layer
from ...jacobian.basis import Basis
from ...jacobian.uses import Structure
from ...projections.feasible import FeasibleSet
from ...projections.polytope import Face, Polytope, along, tangents
from ...projections.quadratic_program import Program
from .blocks import Trial
from .dense import MAX_DENSE_SIDE, Hinges, ScaledJacobian, check_dense_size
from .layer_factors import Factors, factors_of
from .linearization import Curvature, Need
from .quadratic import QuadraticModel, Step
from .steps import PolytopeSteps
