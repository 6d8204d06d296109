"""Primal-Dual π Learning for tabular Markov decision processes."""
