"""Primal-Dual π Learning for tabular Markov decision processes, as a Gymnasium agent.

Importing the package registers the `pilearn/…` envs.
"""

from pilearn_gym.agents import PiLearningAgent
from pilearn_gym.agents.guarantees.estimate import estimate_value
from pilearn_gym.agents.guarantees.report import UnsettledWarning
from pilearn_gym.envs.events import EventEnv
from pilearn_gym.envs.registry import register_problems as _register_problems
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.envs.tabular import TabularEnv
from pilearn_gym.envs.wrappers import ContinuingWrapper, DurationWrapper, GenerativeWrapper
from pilearn_gym.exact.assumptions.diagnostics import diagnose
from pilearn_gym.exact.linear import ConvergenceError
from pilearn_gym.exact.solvers import evaluate, solve
from pilearn_gym.experiments.comparing import compare
from pilearn_gym.experiments.curve import LearningCurve
from pilearn_gym.experiments.plots import plot_agent, plot_policy
from pilearn_gym.mdp.model import TabularMDP

__all__ = [
    "ContinuingWrapper",
    "ConvergenceError",
    "DurationWrapper",
    "EventEnv",
    "GenerativeWrapper",
    "LearningCurve",
    "PiLearningAgent",
    "SimulatorEnv",
    "TabularEnv",
    "TabularMDP",
    "UnsettledWarning",
    "compare",
    "diagnose",
    "estimate_value",
    "evaluate",
    "plot_agent",
    "plot_policy",
    "solve",
]
__version__ = "0.3.0"

_register_problems()
