"""One agent, one seed: train, time and score."""

import inspect
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym._warnings import without_warnings
from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.guarantees.playing import Chooser
from pilearn_gym.agents.guarantees.report import UnsettledWarning
from pilearn_gym.agents.prediction import Predictor
from pilearn_gym.envs.spaces import Codec, codecs_of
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
        timed = self.task.timed
        if self.entrant.style == "sb3":
            self._train_on_arena(recorder)
            return Run(self.entrant.name, self.seed, "trajectories", recorder.points, blind=timed)
        agent = self.entrant.make(seed=self.seed)
        if not isinstance(agent, Agent):
            self._train_outsider(agent, recorder)
            blind = timed and not getattr(agent, "takes_durations", False)
            return Run(self.entrant.name, self.seed, "its own", recorder.points, blind=blind)
        agent = self._train_ours(agent, recorder)
        steered, doubts = agent.report.steered, tuple(agent.report.reasons)
        access, blind = str(agent.access), timed and not agent._trained().problem.timed
        return Run(self.entrant.name, self.seed, access, recorder.points, steered, doubts, blind)

    def _make_env(self) -> Any:
        env, style = self.task.make_env(), self.entrant.style
        if style == "any state":
            return env
        return Arena(env, self.seed, self.uniform_starts, for_networks=style == "sb3")

    def _train_on_arena(self, recorder: "_Recorder") -> None:
        arena = self._make_env()
        with sb3.contained() if find_spec("torch") else nullcontext():
            model = self.entrant.make(env=arena, seed=self.seed)
            recorder.start(lambda: self._as_played(arena, model))
            sb3.train(model, arena, self.marks[-1], lambda: recorder.passing(arena.steps))
            recorder.record(arena.steps)

    def _train_outsider(self, agent: Any, recorder: "_Recorder") -> None:
        env = _StepCounter(self._make_env())
        recorder.start(lambda: self.task.as_played(_policy_of(agent, env, self.task.is_listed)))
        agent.learn(env, self.marks[-1])
        # An agent that draws from the table takes no steps, and has to count for itself.
        recorder.record(env.steps or getattr(agent, "num_timesteps", 0))

    def _train_ours(self, agent: Any, recorder: "_Recorder") -> Any:
        if agent.gamma is None and self.task.gamma is not None and not agent.num_timesteps:
            agent = agent._fresh(agent.seed, self.task.gamma)  # the objective that it is scored on
        if self.task.timed:
            agent._method = _BlindIfNeedBe(agent._method)
        with without_warnings():  # compile, or load the cache, off the clock
            trainee = agent._fresh(self.seed, self.task.gamma)
            trainee.learn(self._make_env(), _WARM_UP_SAMPLES, progress_bar=False)
        env = self._make_env()
        agent._predictor = Predictor(quiet=True)  # scoring asks for the states never met too

        def output() -> Any:
            policy = agent.policy  # a model-based agent does its solving here
            if isinstance(env, Arena):
                return self._as_played(env, agent)
            return policy if self.task.mdp else agent

        recorder.start(output)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnsettledWarning)  # the table says so
            agent.learn(env, self.marks[-1], callback=recorder, progress_bar=False, n_jobs=1)
        recorder.record(agent.num_timesteps)
        return agent

    def _as_played(self, arena: Arena, model: Any) -> Any:
        return self.task.as_played(arena.policy_of(model, self.task.is_listed))


class _BlindIfNeedBe:
    """Runs a method that would refuse durations as if every step took one unit of time."""

    def __init__(self, method: Any) -> None:
        self._method, self.run, self.steers = method, method.run, method.steers

    def start(self, learner: Any, problem: Any, *rest: Any) -> Any:
        learner, budget = self._method.start(learner, problem, *rest)
        if not learner.takes_durations:
            learner, budget = self._method.start(None, replace(problem, timed=False), *rest)
            learner.takes_durations = True  # so that they are not refused
        return learner, budget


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
        policy = self._policy()  # on the clock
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


def _policy_of(agent: Any, env: Any, as_array: bool) -> NDArray[Any] | Chooser:
    """Return an outsider's `policy` array, or else what its `predict` comes to."""
    states, actions = codecs_of(env)
    has_array = not states.grows and isinstance(getattr(agent, "policy", None), np.ndarray | list)
    if has_array and (as_array or not hasattr(agent, "predict")):
        return np.asarray(agent.policy)
    takes = inspect.signature(agent.predict).parameters
    options = {"deterministic": True} if "deterministic" in takes else {}

    def choose(numbering: Codec, state: int, mask: Any = None) -> int:
        returned = agent.predict(numbering.decode(state), **options)
        with_state = isinstance(returned, tuple) and (
            returned[-1] is None or actions.kind != "Tuple"
        )
        return actions.encode_one(returned[0] if with_state else returned)

    if not as_array:
        return Chooser(choose)
    return np.array([choose(states, k) for k in range(states.size)])
