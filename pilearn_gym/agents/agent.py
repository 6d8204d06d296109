"""What all agents share: `learn`, `predict`, `save` and `load`."""

import copy
import sys
import warnings
from collections.abc import Callable
from types import MethodType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

from pilearn_gym.agents import agent_file
from pilearn_gym.agents.budget import Request, check_reward_range
from pilearn_gym.agents.callbacks import Logger, Monitor
from pilearn_gym.agents.guarantees.certificate import Certificate
from pilearn_gym.agents.knowledge import Knowledge
from pilearn_gym.agents.learner import Floats, Learner
from pilearn_gym.agents.run import Method, Run
from pilearn_gym.exact.solvers import shortfalls
from pilearn_gym.mdp.checks import require_count
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.objective import check_gamma
from pilearn_gym.oracles.access import as_env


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

    _method: Method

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
        self._known = Knowledge.of(self.seed)
        self._has_warned = False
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
        run = Run(self, self._known, self._method, as_env(env), request, monitor)
        self._env = run.env
        run.complete(self._settings["gamma"])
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
        assert self._known.codecs is not None
        if deterministic and learner.is_random and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "The paper variant's output is a random policy, and its likeliest actions can be "
                "far worse. Pass deterministic=False to follow it.",
                stacklevel=2,
            )
        states = self._known.codecs[0].encode(observation)
        if deterministic or not learner.is_random:
            numbers = self._cached("best", learner.best_actions)[states]
        else:
            bounds = self._cached("bounds", lambda: learner.policy().cumsum(axis=1))[states]
            chance = self._known.predict_rng.random((*states.shape, 1)) * bounds[..., -1:]
            numbers = (bounds <= chance).sum(axis=-1)
        actions = self._known.codecs[1].decode(numbers)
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
        agent_file.save(self, self._settings, self._known, path)

    @_OnClassOrInstance
    def load(self: Any, path: agent_file.FilePath) -> Any:
        """Return a saved agent. Called on an agent, not its class, it loads into that agent."""
        cls = self if isinstance(self, type) else type(self)
        agent, agent._known = agent_file.load(cls, path)
        if self is cls:
            return agent
        self.__dict__ = vars(agent)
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

    def _fresh(self, seed: int, gamma: float | None) -> Self:
        """Return an untrained agent with these settings, and `gamma` unless it has its own."""
        # A subclass may have a constructor of its own, so only the common part is made anew.
        fresh, own = copy.copy(self), self._settings["gamma"]
        gamma = gamma if own is None else own
        Agent.__init__(fresh, gamma=gamma, reward_range=self.reward_range, seed=seed)
        fresh._settings = self._settings | {"seed": seed, "gamma": gamma}
        return fresh

    def _trained(self) -> Learner:
        if self._known.learner is None:
            raise NotTrainedError("This agent has not learned yet. Call agent.learn(env) first.")
        return self._known.learner

    def _cached(self, name: str, compute: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        key = name, self.num_timesteps, id(self._known.learner)
        if key not in self._cache:
            self._cache = {key: compute()}
        return self._cache[key]


class NotTrainedError(ValueError, AttributeError):
    """The agent was asked for a result before it learned."""
