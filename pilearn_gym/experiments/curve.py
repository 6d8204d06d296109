"""Recording how an agent improves on a known model."""

from typing import Any

from pilearn_gym.exact.solvers import GapScale, evaluate
from pilearn_gym.mdp.checks import require_count
from pilearn_gym.mdp.model import TabularMDP, require_model


class LearningCurve:
    """A callback that scores the agent exactly, every so many samples and at the end.

    Attributes:
        samples: when each score was taken.
        values: the policy's gain or discounted return.
        gaps: the same on a scale where 0 is optimal and 1 is acting at random.
        duality_gaps: Theorem 1's quantity, as `agent.duality_gap` gives it.
    """

    def __init__(self, mdp: TabularMDP, every: int) -> None:
        require_model(mdp)
        require_count(every=every)
        self.mdp, self.every = mdp, int(every)
        self.samples: list[int] = []
        self.values: list[float] = []
        self.gaps: list[float] = []
        self.duality_gaps: list[float] = []
        self._scales: dict[float | None, GapScale] = {}

    def __call__(self, agent: Any) -> None:
        """Score the agent now."""
        if agent.gamma not in self._scales:
            self._scales[agent.gamma] = GapScale(self.mdp, agent.gamma)
        value = evaluate(self.mdp, agent.policy, self._scales[agent.gamma].gamma).value
        self.duality_gaps.append(agent.duality_gap(self.mdp))
        self.samples.append(agent.num_timesteps)
        self.values.append(value)
        self.gaps.append(self._scales[agent.gamma].gap(value))
