"""π learning, and the baselines that share its interface."""

from collections.abc import Callable
from functools import partial

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.baselines.differential_q import DifferentialQAgent
from pilearn_gym.agents.baselines.model_based import ModelBasedAgent
from pilearn_gym.agents.baselines.phased_q import PhasedQAgent
from pilearn_gym.agents.baselines.randomized_vi import RandomizedVIAgent
from pilearn_gym.agents.pi_learning import PiLearningAgent

# The agents by their names in `compare` and on the command line.
NAMED: dict[str, Callable[..., Agent]] = {
    "pi": PiLearningAgent,
    "pi-model-free": partial(PiLearningAgent, variant="model-free"),
    "pi-paper": partial(PiLearningAgent, variant="paper"),
    "model-based": ModelBasedAgent,
    "model-based-uniform": partial(ModelBasedAgent, sampling="uniform"),
    "phased-q": PhasedQAgent,
    "randomized-vi": RandomizedVIAgent,
    "differential-q": DifferentialQAgent,
}

__all__ = [make.__name__ for make in NAMED.values() if isinstance(make, type)]
