"""Many small fits at once, and what follows from a fit: its covariance and its gradient."""
