"""Exact answers for a model: `solve`, `evaluate` and `diagnose`."""
