"""Chooses a kind of step, takes it, and commits or undoes it. Start at `stepper`."""
