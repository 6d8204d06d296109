"""The linear systems of Markov chains: solved exactly, or loosely and fast."""

from pilearn_gym.exact.linear.elimination import Vector
from pilearn_gym.exact.linear.krylov import LooseSystem
from pilearn_gym.exact.linear.leaky import ConvergenceError, LeakySystem

__all__ = ["ConvergenceError", "LeakySystem", "LooseSystem", "Vector"]
