"""Convex sets, and the feasible set that the parameter groups make of them."""
