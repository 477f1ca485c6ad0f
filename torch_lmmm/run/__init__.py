"""What users see of a run: its limits and callbacks, rollback, and agreement among ranks."""
