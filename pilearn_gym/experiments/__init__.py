"""Comparisons, the Stable-Baselines3 adapter, and plots."""
