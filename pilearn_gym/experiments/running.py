"""One agent, one seed: train, time and score."""

import copy
import inspect
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from pilearn_gym._compat import without_warnings
from pilearn_gym.agents.agent import Agent
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.experiments import sb3
from pilearn_gym.experiments.arena import Arena
from pilearn_gym.experiments.entrants import Entrant
from pilearn_gym.experiments.results import Failure, Point, Run
from pilearn_gym.experiments.task import Task

_WARM_UP_SAMPLES = 64


@dataclass(eq=False)  # Dask hashes it
class Job:
    """A run that any worker can do."""

    task: Task
    entrant: Entrant
    seed: int
    marks: list[int]  # the samples at which to score; the last is the budget
    uniform_starts: bool

    def __call__(self) -> Run | Failure:
        """Return the run, or what went wrong, so that one failure does not end the others."""
        try:
            return self._run()
        except Exception as error:
            return self.failure(error)

    def failure(self, error: BaseException) -> Failure:
        """Describe an error of this run."""
        return Failure(self.entrant.name, self.seed, f"{type(error).__name__}: {error}")

    def _run(self) -> Run:
        recorder = _Recorder(self.task, self.marks, self.seed)
        if self.entrant.style == "sb3":
            access = self._train_on_arena(recorder)
        else:
            access = self._train_with_learn(recorder)
        return Run(self.entrant.name, self.seed, access, recorder.points)

    def _make_env(self) -> Any:
        env = self.task.make_env()
        return (
            env if self.entrant.style == "any state" else Arena(env, self.seed, self.uniform_starts)
        )

    def _train_on_arena(self, recorder: "_Recorder") -> str:
        arena = self._make_env()
        with sb3.contained() if find_spec("torch") else nullcontext():
            model = self.entrant.make(env=arena, seed=self.seed)
            recorder.start(lambda: arena.policy_of(model))
            sb3.train(model, arena, self.marks[-1], lambda: recorder.passing(arena.steps))
            recorder.record(arena.steps)
        return "trajectories"

    def _train_with_learn(self, recorder: "_Recorder") -> str:
        agent, env, budget = self.entrant.make(seed=self.seed), self._make_env(), self.marks[-1]
        if not isinstance(agent, Agent):
            counted = _StepCounter(env)
            recorder.start(lambda: self.task.as_played(_policy_of(agent, env)))
            agent.learn(counted, budget)
            # An agent that draws from the table takes no steps, and has to count for itself.
            recorder.record(counted.steps or getattr(agent, "num_timesteps", 0))
            return "its own"
        if (
            agent._settings["gamma"] is None
        ):  # it would learn another objective than it is scored on
            agent._settings["gamma"] = self.task.gamma
        with without_warnings():  # compile, or load the cache, off the clock
            copy.deepcopy(agent).learn(self._make_env(), _WARM_UP_SAMPLES, progress_bar=False)
        recorder.start(lambda: agent.policy)
        agent.learn(env, budget, callback=recorder, progress_bar=False)
        recorder.record(agent.num_timesteps)
        return str(agent.access)


class _Recorder:
    """Scores a policy at the marks, with the clock stopped."""

    def __init__(self, task: Task, marks: list[int], seed: int) -> None:
        self._task, self._marks, self._seed = task, list(marks), seed
        self.points: list[Point] = []

    @property
    def every(self) -> int:
        return self._marks[0]

    def start(self, policy: Callable[[], Any]) -> None:
        self._policy, self._began = policy, time.perf_counter()

    def __call__(self, agent: Agent) -> None:
        self.passing(agent.num_timesteps)

    def passing(self, samples: int) -> None:
        if self._marks[0] <= samples < self._marks[-1]:
            self._marks = [mark for mark in self._marks if mark > samples]
            self.record(samples)

    def record(self, samples: int) -> None:
        paused = time.perf_counter()
        policy = self._policy()  # on the clock: a model-based agent does its solving here
        seconds = time.perf_counter() - self._began
        self.points.append(Point(samples, seconds, *self._task.score(policy, self._seed)))
        self._began += time.perf_counter() - paused


class _StepCounter(gym.Wrapper[Any, Any, Any, Any]):
    steps = 0

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self.steps += 1
        return self.env.step(action)

    def sample(self, states: Any, actions: Any) -> Any:
        self.steps += np.broadcast(states, actions).size
        return self.env.get_wrapper_attr("sample")(states, actions)


def _policy_of(agent: Any, env: Any) -> Any:
    if isinstance(getattr(agent, "policy", None), np.ndarray | list):
        return np.asarray(agent.policy)
    states = Codec.of(env.observation_space, "observation")
    actions = Codec.of(env.action_space, "action")
    takes = inspect.signature(agent.predict).parameters
    options = {"deterministic": True} if "deterministic" in takes else {}

    def choice(state: int) -> int:
        answer = agent.predict(states.decode(state), **options)
        with_state = isinstance(answer, tuple) and (answer[-1] is None or actions.kind != "Tuple")
        return actions.encode_one(answer[0] if with_state else answer)

    return np.array([choice(state) for state in range(states.size)])
