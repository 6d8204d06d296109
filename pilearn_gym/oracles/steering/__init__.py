"""Choosing the random numbers that a table, a simulator or an env is given."""
