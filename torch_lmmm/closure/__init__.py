"""From closures to products with their Jacobian.

Notation: F is the residual, J its Jacobian, u a vector over the parameters and v one over the
residual. `Graph` holds one closure at one point, and `Calls` the closures of one rank.
"""
