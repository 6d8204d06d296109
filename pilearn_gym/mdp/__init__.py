"""The model, its files, exact solvers and diagnostics."""
