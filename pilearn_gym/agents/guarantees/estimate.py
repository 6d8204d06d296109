"""`estimate_value`: what an agent or a policy earns, found by following it."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.arrays import bars_actions
from pilearn_gym.agents.budget import (
    DEFAULT_DELTA,
    Request,
    check_reward_range,
    known_rewards,
    refuse_endless,
)
from pilearn_gym.agents.guarantees.playing import Chooser, Following, Player
from pilearn_gym.agents.guarantees.rollout import FEWEST_EPISODES, Schedule, simulate, warn_of_cuts
from pilearn_gym.agents.learner import Floats
from pilearn_gym.agents.output import Output
from pilearn_gym.agents.prediction import Predictor
from pilearn_gym.agents.sampler import Sampler
from pilearn_gym.envs.description import is_vector
from pilearn_gym.envs.events import EventEnv
from pilearn_gym.envs.function import FunctionEnv
from pilearn_gym.envs.spaces import Codec, codecs_of
from pilearn_gym.envs.tabular import TabularEnv
from pilearn_gym.exact.solvers import as_policy
from pilearn_gym.mdp.objective import check_gamma, describe_objective, resolve_gamma
from pilearn_gym.mdp.policies import as_policies, known_as_indices, read_policy
from pilearn_gym.oracles.access import as_env, open_oracle, open_trajectories
from pilearn_gym.oracles.oracle import Oracle, Terminated
from pilearn_gym.oracles.trajectories import TrajectoryOracle

_DEFAULT_SAMPLES = {True: 10**7, False: 10**5}  # by whether the oracle is compiled
_NO_REQUEST = Request(None, None, None)


@dataclass(frozen=True)
class Estimate:
    """A simulated value, an interval around it, the samples it took, and what was measured.

    Attributes:
        gamma: the discount, or None for average reward.
        episodes: how many of the env's own episodes were played, if the value is their mean return.
        timed: whether steps have durations, so that the average or discount is per unit of time.
    """

    value: float
    lower: float
    upper: float
    samples: int
    gamma: float | None
    episodes: int | None = None
    timed: bool = False

    def __str__(self) -> str:
        what = describe_objective(self.gamma, self.timed)
        if self.episodes:
            what = f"mean {'return' if self.gamma == 1 else what} of {self.episodes:,} episodes"
        return f"{self.value:.6g} +/- {self.upper - self.value:.2g} ({what})"


def estimate_value(
    env: Any,
    policy: Any,
    total_timesteps: int | None = None,
    *,
    gamma: float | None = None,
    episode_return: bool | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    t_mix: float | None = None,
    reward_range: tuple[float, float] | None = None,
    reset_options: dict[str, Any] | None = None,
    seed: int | None = None,
) -> Estimate:
    """Estimate what an agent or a policy earns, by following it. This needs no table.

    Args:
        env, reset_options: as for `learn`.
        policy: an agent, (S,) actions, (S, A) probabilities, or a rule: a dict or a function that
            gives the action for an observation, or for a model's state by label.
        total_timesteps: the samples to use. The interval is then Student's, at level 1 − delta,
            over episodes or over 32 blocks of one long run.
        gamma: as for `solve`, so time limits are lifted, and with durations it is per unit of
            time. By default, the agent's own.
        episode_return: play the env's own episodes, time limit included, and give their mean
            return, undiscounted unless `gamma` is given. This is the default for a vector env, and
            for an agent whose episodes end, unless it learned average reward or `gamma` or
            `epsilon` is given.
        epsilon: run as long as Lemma 3 asks, and return the interval ±epsilon. This needs the
            reward range and, for average reward, `t_mix`.
        delta: 0.05 by default.
    """
    request = Request.of(total_timesteps, epsilon, None)
    delta = Request.of(None, 1, delta).delta or DEFAULT_DELTA
    check_gamma(gamma)
    if request.samples and request.epsilon:
        raise ValueError("Give total_timesteps or epsilon, not both.")
    if hasattr(policy, "policy") and not isinstance(policy, Agent):
        raise ValueError(
            f"Expected an agent of this package, an array or a rule; got a "
            f"{type(policy).__name__}. For a Solution pass its .policy, and for a "
            "Stable-Baselines3 model use evaluate_policy."
        )
    env = as_env(env)
    if is_vector(env):
        if episode_return is not None and not episode_return:
            raise ValueError("A vector env gives only the episode return. Pass a single env.")
        episode_return = True
    if episode_return and request.epsilon:
        raise ValueError("epsilon does not cover the episode return. Give total_timesteps instead.")

    evaluation = Evaluation(env, policy, seed, request, delta, reward_range, reset_options)
    own = policy.gamma if isinstance(policy, Agent) else None
    if episode_return:
        return evaluation.episodes(1.0 if gamma is None else gamma)
    if episode_return is None and own is not None and gamma is None and not request.epsilon:
        try:
            return evaluation.episodes(1.0, must_end=True)
        except _Endless:
            pass
    return evaluation.objective(own if gamma is None else gamma, t_mix, terminates=own == 1)


def student_radius(values: Floats, delta: float) -> float:
    """Return half the width of Student's interval for the mean, at level 1 − δ."""
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(values.size - 1, 1 - delta / 2) * values.std(ddof=1) / values.size**0.5)


class _Endless(Exception):
    """The first episode showed no sign of ending."""


class Evaluation:
    """One policy on one env, with one budget."""

    def __init__(
        self,
        env: Any,
        policy: Any,
        seed: int | None,
        request: Request = _NO_REQUEST,
        delta: float = DEFAULT_DELTA,
        reward_range: tuple[float, float] | None = None,
        reset_options: dict[str, Any] | None = None,
    ) -> None:
        self._env, self._policy, self._request, self._delta = env, policy, request, delta
        self._limits, self._rng = check_reward_range(reward_range), np.random.default_rng(seed)
        self._how: dict[str, Any] = {"reset_options": reset_options}
        self._spent = 0
        if isinstance(env, TabularEnv) and _is_rule(policy):
            self._policy = policy = known_as_indices(read_policy(env.mdp, policy))
        if rule := _rule_of(policy, env):
            self._env, self._policy = Following(env, rule), Chooser(lambda *_: 0)
        elif isinstance(policy, Agent):
            policy._trained()
            assert policy._state.codecs is not None
            # States that are met here must not join the agent's own numbering.
            self._how["states"] = copy.deepcopy(policy._state.codecs[0])
        elif not isinstance(policy, Chooser) and not (grid := codecs_of(env)[0]).grows:
            self._how["states"] = grid  # an array's rows are the grid's, however vast
            core = env.unwrapped
            if isinstance(core, TabularEnv) and env.observation_space is core.observation_space:
                (self._policy,) = as_policies(core.mdp, [policy])

    def episodes(self, gamma: float, must_end: bool = False) -> Estimate:
        """Play the env's own episodes, through all its wrappers."""
        oracle = open_trajectories(self._env, self._rng, self._request.samples, **self._how)
        enough = FEWEST_EPISODES * oracle.lanes * (oracle.time_limit or 0)
        until = self._request.samples or max(_DEFAULT_SAMPLES[False], enough)
        length = oracle.time_limit or max(1, until // (FEWEST_EPISODES * oracle.lanes))
        player = Player(oracle, self._probabilities(oracle), gamma, length, self._rng)
        player.play(1, until)
        if player.cut and must_end:
            self._spent = oracle.spent
            raise _Endless
        totals = player.play(until, until)[:, 0]
        warn_of_cuts(player.cut, length)
        return self._summary(totals, oracle, until, gamma, totals.size)

    def objective(
        self, gamma: float | None, t_mix: float | None = None, terminates: bool = False
    ) -> Estimate:
        """Estimate what `evaluate` would give on the env's table."""
        rng, (samples, epsilon, *_) = self._rng, self._request
        left = samples and samples - self._spent
        opener: Any = open_trajectories if isinstance(self._env, Following) else open_oracle
        oracle = opener(self._env, rng, left, **self._how)
        probabilities = self._probabilities(oracle)
        if not (oracle.fast or isinstance(oracle, TrajectoryOracle)):
            # A Python simulator takes single steps ten times as fast as batches of one.
            rewards = oracle.reward_range
            oracle = open_trajectories(self._env, rng, left, **self._how)
            oracle.reward_range = rewards
        oracle.counter += self._spent
        while True:
            ends = terminates if oracle.terminates is None else oracle.terminates
            discount = resolve_gamma(gamma, ends)
            oracle.set_objective(discount)
            if epsilon is None:
                until = samples or max(_DEFAULT_SAMPLES[oracle.fast], Schedule.least(discount))
                schedule = Schedule.for_budget(until - oracle.spent, discount)
            else:
                schedule = _proven_schedule(oracle, epsilon, self._delta, discount, t_mix)
                until = oracle.spent + math.prod(schedule)
            try:
                sampler = Sampler(oracle, int(rng.integers(2**62)))
                values = simulate(
                    sampler, probabilities, discount, schedule, until, rng, not oracle.fast
                )
            except Terminated:
                continue
            return self._summary(values, oracle, until, discount)

    def _probabilities(self, oracle: Oracle) -> Floats | Chooser:
        """Return the policy as (S, A) probabilities, or as a rule if it needs each state's mask."""
        if self._limits:
            oracle.limit_rewards(*self._limits)
        policy, n_actions = self._policy, oracle.actions.size
        if isinstance(policy, Chooser):
            return policy
        if isinstance(policy, Agent):
            learner = policy._trained()
            if (known := learner.problem.mask.shape[1]) != n_actions:
                raise ValueError(f"The agent has {known} actions, but the env has {n_actions}.")
            if learner.model.is_walked and not learner.is_random:
                return _as_predicted(policy._output(), oracle)
            return policy.policy * policy._by_state(learner.problem.mask)
        if oracle.states.grows:
            raise ValueError(
                "This env's states are numbered as they are met, so an array does not say which "
                "state each row is for. Pass the agent itself."
            )
        checked = as_policy(policy, oracle.mask | ~oracle.mask.any(axis=1, keepdims=True))
        return checked if checked.ndim == 2 else checked[:, None] == np.arange(n_actions)

    def _summary(
        self,
        values: Floats,
        oracle: Oracle,
        until: int,
        gamma: float | None,
        episodes: int | None = None,
    ) -> Estimate:
        if values.size < 2:
            raise ValueError(
                f"{until:,} samples are too few for two episodes. Raise total_timesteps."
            )
        mean = float(values.mean())
        radius = self._request.epsilon or student_radius(values, self._delta)
        return Estimate(
            mean, mean - radius, mean + radius, oracle.spent, gamma, episodes, oracle.timed
        )


def _as_predicted(output: Output, oracle: Oracle) -> Floats | Chooser:
    """Return what `predict` does with the env's masks, also in the states that were never met."""

    def choose(numbering: Codec, states: Any, allowed: Any) -> Any:
        allowed = allowed if output.has_seen_masks or bars_actions(allowed) else None
        return output.best(numbering.decode(states), *output.locate(states), allowed)

    if oracle.mask_grows or not oracle.fast:
        return Chooser(lambda *given: int(choose(*given)))
    actions = choose(oracle.states, np.arange(len(oracle.mask)), oracle.mask)
    return np.eye(oracle.actions.size)[actions] * oracle.mask


def _is_rule(policy: Any) -> bool:
    return callable(policy) or isinstance(policy, Mapping)


def _rule_of(policy: Any, env: Any) -> Callable[[Any], Any] | None:
    """Return a policy as a function of the observation, unless it is better kept as an array."""
    if _is_rule(policy):
        if is_vector(env):
            raise ValueError("A rule needs a single env, not a vector env.")
        return policy if callable(policy) else policy.__getitem__
    core = getattr(env, "unwrapped", None)
    is_own = isinstance(core, EventEnv | FunctionEnv) and env.action_space is core.action_space
    if not (is_own and isinstance(policy, Agent)):
        return None
    policy._trained()
    decide = partial(Predictor(quiet=True).decide, policy._state, policy._cached)
    return lambda state: decide(state, core.allowed, env)  # type: ignore[union-attr]


def _proven_schedule(
    oracle: Oracle, epsilon: float, delta: float, gamma: float | None, t_mix: float | None
) -> Schedule:
    if oracle.timed:
        raise ValueError(
            "epsilon (Lemma 3) cannot honour durations, and this env's steps have them. Give "
            "total_timesteps instead."
        )
    if gamma == 1:
        raise ValueError(
            "epsilon does not cover total reward, since an episode's return has no known bound. "
            "Give total_timesteps instead, or a gamma below 1."
        )
    if gamma is None and not (t_mix and 1 <= t_mix < math.inf):
        raise ValueError("Lemma 3 needs a finite t_mix of 1 or more. See diagnose(mdp).")
    rewards = known_rewards(oracle, gamma is not None and oracle.terminates is not False)
    schedule = Schedule.for_precision(epsilon, delta, rewards, gamma, t_mix or 1)
    refuse_endless(math.prod(schedule), oracle, "Lemma 3")
    return schedule
