"""π learning, and the baselines that share its interface."""

from pilearn_gym.agents.differential_q import DifferentialQAgent
from pilearn_gym.agents.model_based import ModelBasedAgent
from pilearn_gym.agents.phased_q import PhasedQAgent
from pilearn_gym.agents.pi_learning import PiLearningAgent
from pilearn_gym.agents.randomized_vi import RandomizedVIAgent

__all__ = [
    "DifferentialQAgent",
    "ModelBasedAgent",
    "PhasedQAgent",
    "PiLearningAgent",
    "RandomizedVIAgent",
]
