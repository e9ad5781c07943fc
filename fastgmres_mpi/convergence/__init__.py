"""Decides whether x is good enough. `check.ConvergenceCheck` is the one place that does."""
