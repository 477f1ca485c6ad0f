"""The step for a product of two factors."""
