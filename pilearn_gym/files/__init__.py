"""Reading and writing tables, `.npz` models and the agent archive."""
