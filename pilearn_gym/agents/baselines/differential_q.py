"""Differential Q-learning (Wan, Naik and Sutton, 2021). With a discount it is plain Q-learning."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import kernel
from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.arrays import Records, records
from pilearn_gym.agents.baselines.greedy import greedy_actions
from pilearn_gym.agents.learner import Batch, Floats, Learner, Problem
from pilearn_gym.agents.run import Method

STEP_SCALE, STEP_POWER = 10.0, 0.9  # α = (STEP_SCALE / (n + STEP_SCALE))^STEP_POWER
GAIN_STEP = 1.0  # η, times the number of pairs


class DifferentialQLearner(Learner):
    """Sweeps over the pairs where states can be set, and otherwise follows trajectories."""

    kind = "differential-q"
    saves = "q", "max_q", "updates", "run"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.q, self.updates = np.zeros((2, *problem.mask.shape))
        self.max_q, self.run = np.zeros(len(self.q)), records(1, gain="f8", tried="i8")

    def update(self, batch: Batch) -> None:
        """Take one step for each transition. Each depends on the last, hence a kernel."""
        objective = self.problem.discount, self.problem.gamma is None
        _update(self.q, self.max_q, self.updates, self.run, *objective, batch)

    def q_values(self) -> Floats:
        """Return Q."""
        return np.where(self.updates > 0, self.q, -np.inf)

    def best_actions(self) -> NDArray[Any]:
        """Return the greedy actions."""
        return greedy_actions(self.q_values(), self.problem, self.model.counts)


@kernel
def _update(
    q: Floats, h: Floats, n: Floats, scalars: Records, gamma: float, average: bool, batch: Batch
) -> None:
    """δ = r − g + γ·max Q(j) − Q(i, a); Q += αδ; g += ηαδ."""
    run, total = scalars[0], gamma == 1 and not average
    for k in range(batch.states.size):
        i, a, reward = batch.states[k], batch.actions[k], batch.rewards[k]
        if average and run.tried == 0:
            run.gain = reward
        run.tried += n[i, a] == 0
        ahead = 0.0 if batch.terminated[k] else gamma * h[batch.next_states[k]]
        if total and batch.next_states[k] == i and reward == 0 and q[i, a] == 0:
            ahead = 0.0  # waiting in place for nothing must not hold on to an overestimate of h
        alpha = (STEP_SCALE / (n[i, a] + STEP_SCALE)) ** STEP_POWER
        change = alpha * (reward - run.gain + ahead - q[i, a])
        q[i, a] += change
        n[i, a] += 1
        if average:
            run.gain += GAIN_STEP * change / run.tried
        best = q[i, a]
        for b in range(q.shape[1]):
            best = max(best, q[i, b] if n[i, b] else best)
        h[i] = best


class DifferentialQAgent(Agent):
    """A baseline: Differential Q-learning, with steps that shrink as a pair is visited."""

    _method = Method(DifferentialQLearner)
