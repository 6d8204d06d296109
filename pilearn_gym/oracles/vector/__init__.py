"""Following the trajectories of a vector env."""
