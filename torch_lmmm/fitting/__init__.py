"""What follows from a fit, beyond its parameters."""
