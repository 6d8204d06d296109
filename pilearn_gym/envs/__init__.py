"""What users build envs with, and the built-in problems."""

from pilearn_gym.envs import problems
from pilearn_gym.envs.events import EventEnv
from pilearn_gym.envs.problems import *  # noqa: F403
from pilearn_gym.envs.simulator import SimulatorEnv
from pilearn_gym.envs.tabular import TabularEnv
from pilearn_gym.envs.wrappers import ContinuingWrapper, DurationWrapper, GenerativeWrapper

__all__ = [
    "ContinuingWrapper",
    "DurationWrapper",
    "EventEnv",
    "GenerativeWrapper",
    "SimulatorEnv",
    "TabularEnv",
]
__all__ += problems.__all__
