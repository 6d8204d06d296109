"""What all agents share: `learn`, `predict`, `save` and `load`."""

import copy
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from types import MethodType
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

from pilearn_gym._warnings import warn
from pilearn_gym.agents import agent_file
from pilearn_gym.agents.agent_file import AgentState
from pilearn_gym.agents.budget import Request, check_reward_range
from pilearn_gym.agents.callbacks import Monitor
from pilearn_gym.agents.exploration.walker import Walker
from pilearn_gym.agents.guarantees.appraisal import appraise, own_value
from pilearn_gym.agents.guarantees.certificate import Certificate
from pilearn_gym.agents.guarantees.change import CHANGED, ChangeWatch
from pilearn_gym.agents.guarantees.episodes import objective_notice
from pilearn_gym.agents.guarantees.report import Findings, Report, UnsettledWarning, report_on
from pilearn_gym.agents.learner import Floats, Learner
from pilearn_gym.agents.opening import Opener
from pilearn_gym.agents.output import Output
from pilearn_gym.agents.prediction import Predictor
from pilearn_gym.agents.run import Result, pose, require_access
from pilearn_gym.agents.sampler import Sampler, Stopped
from pilearn_gym.agents.sb3_habits import SB3Habits
from pilearn_gym.envs.tabular import TabularEnv
from pilearn_gym.exact.solvers import shortfalls
from pilearn_gym.files.archive import FilePath
from pilearn_gym.mdp.checks import require_count
from pilearn_gym.mdp.labels import refuse_label
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.objective import check_gamma, describe_objective
from pilearn_gym.oracles.access import as_env, open_oracle
from pilearn_gym.oracles.oracle import Terminated

_log = logging.getLogger("pilearn_gym")


class _OnClassOrInstance:
    """Like `classmethod`, but passes the instance when there is one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type) -> Callable[..., Any]:
        return MethodType(self._function, owner if instance is None else instance)


class Agent(SB3Habits):
    """The interface of `PiLearningAgent` and the baselines.

    Args:
        policy, env, verbose: as in Stable-Baselines3. The policy's name is ignored.
        gamma: the discount. None means average reward, or 0.99 if the problem terminates, where 1
            means total reward.
        reward_range: (lowest, highest) reward. Guarantees need it where the env has no table.
        seed: fixes the result. Global random state is never used.

    Attributes:
        num_timesteps: the samples drawn so far.
        gamma: after `learn`, the discount in use, or None for average reward.
        access: how the last `learn` reached states, such as "table" or "trajectories".
        certificate: the bounds that the last `learn` proved, if it was asked for any.
    """

    _method: Any  # a `Method`, or one with the same `start` and `run`

    def __init__(
        self,
        policy: Any = None,
        env: Any = None,
        *,
        gamma: float | None = None,
        reward_range: tuple[float, float] | None = None,
        seed: int | None = None,
        verbose: int = 0,
        **sb3_settings: Any,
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
        self._settings: dict[str, Any] = {
            name: getattr(self, name) for name in ("gamma", "reward_range", "seed")
        }
        self._state = AgentState.of(self.seed)
        self._predictor = Predictor()
        self._cache: tuple[Any, dict[str, Any]] = None, {}
        self._take_sb3_settings(policy, env, verbose, sb3_settings)

    def learn(
        self,
        env: Any = None,
        total_timesteps: int | None = None,
        *,
        epsilon: float | None = None,
        delta: float | None = None,
        n_jobs: int | None = None,
        reset_options: dict[str, Any] | None = None,
        callback: Any = None,
        progress_bar: bool | None = None,
        **sb3_options: Any,
    ) -> Self:
        """Learn from an env, going on from any earlier call, and return the agent.

        Args:
            env: a Gymnasium env or vector env, an env id, a `TabularMDP`, or a function that makes
                an env. By default the agent's own, so `learn(5000)` works as in Stable-Baselines3.
            total_timesteps: the samples to draw, exactly. With `epsilon`, the most to draw. By
                default, the run ends once the policy has settled.
            epsilon: stop once the policy is proven within this much of optimal, in reward units.
            delta: the probability that the proof may be wrong. 0.05 by default.
            n_jobs: the workers; -1 uses every core. The result does not depend on it.
            reset_options: passed to every `env.reset`.
            callback: a function of the agent, a Stable-Baselines3 callback, or a list of them.
            progress_bar: None shows one only at a terminal.

        If `report` is not settled at the end, an `UnsettledWarning` says why. Ctrl-C, or an
        exception in the env, passes through and leaves a usable agent.
        """
        if isinstance(env, Real) and self._env is not None:  # SB3's learn(steps, callback)
            env, total_timesteps, callback = None, cast(int, env), total_timesteps or callback
        if (env is None or isinstance(env, Real)) and self._env is None:
            raise ValueError(
                "There is no env to learn from, and a file holds none. Call agent.learn(env, "
                "total_timesteps)."
            )
        source, state = self._env if env is None else env, self._state
        request = Request.of(total_timesteps, epsilon, delta)
        monitor = Monitor(self, callback, progress_bar, **sb3_options)
        request = request._replace(env=as_env(source), reset_options=reset_options)
        states = state.codecs[0] if state.learner and state.codecs else None
        how: Any = {"reset_options": reset_options, "states": states}
        oracle: Any = open_oracle(request.env, state.rng, request.samples, **how)
        if states and state.codecs:
            oracle.go_on_with(state.codecs[1])
        if self.reward_range:
            oracle.limit_rewards(*self.reward_range)

        if oracle.generative:
            factory = source if callable(source) else None
            kind = Opener if oracle.opens_states else Sampler
            sampler: Any = kind(oracle, state.key, monitor, n_jobs, factory)
        else:
            sampler = Walker(oracle, state.stream, monitor, n_jobs)
        with sampler, monitor:
            self._run(sampler, request, monitor)
        monitor.end()
        self._warn_of_results(oracle)
        return self

    def _run(self, sampler: Any, request: Request, monitor: Monitor) -> None:
        """Run the method, and keep its result or, after any exception, what it had learned."""
        oracle, state, method = sampler.oracle, self._state, self._method
        earlier, watch = state.learner, state.learner and ChangeWatch(state.learner.model)
        changed = bool(state.findings and CHANGED in state.findings.doubts)
        result, begun = None, False
        try:
            with suppress(Stopped):
                while result is None:
                    learner, problem = pose(oracle, state.learner, self._settings["gamma"])
                    learner, budget = method.start(learner, problem, oracle, request, state.rng)
                    abilities = learner.follows_trajectories, learner.takes_durations
                    require_access(oracle, self._name(), *abilities)

                    begun = True  # nothing can refuse the call any more
                    self._adopt(Result(learner), oracle, request.env, True)
                    task = f"{describe_objective(self.gamma, oracle.timed)}, {oracle.access}"
                    _log.info("%r: %s", self, task)
                    monitor.begin(budget, task)
                    with suppress(Terminated):  # the objective has changed, so pose it again
                        result = method.run(learner, sampler, request, budget, state.rng)
            if watch and state.learner is earlier is not None:
                changed = changed or watch.has_changed(earlier.model)
        finally:
            monitor.count(oracle.spent)
            if begun and state.learner:
                oracle.doubts += [CHANGED] * changed
                self._adopt(result or Result(state.learner), oracle, request.env, not result)

    def _adopt(self, result: Result, oracle: Any, env: Any, was_cut_short: bool = False) -> None:
        learner, state = result.learner, self._state
        if len(learner.problem.mask) < len(oracle.mask):  # states that were met just before Ctrl-C
            learner.follow(oracle.mask, oracle.start)
        state.findings = Findings.of(oracle, self._method.steers, was_cut_short)
        state.learner, state.codecs = learner, (oracle.states, oracle.actions)
        self.gamma, self.access, self._env = learner.problem.gamma, oracle.access, env
        self.certificate, self._cache = result.certificate, (None, {})
        if result.appraisal:
            self._cached("appraisal", lambda: result.appraisal)

    def _warn_of_results(self, oracle: Any) -> None:
        report, state = self.report, self._state
        assert report and state.learner and state.findings  # noqa: PT018
        if notice := objective_notice(state.learner, oracle, self._settings["gamma"], report.gap):
            state.findings.remarks.append(notice)
            warn(notice)
        if not report.settled:
            warn(f"The policy has not settled. {' '.join(report.reasons)}", UnsettledWarning)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """Return (action, None) for one observation or a batch, following `policy`.

        With `deterministic`, a random policy takes its likeliest action. With `action_masks`, the
        best action that they allow is taken.
        """
        self._trained()
        self._refuse_label(observation)
        how = deterministic, action_masks, self._env
        return self._predictor.choose(self._state, self._cached, observation, *how), None

    def decide(self, state: Any, time: Any = None, total: Any = None, allowed: Any = None) -> Any:
        """Return one state's action, for a model of an `EventEnv`: `model(agent.decide, rng)`."""
        self._trained()
        return self._predictor.decide(self._state, self._cached, state, allowed, self._env)

    def index(self, observation: Any) -> Any:
        """Return an observation's row of `policy`, `h` and `q_values`, or those of a batch."""
        self._trained()
        self._refuse_label(observation)
        assert self._state.codecs is not None
        rows = self._state.codecs[0].encode(observation)
        if (rows < 0).any():
            raise ValueError(f"The agent has never met the observation {observation!r}.")
        return rows if rows.ndim else int(rows)

    @property
    def report(self) -> Report | None:
        """What the last `learn` did, and how far to trust its policy. None before there is one."""
        learner, seen = self._state.learner, self._state.findings
        if learner is None or seen is None:
            return None
        found = self._cached(
            "appraisal", lambda: appraise(learner, seen.time_limit, seen.is_finite)
        )
        # Only average reward needs a policy to return, so a discount spares the extrapolation.
        far = learner.problem.gamma is None and self._output().far
        escaping = far.walks.escaping if far else 0.0
        return report_on(learner, seen, found, escaping, self.num_timesteps)

    @property
    def policy(self) -> Floats:
        """(S, A) probabilities: the output, which `predict` follows."""
        return self._by_state(self._output().table())

    @property
    def h(self) -> Floats:
        """(S,) estimated bias, or values, in reward units."""
        return self._by_state(self._trained().h())

    @property
    def q_values(self) -> Floats:
        """(S, A) estimated value of each action. It is −∞ for one masked or never tried."""
        return self._by_state(self._trained().q_values())

    @property
    def visits(self) -> NDArray[np.int64]:
        """(S, A) the samples of each pair."""
        return self._by_state(self._trained().visits())

    @property
    def xi(self) -> Floats:
        """(S,) the distribution over states that guides the sampling."""
        return self._by_state(self._trained().xi())

    @property
    def pi(self) -> Floats:
        """(S, A) the distributions over actions that guide the sampling. Act on `policy`."""
        return self._by_state(self._trained().pi())

    def duality_gap(self, mdp: TabularMDP) -> float:
        """Return Theorem 1's quantity on a known model: Σ μᵢₐ(g* + h* − Pₐh* − rₐ)ᵢ.

        For the paper variant μ is the mean of ξ·π over all steps; for the others, ξ·policy.
        """
        learner = self._trained()
        regret, mu = shortfalls(mdp, learner.problem.gamma), self._by_state(learner.mu())
        if regret.shape != mu.shape:
            raise ValueError(f"The agent has shape {mu.shape}, but the model has {regret.shape}.")
        return float((mu * regret).sum())

    def save(self, path: FilePath) -> None:
        """Write the agent to a file, atomically. A name with no suffix gets `.zip`."""
        attributes = {name: getattr(self, name) for name in agent_file.ATTRIBUTES}
        name = _library_class(type(self))
        agent_file.save(agent_file.Saved(name, self._settings, attributes, self._state), path)

    @_OnClassOrInstance
    def load(self: Any, path: FilePath, env: Any = None, **sb3_settings: Any) -> Any:
        """Return a saved agent. Called on an agent, not its class, it loads into that agent."""
        cls, saved = self if isinstance(self, type) else type(self), agent_file.load(path)
        if (name := saved.class_name) != _library_class(cls):
            raise ValueError(f"{path} holds a {name}. Use {name}.load(path).")
        agent = cls(**saved.settings)
        vars(agent).update(saved.attributes, _state=saved.state)
        agent._take_sb3_settings(None, env, 0, sb3_settings)
        if self is cls:
            return agent
        self.__dict__ = vars(agent)
        return self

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

    def _name(self) -> str:
        variant = self._settings.get("variant")
        return f"variant={variant!r}" if variant else type(self).__name__

    def _refuse_label(self, observation: Any) -> None:
        if type(self._env) is TabularEnv:
            refuse_label(observation, self._env.mdp.state_labels)

    def _trained(self) -> Learner:
        if self._state.learner is None:
            raise NotTrainedError("This agent has not learned yet. Call agent.learn(env) first.")
        return self._state.learner

    def _output(self) -> Output:
        self._trained()
        return cast(Output, self._cached("output", self._state.output))

    def _take_steer(self, steer: bool) -> bool:
        if not isinstance(steer, bool | np.bool_):
            raise ValueError(f"steer must be True or False; got {steer!r}.")
        if not steer:  # a subclass whose constructor lacks it can still be loaded
            self._settings["steer"] = False
        return bool(steer)

    def _seed_generators(self, seed: int | None) -> None:
        new = AgentState.of(seed)
        self._state = replace(
            self._state, rng=new.rng, predict_rng=new.predict_rng, stream=new.stream, key=new.key
        )

    def _estimated_value(self) -> float | None:
        return own_value(self._state.learner) if self._state.learner else None

    def _by_state(self, array: NDArray[Any]) -> NDArray[Any]:
        """Leave out the rows that are kept ready for states yet to be met."""
        assert self._state.codecs is not None
        return array[: self._state.codecs[0].size]

    def _cached(self, name: str, compute: Callable[[], Any]) -> Any:
        key = self.num_timesteps, id(self._state.learner)
        if self._cache[0] != key:
            self._cache = key, {}
        if name not in self._cache[1]:
            self._cache[1][name] = compute()
        return self._cache[1][name]


def _library_class(cls: type) -> str:
    """Name the package's own class, which a user's may extend."""
    return next(base.__name__ for base in cls.__mro__ if base.__module__.startswith("pilearn_gym"))


class NotTrainedError(ValueError, AttributeError):
    """The agent was asked for a result before it learned."""
