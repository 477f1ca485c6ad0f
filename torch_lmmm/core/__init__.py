"""Plain functions and data, which know nothing of steps."""
