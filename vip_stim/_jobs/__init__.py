"""The public functions and their results: check, call the stages, return."""
