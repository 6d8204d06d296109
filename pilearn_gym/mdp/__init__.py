"""The tabular model, its constructors and checks, and the objective."""
