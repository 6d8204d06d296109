"""Differential Q-learning (Wan, Naik and Sutton). With a discount it is plain Q-learning."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.baselines.greedy import greedy_actions
from pilearn_gym.agents.baselines.rounds import restored_round, saved_round
from pilearn_gym.agents.learner import Floats, Problem, Records, records
from pilearn_gym.agents.method import Anytime
from pilearn_gym.agents.records import Arrays, resized
from pilearn_gym.agents.sampling.plan import Plan, move_on, next_questions
from pilearn_gym.agents.sketch.witness import WitnessedLearner
from pilearn_gym.oracles.oracle import Batch

STEP_SCALE, STEP_POWER = 10.0, 0.9  # α = (STEP_SCALE / (n + STEP_SCALE))^STEP_POWER
GAIN_STEP = 1.0  # η, times the number of pairs

_SAVED = "q", "h", "visits", "run"


class DifferentialQState(NamedTuple):
    """Q, its maximum in each state, the visits and the gain."""

    gamma: float
    average: bool
    q: Floats
    h: Floats
    visits: Floats
    plan: Plan
    run: Records

    def propose(self, batch: Batch, count: int) -> int:
        """Sweep over the pairs."""
        return next_questions(self.plan, batch, count)

    def update(self, batch: Batch, count: int) -> None:
        """δ = r − g + γ·max Q(j) − Q(i, a); Q += αδ; g += ηαδ."""
        run, total = self.run[0], self.gamma == 1 and not self.average
        for k in range(count):
            i, a, reward = batch.states[k], batch.actions[k], batch.rewards[k]
            if self.average and run.tried == 0:
                run.gain = reward
            run.tried += self.visits[i, a] == 0
            ahead = 0.0 if batch.terminated[k] else self.gamma * self.h[batch.next_states[k]]
            if total and batch.next_states[k] == i and reward == 0 and self.q[i, a] == 0:
                ahead = 0.0  # waiting in place for nothing must not hold on to an overestimate of h
            alpha = (STEP_SCALE / (self.visits[i, a] + STEP_SCALE)) ** STEP_POWER
            change = alpha * (reward - run.gain + ahead - self.q[i, a])
            self.q[i, a] += change
            self.visits[i, a] += 1
            if self.average:
                run.gain += GAIN_STEP * change / run.tried
            best = self.q[i, a]
            for b in range(self.q.shape[1]):
                best = max(best, self.q[i, b] if self.visits[i, b] else best)
            self.h[i] = best
        move_on(self.plan, batch, count)


class DifferentialQLearner(WitnessedLearner):
    """Sweeps where states can be set, and otherwise follows trajectories."""

    kind = "differential-q"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        shape = problem.mask.shape
        run = records(1, gain="f8", tried="i8")
        arrays = np.zeros(shape), np.zeros(shape[0]), np.zeros(shape)
        self.rule = DifferentialQState(
            problem.discount, problem.gamma is None, *arrays, Plan.of(problem.mask), run
        )

    def replan(self) -> None:
        """Plan more sweeps, over all pairs that are known by now."""
        self.renew_sketch()
        sweeps = int(self.rule.visits.max()) + 1
        self.rule = self.rule._replace(plan=Plan.of(self.problem.mask, sweeps))

    def saved(self) -> Arrays:
        """Return what `restore` needs."""
        return saved_round(self.rule, _SAVED)

    def restore(self, saved: Arrays) -> None:
        """Take back what was saved."""
        self.rule = restored_round(self.rule, _SAVED, saved)

    def resize(self, mask: NDArray[np.bool_]) -> None:
        """Take on a mask with another number of rows."""
        super().resize(mask)
        arrays = {k: resized(getattr(self.rule, k), len(mask)) for k in ("q", "h", "visits")}
        self.rule = self.rule._replace(**arrays)

    def q_values(self) -> Floats:
        """Return Q."""
        return np.where(self.rule.visits > 0, self.rule.q, -np.inf)

    def best_actions(self) -> NDArray[Any]:
        """Return the greedy actions."""
        return greedy_actions(self.q_values(), self.problem, self.sketch.slots)

    def h(self) -> Floats:
        """Return max Q."""
        return self.rule.h.copy()


class DifferentialQAgent(Agent):
    """A baseline: Differential Q-learning, with steps that shrink as a pair is visited."""

    _method = Anytime(DifferentialQLearner)
