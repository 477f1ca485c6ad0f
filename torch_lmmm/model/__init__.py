"""The quadratic model of the loss at a point. Solvers use only what is imported here."""

from ..autodiff.layers import Layer
from .dense import MAX_DENSE_ENTRIES, check_dense_size
from .kronecker import Factors, factors_of
from .linearization import Need
from .quadratic import QuadraticModel, Step
