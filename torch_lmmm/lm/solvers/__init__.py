"""Solvers for the subproblem: minimise m(u) = g·u + ½‖Ju‖² + ½λ‖u‖² over feasible steps u.

Notation: g = JᵀF, H = JᵀJ, λ is the damping, r = ∇m(u), and −m(u) is the predicted reduction.
Everything is in the scaled variables of `QuadraticModel`.
"""
