"""Counting transitions, and solving the counted model."""
