"""Pictures of a policy, an agent and a comparison. They need the `plot` extra."""

from pilearn_gym.experiments.plots.canvas import PLOT_SUFFIXES
from pilearn_gym.experiments.plots.comparison import plot_comparison
from pilearn_gym.experiments.plots.policy import plot_agent, plot_policy

__all__ = ["PLOT_SUFFIXES", "plot_agent", "plot_comparison", "plot_policy"]
