"""The stochastic step: a function of the gradient, the sets and its own state. Start at `step`."""
