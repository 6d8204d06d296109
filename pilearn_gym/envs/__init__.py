"""Gymnasium envs, the built-in problems, and every way of reaching a state."""
