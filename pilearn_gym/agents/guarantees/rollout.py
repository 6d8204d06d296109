"""Lemma 3: the value of a policy by simulation."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._random import Stream, new_stream, uniform
from pilearn_gym.agents.budget import DEFAULT_DELTA, Request, check_reward_range, refuse_endless
from pilearn_gym.agents.learner import Floats, Records, propose_batch, records, update_batch
from pilearn_gym.agents.paper.learner import known_rewards
from pilearn_gym.agents.sampling import sum_tree
from pilearn_gym.agents.sampling.sampler import Sampler, Terminated
from pilearn_gym.envs.wrappers import without_time_limits
from pilearn_gym.exact.assumptions.theory import lemma_3_samples
from pilearn_gym.exact.solvers import as_policy
from pilearn_gym.mdp.objective import resolve_gamma
from pilearn_gym.oracles.access import as_env, open_oracle
from pilearn_gym.oracles.oracle import Batch
from pilearn_gym.oracles.stepping import EnvOracle

_DEFAULT_SAMPLES = {True: 10**7, False: 10**5}  # by whether the oracle is compiled
_BLOCKS = 32
_EPISODES_AT_ONCE = 4096
_NEGLIGIBLE_WEIGHT, _NOTICEABLE_WEIGHT = 1e-4, 1e-3
_FEWEST_EPISODES = 8


@dataclass(frozen=True)
class Estimate:
    """A simulated value, an interval around it, the samples it took, and the discount used."""

    value: float
    lower: float
    upper: float
    samples: int
    gamma: float | None


class Schedule(NamedTuple):
    """How long to simulate: `episodes` of at most `length` steps, or blocks of one long run."""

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
        return cls(samples, _horizon(gamma, _NEGLIGIBLE_WEIGHT))


class Rollout(NamedTuple):
    """Follows a fixed policy, and adds up the rewards of each episode or block."""

    policy: sum_tree.Tree
    gamma: float
    length: int
    starts: NDArray[np.int64]
    totals: Floats
    stream: Stream
    run: Records

    def propose(self, batch: Batch, count: int) -> int:
        """Ask for the policy's next step."""
        run = self.run[0]
        batch.states[0] = run.state
        batch.actions[0] = sum_tree.draw(self.policy[run.state], uniform(self.stream))
        return int(run.episode < self.totals.size)

    def update(self, batch: Batch, count: int) -> None:
        """Take the step."""
        run = self.run[0]
        if count == 0:
            return
        self.totals[run.episode] += run.weight * batch.rewards[0]
        run.state, run.weight, run.age = batch.next_states[0], run.weight * self.gamma, run.age + 1
        if batch.terminated[0] or run.age == self.length:
            run.episode, run.weight, run.age = run.episode + 1, 1.0, 0
            if self.gamma < 1 and run.episode < self.totals.size:
                run.state = self.starts[run.episode]


def simulate(
    sampler: Sampler,
    policy: Floats,
    gamma: float | None,
    schedule: Schedule,
    until: int,
    rng: np.random.Generator,
) -> Floats:
    """Return the return of each episode, or the mean reward of each block, finished in time."""
    oracle, trees = sampler.oracle, sum_tree.build(policy)
    results: list[Floats] = [np.empty(0)]
    left = schedule.episodes
    while left and oracle.spent < until:
        count = left if gamma is None else min(left, _EPISODES_AT_ONCE, _BLOCKS << len(results))
        direct = not isinstance(oracle, EnvOracle) or (oracle.generative and not oracle.mask_grows)
        starts = oracle.draw_starts(count, rng) if direct else np.zeros(count, np.int64)
        run = records(1, state="i8", episode="i8", age="i8", weight="f8")
        run["state"], run["weight"] = starts[0], 1
        discount = 1.0 if gamma is None else gamma
        rollout = Rollout(
            trees, discount, schedule.length, starts, np.zeros(count), new_stream(rng), run
        )
        if direct:
            sampler.finish(rollout, until)
        else:
            assert isinstance(oracle, EnvOracle)
            with without_time_limits(oracle.env):
                _play(oracle, rollout, until)
        results.append(rollout.totals[: run["episode"][0]])
        left -= count
    return np.concatenate(results) / (schedule.length if gamma is None else 1)


def estimate_value(
    env: Any,
    policy: Any,
    total_timesteps: int | None = None,
    *,
    gamma: float | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    t_mix: float | None = None,
    reward_range: tuple[float, float] | None = None,
    seed: int | None = None,
) -> Estimate:
    """Estimate a policy's gain or discounted return by following it. This needs no table.

    Args:
        env: as for `learn`.
        policy: (S,) actions or (S, A) probabilities, such as `agent.policy`.
        total_timesteps: the samples to use. The interval is then Student's, at level 1 − delta,
            over episodes or over 32 blocks of one long run.
        gamma: as for `solve`.
        epsilon: run as long as Lemma 3 asks, and return the interval ±epsilon. This needs the
            reward range and, for average reward, `t_mix`.
        delta: 0.05 by default.
    """
    request = Request.of(total_timesteps, epsilon, None)
    delta = Request.of(None, 1, delta).delta or DEFAULT_DELTA
    if request.samples and request.epsilon:
        raise ValueError("Give total_timesteps or epsilon, not both.")
    rng = np.random.default_rng(seed)
    oracle = open_oracle(as_env(env), rng, new_stream(rng), request.samples)
    if limits := check_reward_range(reward_range):
        oracle.limit_rewards(*limits)
    checked = as_policy(policy, oracle.mask | ~oracle.mask.any(axis=1, keepdims=True))
    probabilities = (
        checked if checked.ndim == 2 else checked[:, None] == np.arange(oracle.actions.size)
    )

    while True:
        discount = resolve_gamma(gamma, bool(oracle.terminates))
        if discount is None:
            oracle.watch_for_termination()
        if request.epsilon is None:
            least = _FEWEST_EPISODES * _horizon(discount or 0, _NEGLIGIBLE_WEIGHT)
            until = request.samples or max(_DEFAULT_SAMPLES[oracle.fast], least)
            schedule = Schedule.for_budget(until - oracle.spent, discount)
        elif discount is None and not (t_mix and 1 <= t_mix < math.inf):
            raise ValueError("Lemma 3 needs a finite t_mix of 1 or more. See diagnose(mdp).")
        else:
            rewards = known_rewards(oracle, discount is not None and oracle.terminates is not False)
            schedule = Schedule.for_precision(request.epsilon, delta, rewards, discount, t_mix or 1)
            refuse_endless(math.prod(schedule), oracle, "Lemma 3")
            until = oracle.spent + math.prod(schedule)
        try:
            values = simulate(Sampler(oracle), probabilities, discount, schedule, until, rng)
            break
        except Terminated:
            continue
    if values.size < 2:
        raise ValueError(f"{until:,} samples are too few for two episodes. Raise total_timesteps.")
    mean = float(values.mean())
    radius = request.epsilon or student_radius(values, delta)
    return Estimate(mean, mean - radius, mean + radius, oracle.spent, discount)


def student_radius(values: Floats, delta: float) -> float:
    """Return half the width of Student's interval for the mean, at level 1 − δ."""
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(values.size - 1, 1 - delta / 2) * values.std(ddof=1) / values.size**0.5)


def _horizon(gamma: float, weight: float) -> int:
    """The steps after which the discount has fallen to `weight`."""
    return max(1, math.ceil(math.log(weight) / math.log(gamma))) if gamma else 1


def _play(oracle: EnvOracle, rollout: Rollout, until: int) -> None:
    """Follow an env whose state cannot be set."""
    batch, run, watching = Batch.empty(1), rollout.run[0], oracle.watching
    oracle.restart()
    while oracle.spent < until:
        run["state"], episode = oracle.state, run["episode"]
        if not propose_batch(rollout, batch, 1):
            return
        action = int(batch.actions[0])
        if not oracle.mask[oracle.state, action]:
            state = oracle.states.decode(oracle.state)
            raise ValueError(f"The policy takes barred action {action} in state {state}.")
        batch.next_states[0], batch.rewards[0], terminated = oracle.step(action)
        if oracle.watching != watching:
            raise Terminated
        if oracle.truncated and not terminated and run["weight"] > _NOTICEABLE_WEIGHT:
            warnings.warn(
                "The env truncates its episodes itself, and its state cannot be set, so the "
                "estimate is that of the truncated episodes.",
                stacklevel=4,
            )
        batch.terminated[0] = rollout.gamma < 1 and (terminated or oracle.truncated)
        update_batch(rollout, batch, 1)
        if rollout.gamma < 1 and run["episode"] > episode and not batch.terminated[0]:
            oracle.restart()
