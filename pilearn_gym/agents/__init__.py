"""π learning, and the baselines that share its interface."""

from pilearn_gym.agents.baselines.differential_q import DifferentialQAgent
from pilearn_gym.agents.baselines.model_based.agent import ModelBasedAgent
from pilearn_gym.agents.baselines.phased_q import PhasedQAgent
from pilearn_gym.agents.baselines.randomized_vi import RandomizedVIAgent
from pilearn_gym.agents.pi_learning import PiLearningAgent

__all__ = [
    "DifferentialQAgent",
    "ModelBasedAgent",
    "PhasedQAgent",
    "PiLearningAgent",
    "RandomizedVIAgent",
]
