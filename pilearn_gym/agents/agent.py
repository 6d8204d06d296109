"""What all agents share: `learn`, `predict`, `save` and `load`."""

import logging
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from types import MethodType
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._random import new_stream
from pilearn_gym.agents import agent_file
from pilearn_gym.agents.budget import Request, check_reward_range, default_budget, default_cap
from pilearn_gym.agents.callbacks import Logger, Monitor
from pilearn_gym.agents.guarantees.certificate import Certificate, certify
from pilearn_gym.agents.learner import Floats, Learner, Problem
from pilearn_gym.agents.sampling.explorer import Explorer
from pilearn_gym.agents.sampling.sampler import Sampler, Stopped, Terminated
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.exact.solvers import shortfalls
from pilearn_gym.mdp.checks import require_count
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.objective import check_gamma, describe_objective, resolve_gamma
from pilearn_gym.oracles.access import HOW_TO_REACH_STATES, as_env, open_oracle
from pilearn_gym.oracles.oracle import Oracle
from pilearn_gym.oracles.stepping import EnvOracle

_log = logging.getLogger("pilearn_gym")


class _OnClassOrInstance:
    """Like `classmethod`, but passes the instance when there is one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type) -> Callable[..., Any]:
        return MethodType(self._function, owner if instance is None else instance)


class Agent:
    """The interface of `PiLearningAgent` and the baselines.

    Args:
        gamma: the discount. None means average reward, or 0.99 if the problem terminates.
        reward_range: (lowest, highest) reward. Guarantees need it where the env has no table.
        seed: fixes the result. Global random state is never used.

    Attributes:
        num_timesteps: the samples drawn so far.
        gamma: after `learn`, the discount in use, or None for average reward.
        access: how the last `learn` reached states, such as "table" or "trajectories".
        certificate: the bounds that the last `learn` proved, if it was asked for any.
    """

    _follows_trajectories: ClassVar[bool] = True

    def __init__(
        self,
        *,
        gamma: float | None = None,
        reward_range: tuple[float, float] | None = None,
        seed: int | None = None,
    ) -> None:
        check_gamma(gamma)
        if seed is not None:
            require_count(0, seed=seed)
        self.gamma = None if gamma is None else float(gamma)
        self.reward_range = check_reward_range(reward_range)
        self.seed = None if seed is None else int(seed)
        self.num_timesteps = 0
        self.access: str | None = None
        self.certificate: Certificate | None = None
        self.logger: Any = Logger()
        self._settings: dict[str, Any] = {
            name: getattr(self, name) for name in ("gamma", "reward_range", "seed")
        }
        # Predictions have their own generator, so that evaluating does not change what is learned.
        self._rng, self._predict_rng = np.random.default_rng(self.seed).spawn(2)
        self._stream = new_stream(self._rng)
        self._codecs: tuple[Codec, Codec] | None = None
        self._learner: Learner | None = None
        self._explorer: Explorer | None = None
        self._env: Any = None
        self._cache: dict[Any, Any] = {}

    def learn(
        self,
        env: Any,
        total_timesteps: int | None = None,
        *,
        epsilon: float | None = None,
        delta: float | None = None,
        callback: Any = None,
        progress_bar: bool | None = None,
    ) -> Self:
        """Learn from an env, going on from any earlier call, and return the agent.

        Args:
            env: a Gymnasium env with finite spaces, an env id, or a `TabularMDP`.
            total_timesteps: the samples to draw, exactly. With `epsilon`, the most to draw.
            epsilon: stop once the policy is proven within this much of optimal, in reward units.
            delta: the chance that the proof may be wrong. 0.05 by default.
            callback: a function of the agent, a Stable-Baselines3 callback, or a list of them.
            progress_bar: None shows one only at a terminal.

        Ctrl-C, or an exception in the env, passes through and leaves a usable agent.
        """
        request = Request.of(total_timesteps, epsilon, delta)
        monitor = Monitor(self, callback, progress_bar)
        oracle = self._open(as_env(env), request)
        sampler = Sampler(oracle, monitor)
        try:
            with suppress(Stopped):
                while not self._learn_one_objective(sampler, monitor, request):
                    pass
        finally:
            monitor.count(oracle.spent)
            monitor.close()
        monitor.end()
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, None]:
        """Return (action, None) for one observation or a batch, following `policy`.

        With `deterministic`, a random policy takes its likeliest action.
        """
        learner = self._trained()
        assert self._codecs is not None
        states = self._codecs[0].encode(observation)
        if deterministic or not learner.is_random:
            numbers = self._cached("best", learner.best_actions)[states]
        else:
            bounds = self._cached("bounds", lambda: learner.policy().cumsum(axis=1))[states]
            chance = self._predict_rng.random((*states.shape, 1)) * bounds[..., -1:]
            numbers = (bounds <= chance).sum(axis=-1)
        actions = self._codecs[1].decode(numbers)
        return (np.int64(actions) if isinstance(actions, int) else actions), None

    @property
    def policy(self) -> Floats:
        """(S, A) probabilities: the output, which `predict` follows."""
        return self._trained().policy()

    @property
    def h(self) -> Floats:
        """(S,) estimated bias, or discounted values, in reward units."""
        return self._trained().h()

    @property
    def xi(self) -> Floats:
        """(S,) the distribution over states that guides the sampling."""
        return self._trained().xi()

    @property
    def pi(self) -> Floats:
        """(S, A) the distributions over actions that guide the sampling. Act on `policy`."""
        return self._trained().pi()

    def duality_gap(self, mdp: TabularMDP) -> float:
        """Return Theorem 1's quantity on a known model: Σ μᵢₐ(g* + h* − Pₐh* − rₐ)ᵢ.

        For the paper variant μ is the mean of ξ·π over all steps; for the others, ξ·policy.
        """
        learner = self._trained()
        regret, mu = shortfalls(mdp, learner.problem.gamma), learner.mu()
        if regret.shape != mu.shape:
            raise ValueError(f"The agent has shape {mu.shape}, but the model has {regret.shape}.")
        return float((mu * regret).sum())

    def save(self, path: agent_file.FilePath) -> None:
        """Write the agent to a file, atomically. A name with no suffix gets `.zip`."""
        agent_file.save(self, path)

    @_OnClassOrInstance
    def load(self: Any, path: agent_file.FilePath) -> Any:
        """Return a saved agent. Called on an agent, not its class, it loads into that agent."""
        if isinstance(self, type):
            return agent_file.load(self, path)
        self.__dict__ = vars(agent_file.load(type(self), path))
        return self

    def get_env(self) -> Any:
        """Return the env last learned from, as a `DummyVecEnv` if Stable-Baselines3 is in use."""
        vec_env = sys.modules.get("stable_baselines3.common.vec_env")
        return vec_env.DummyVecEnv([lambda: self._env]) if vec_env and self._env else self._env

    def get_vec_normalize_env(self) -> None:
        """Return None. Stable-Baselines3's callbacks ask."""

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self._settings.items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def _new_learner(self, problem: Problem, oracle: Oracle) -> Learner:
        raise NotImplementedError

    def _suit(self, learner: Learner, oracle: Oracle) -> Learner:
        """Return the learner that carries on from this one with the oracle's kind of access."""
        return learner

    def _open(self, env: Any, request: Request) -> Oracle:
        """Find the env's oracle, and refuse an env that this agent cannot go on with."""
        codecs = (
            Codec.of(env.observation_space, "observation"),
            Codec.of(env.action_space, "action"),
        )
        sizes = codecs[0].size, codecs[1].size
        if self._learner and self._learner.problem.mask.shape != sizes:
            raise ValueError(
                "This agent has learned a problem with {} states and {} actions, but the env has "
                "{} and {}. Use a new agent.".format(*self._learner.problem.mask.shape, *sizes)
            )
        oracle = open_oracle(env, self._rng, self._stream, request.samples)
        if not oracle.generative and (reason := self._needs_every_state(request)):
            raise ValueError(
                f"{reason} must start from any state, and this env can only be followed along its "
                f"trajectories. {HOW_TO_REACH_STATES}"
            )
        if self.reward_range:
            oracle.limit_rewards(*self.reward_range)
        if self._learner:
            _merge_masks(self._learner.problem.mask, oracle)
        self._env, self._codecs, self.access = env, codecs, oracle.access
        return oracle

    def _needs_every_state(self, request: Request) -> str | None:
        if not self._follows_trajectories:
            return type(self).__name__
        return None if request.epsilon is None else "A certificate"

    def _learn_one_objective(self, sampler: Sampler, monitor: Monitor, request: Request) -> bool:
        """Run, and return False if the env turns out to terminate, which changes the objective."""
        oracle, learner = sampler.oracle, self._learner
        gamma = learner.problem.gamma if learner else None
        if gamma is None:
            gamma = resolve_gamma(self._settings["gamma"], bool(oracle.terminates))
            if gamma is None:
                oracle.watch_for_termination()
            elif learner:
                learner = learner.with_discount(gamma)
        elif self._settings["gamma"] is None and oracle.terminates is False:
            warnings.warn(
                f"This env never terminates, but the agent keeps the gamma={gamma:g} of the one "
                "that did. Use a new agent for average reward.",
                stacklevel=3,
            )
        problem = (
            learner.problem if learner else Problem(oracle.mask.copy(), oracle.start.copy(), gamma)
        )
        if isinstance(oracle, EnvOracle):
            oracle.share_mask(problem.mask)
        _log.info("%r: %s, access by %s", self, describe_objective(gamma), oracle.access)
        try:
            self._run(learner, problem, sampler, monitor, request)
        except Terminated:
            return False
        return True

    def _run(
        self,
        learner: Learner | None,
        problem: Problem,
        sampler: Sampler,
        monitor: Monitor,
        request: Request,
    ) -> None:
        oracle = sampler.oracle
        learner = self._suit(learner, oracle) if learner else self._new_learner(problem, oracle)
        budget = request.samples or (default_cap if request.epsilon else default_budget)(oracle)
        if request.epsilon is not None:
            prove = certify(learner, sampler, request, budget, self._rng)
            self._begin(learner, oracle, monitor, budget)
            self.certificate = prove()
            return
        self._begin(learner, oracle, monitor, budget)
        if oracle.generative:
            sampler.feed(learner, budget)
        else:
            self._explorer = self._explorer or Explorer.of(problem.mask.shape)
            sampler.walk(learner, self._explorer, self._stream, budget)
        if self.num_timesteps < (pairs := problem.mask.sum()) and oracle.generative:
            warnings.warn(
                f"{self.num_timesteps:,} samples cannot try all {pairs:,} state-action pairs once, "
                "so the policy means little yet.",
                stacklevel=4,
            )

    def _begin(self, learner: Learner, oracle: Oracle, monitor: Monitor, budget: int) -> None:
        """Take on a learner, now that nothing can refuse the call any more."""
        self._learner, self.gamma, self.certificate = learner, learner.problem.gamma, None
        monitor.begin(budget, f"{describe_objective(self.gamma)}, {oracle.access}")

    def _trained(self) -> Learner:
        if self._learner is None:
            raise NotTrainedError("This agent has not learned yet. Call agent.learn(env) first.")
        return self._learner

    def _cached(self, name: str, compute: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        key = name, self.num_timesteps, id(self._learner)
        if key not in self._cache:
            self._cache = {key: compute()}
        return self._cache[key]


class NotTrainedError(ValueError, AttributeError):
    """The agent was asked for a result before it learned."""


def _merge_masks(learned: NDArray[np.bool_], oracle: Oracle) -> None:
    """Add newly met states to the learner's mask, or refuse an env that allows other actions."""
    met = learned.any(axis=1)
    comparable = met & oracle.mask.any(axis=1) if oracle.mask_grows else met
    differs = comparable & (learned != oracle.mask).any(axis=1)
    if differs.any():
        raise ValueError(
            f"This env allows other actions in state {oracle.states.decode(differs.argmax())} than "
            "the one that the agent has learned. Use a new agent."
        )
    learned |= oracle.mask
