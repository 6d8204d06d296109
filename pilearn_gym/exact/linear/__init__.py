"""The linear systems of Markov chains: solved exactly, or loosely and fast."""

from pilearn_gym.exact.linear.elimination import Vector
from pilearn_gym.exact.linear.krylov import LooseSystem
from pilearn_gym.exact.linear.substochastic import ConvergenceError, SubstochasticSystem

__all__ = ["ConvergenceError", "LooseSystem", "SubstochasticSystem", "Vector"]
