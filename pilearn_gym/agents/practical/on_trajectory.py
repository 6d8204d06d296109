"""The practical variant, for envs that can only be followed along their trajectories.

There are no rounds here, so h is learned pair by pair with a fast step, while the actions are
ranked by a slow mean of r + γhⱼ − hᵢ. No theorem of the paper covers it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.learner import (
    Floats,
    Learner,
    Problem,
    Records,
    best_tried,
    normalised,
    records,
)
from pilearn_gym.oracles.oracle import Batch

MEAN_SPEED = 3.0  # the n-th sample weighs n^(MEAN_SPEED − 1) in D
FAST_POWER = 0.6
SHARPNESS = 0.5
GAIN_STEP = 0.5
FIRST_HORIZON = 20.0


class TrajectoryState(NamedTuple):
    """The arrays of the practical variant along trajectories."""

    gamma: float
    pairs: Records
    scores: Floats  # log π, up to a constant
    h: Floats
    visits: Floats
    run: Records

    def update(self, batch: Batch, count: int) -> None:
        """Take each step of the trajectory in turn."""
        run = self.run[0]
        for k in range(count):
            i, reward = batch.states[k], batch.rewards[k]
            row, pair = self.pairs[i], self.pairs[i, batch.actions[k]]
            gamma = self.gamma
            if gamma == 1:
                # A vanishing discount keeps h bounded where the gain differs between states.
                gamma -= 1 / (FIRST_HORIZON + run.steps / max(run.tried, 1))
                run.gain = run.gain if run.steps else reward
            run.steps += 1
            run.tried += pair.count == 0
            run.met += self.visits[i] == 0
            self.visits[i] += 1

            ahead = 0.0 if batch.terminated[k] else gamma * self.h[batch.next_states[k]]
            target = reward - run.gain + ahead
            rate = MEAN_SPEED / (pair.count + MEAN_SPEED)
            error = reward + ahead - self.h[i] - pair.advantage
            pair.variance += rate * (error * error - pair.variance) * (pair.count > 0)
            pair.advantage += rate * error
            pair.q += rate**FAST_POWER * (target - pair.q)
            pair.count += 1

            best = pair
            for rival in row:
                if rival.count > 0 and rival.advantage > best.advantage:
                    best = rival
            if self.gamma == 1:
                run.gain += GAIN_STEP * (best.q - self.h[i]) / run.met
            self.h[i] = best.q
            for a, rival in enumerate(row):
                noise = (rival.variance + best.variance) / (rival.count + 1) + 1e-290
                lag = (best.advantage - rival.advantage) / math.sqrt(noise) if rival.count else 0
                self.scores[i, a] = -SHARPNESS * lag


class TrajectoryLearner(Learner):
    """The default learner where states cannot be set."""

    kind, state_type = "trajectory", TrajectoryState

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        shape = problem.mask.shape
        self.state = TrajectoryState(
            gamma=problem.discount,
            pairs=records(shape, advantage="f8", count="f8", variance="f8", q="f8"),
            scores=np.zeros(shape),
            h=np.zeros(shape[0]),
            visits=np.zeros(shape[0]),
            run=records(1, steps="i8", tried="i8", met="i8", gain="f8"),
        )

    def before_step(self) -> tuple[Floats, float]:
        """Return log π."""
        return self.state.scores, 1.0

    def with_discount(self, gamma: float) -> Learner:
        """Turn the bias into discounted values."""
        h, pairs, gain = self.estimates()
        self.problem.gamma = gamma
        pairs["advantage"] -= gain
        successor = TrajectoryLearner(self.problem)
        successor.take_over(h + gain / (1 - gamma) * pairs["count"].any(axis=1), pairs, 0.0)
        return successor

    def estimates(self) -> tuple[Floats, Records, float]:
        """Return h, the (S, A) statistics and the gain, for a learner that takes over."""
        return self.state.h.copy(), self.state.pairs, float(self.state.run["gain"][0])

    def take_over(self, h: Floats, pairs: Records, gain: float) -> None:
        """Start from another learner's estimates."""
        state, tried = self.state, pairs["count"] > 0
        for name in ("advantage", "count", "variance"):
            state.pairs[name] = pairs[name]
        state.h[:], state.visits[:] = h, pairs["count"].sum(axis=1)
        state.pairs["q"] = h[:, None] + pairs["advantage"] - gain
        state.run[0] = pairs["count"].sum(), tried.sum(), tried.any(axis=1).sum(), gain

    def best_actions(self) -> NDArray[Any]:
        """Return the action with the largest D."""
        pairs = self.state.pairs
        return best_tried(pairs["advantage"], pairs["count"] > 0, self.problem.mask)

    def h(self) -> Floats:
        """Return the estimated bias, or discounted values."""
        h = self.state.h
        return h - self.xi() @ h if self.problem.gamma is None else h.copy()

    def xi(self) -> Floats:
        """Return the share of the steps that each state has had."""
        return normalised(self.state.visits)

    def pi(self) -> Floats:
        """Return the exponential weights that are followed when not exploring."""
        return normalised(np.exp(self.state.scores) * self.problem.mask)
