"""The parts of benchmark.py. `workloads` has the table that drives it."""
