"""Lemma 3: the value of a policy by simulation."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._random import Stream, new_stream, uniform
from pilearn_gym._warnings import warn
from pilearn_gym.agents import sum_tree
from pilearn_gym.agents.arrays import Floats, Records, records
from pilearn_gym.agents.guarantees.playing import Chooser, Player
from pilearn_gym.agents.sampler import Sampler
from pilearn_gym.envs.description import without_time_limits
from pilearn_gym.exact.assumptions.theory import lemma_3_samples
from pilearn_gym.exact.solvers import as_policy
from pilearn_gym.oracles.oracle import Batch

FEWEST_EPISODES = 8
_BLOCKS = 32
_EPISODES_AT_ONCE = 4096
_NEGLIGIBLE_WEIGHT, _NOTICEABLE_WEIGHT = 1e-4, 1e-3


class Schedule(NamedTuple):
    """How long to simulate: `episodes` of at most `length` steps, or blocks of one long run.

    Under a discount below 1, `length` is a time.
    """

    episodes: int
    length: int

    @classmethod
    def for_precision(
        cls,
        epsilon: float,
        delta: float,
        rewards: tuple[float, float],
        gamma: float | None,
        t_mix: float,
    ) -> "Schedule":
        """Return a schedule whose mean is within ε of the value, with probability 1 − δ."""
        span = rewards[1] - rewards[0] or 1.0
        if gamma is None:
            steps = min(lemma_3_samples(t_mix, epsilon / span, delta), 1e30)
            return cls(_BLOCKS, math.ceil(steps / _BLOCKS))
        # A tenth of ε goes to the tail that is cut off, and the rest to Hoeffding's inequality.
        tail = 0.1 * epsilon * (1 - gamma) / (max(map(abs, rewards)) or 1)
        ratio = min(span / (1 - gamma) / (0.9 * epsilon), 1e15)
        return cls(max(2, math.ceil(ratio**2 * math.log(2 / delta) / 2)), _horizon(gamma, tail))

    @classmethod
    def for_budget(cls, samples: int, gamma: float | None) -> "Schedule":
        """Return a schedule that uses about this many samples."""
        if gamma is None:
            return cls(min(_BLOCKS, samples), max(1, samples // _BLOCKS))
        if gamma == 1:
            return cls(samples, max(1, samples // FEWEST_EPISODES))
        return cls(samples, _horizon(gamma, _NEGLIGIBLE_WEIGHT))

    @staticmethod
    def least(gamma: float | None) -> int:
        """Return the samples that a few discounted episodes take."""
        return FEWEST_EPISODES * _horizon(gamma if gamma and gamma < 1 else 0, _NEGLIGIBLE_WEIGHT)


class Rollout(NamedTuple):
    """Follows a fixed policy, and adds up the rewards and the time of each episode or block."""

    policy: sum_tree.Tree
    gamma: float
    restarts: bool  # False for the blocks of one long run
    length: int
    starts: NDArray[np.int64]
    totals: Floats  # a row for each
    stream: Stream
    run: Records

    def propose(self, batch: Batch, k: int) -> bool:
        """Ask for the policy's next step."""
        run = self.run[0]
        batch.states[k] = run.state
        batch.actions[k] = sum_tree.draw(self.policy[run.state], uniform(self.stream))
        return bool(run.episode < self.starts.size)

    def update(self, batch: Batch, k: int) -> None:
        """Take the step."""
        run = self.run[0]
        timed = batch.durations.size > 0
        time = batch.durations[k] if timed else 1.0
        self.totals[run.episode, 0] += run.weight * batch.rewards[k]
        self.totals[run.episode, 1] += time
        run.weight *= self.gamma**time if timed else self.gamma
        run.state, run.age = batch.next_states[k], run.age + (time if self.gamma < 1 else 1.0)
        if batch.terminated[k] or run.age >= self.length:
            run.episode, run.weight, run.age = run.episode + 1, 1.0, 0
            run.cut += not batch.terminated[k]
            if self.restarts and run.episode < self.starts.size:
                run.state = self.starts[run.episode]


def simulate(
    sampler: Sampler,
    policy: Floats | Chooser,
    gamma: float | None,
    schedule: Schedule,
    until: int,
    rng: np.random.Generator,
    by_steps: bool = False,
) -> Floats:
    """Return the return of each episode, or the reward rate of each block, that ends by `until`.

    Where a row of the policy is empty, the first allowed action is taken. `by_steps` follows an
    env's own `step` even where its state can be set.
    """
    oracle = sampler.oracle
    if oracle.generative and not (by_steps or oracle.mask_grows or oracle.states.grows):
        assert not isinstance(policy, Chooser)
        totals, cut = _sample(sampler, policy, gamma, schedule, until, rng)
    else:
        with without_time_limits(oracle.env):
            oracle.abandon()
            player = Player(oracle, policy, gamma, schedule.length, rng, gamma not in (None, 1))
            totals, cut = player.play(schedule.episodes, until), player.cut
        if player.lost > _NOTICEABLE_WEIGHT:
            warn(
                "The env truncates its episodes itself, and its state cannot be set, so the "
                "estimate is that of the truncated episodes."
            )
    if gamma == 1:
        warn_of_cuts(cut, schedule.length)
    return _rates(*totals.T) if gamma is None and totals.size else totals[:, 0]


def _rates(rewards: Floats, times: Floats) -> Floats:
    """Return values whose mean is Σr/Σt, and whose spread is that ratio's, by the delta method."""
    if not times.all():
        raise ValueError(
            "The policy follows a loop that takes no time, so it has no reward per unit of time. "
            "Give one of the loop's steps a duration above 0. If there is no such loop, raise "
            "total_timesteps."
        )
    gain = rewards.sum() / times.sum()
    return gain + (rewards - gain * times) / times.mean()


def warn_of_cuts(cut: int, length: int) -> None:
    """Say that some undiscounted episodes were stopped before their end, if any were."""
    if cut:
        warn(
            f"{cut:,} of the episodes had not ended after {length:,} steps, and count for what "
            "they had earned by then. If the policy does end them, raise total_timesteps."
        )


def _sample(
    sampler: Sampler,
    policy: Floats,
    gamma: float | None,
    schedule: Schedule,
    until: int,
    rng: np.random.Generator,
) -> tuple[Floats, int]:
    """Follow a policy on a generative model. Count the episodes that were cut, too."""
    oracle, mask = sampler.oracle, sampler.oracle.mask
    first = mask.argmax(axis=1)[:, None] == np.arange(mask.shape[1])
    policy = np.where(policy.any(axis=1, keepdims=True), policy, first)
    trees = sum_tree.build(as_policy(policy, mask | ~mask.any(axis=1, keepdims=True)))
    results: list[Floats] = [np.empty((0, 2))]
    left, cut = schedule.episodes, 0
    while left and oracle.spent < until:
        count = left if gamma is None else min(left, _EPISODES_AT_ONCE, _BLOCKS << len(results))
        starts, totals = oracle.draw_starts(count, rng), np.zeros((count, 2))
        run = records(1, state="i8", episode="i8", age="f8", cut="i8", weight="f8")
        run["state"], run["weight"] = starts[0], 1
        discount = (1.0, False) if gamma is None else (gamma, True)
        rollout = Rollout(trees, *discount, schedule.length, starts, totals, new_stream(rng), run)
        sampler.follow(rollout, until)
        results.append(totals[: run["episode"][0]])
        left, cut = left - count, cut + int(run["cut"][0])
    return np.concatenate(results), cut


def _horizon(gamma: float, weight: float) -> int:
    """The time after which the discount has fallen to `weight`."""
    return max(1, math.ceil(math.log(weight) / math.log(gamma))) if gamma else 1
