"""Theorem 3: K independent runs of Algorithm 1, of which the best by Lemma 3 is kept."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pilearn_gym._random import new_stream
from pilearn_gym.agents.budget import Request
from pilearn_gym.agents.guarantees.rollout import Schedule, simulate
from pilearn_gym.agents.learner import Problem
from pilearn_gym.agents.primal_dual.paper import PaperLearner, PaperSetup
from pilearn_gym.agents.sampler import Observer, Sampler
from pilearn_gym.envs.copying import EnvCopies
from pilearn_gym.exact.assumptions.theory import theorem_3_trials
from pilearn_gym.oracles.access import open_oracle
from pilearn_gym.oracles.oracle import Terminated


class Outcome(NamedTuple):
    """What a trial brings back. `learner` is None if the env turned out to terminate."""

    learner: PaperLearner | None
    value: float
    samples: int
    doubts: list[str]


@dataclass(frozen=True)
class Trials:
    """K trials, each of T samples to learn and a schedule to evaluate."""

    problem: Problem
    setup: PaperSetup
    K: int
    T: int
    schedule: Schedule
    reset_options: dict[str, Any] | None = None

    @classmethod
    def for_guarantee(cls, problem: Problem, setup: PaperSetup, request: Request) -> "Trials":
        """Split ε in three: for the best trial's shortfall, and for two errors of evaluation."""
        epsilon, delta = request.epsilon, request.delta
        assert epsilon is not None
        assert delta is not None
        K = theorem_3_trials(delta)
        T = math.ceil(min(setup.samples_for(problem, epsilon / 3), 1e30))
        schedule = Schedule.for_precision(
            epsilon / 3, delta / (2 * K), setup.reward_range, problem.gamma, setup.t_mix
        )
        return cls(problem, setup, K, T, schedule, request.reset_options)

    @property
    def samples(self) -> int:
        """The samples of all trials. Episodes that terminate use fewer."""
        return self.K * (self.T + math.prod(self.schedule))

    def shrunk_to(self, cap: int) -> "Trials":
        """Fit the trials into fewer samples, a tenth of them for evaluation."""
        each = cap // self.K
        length = self.schedule.length if self.problem.gamma is not None else each // 10
        length = max(1, min(length, each // 10))
        episodes = min(each // 10 // length, self.schedule.episodes)
        return replace(self, T=each - episodes * length, schedule=Schedule(episodes, length))

    def run(self, env: Any, rng: np.random.Generator, observer: Observer) -> Iterator[Outcome]:
        """Yield the outcomes in order. Each trial has its own seed, so workers do not matter."""
        import joblib  # slow to import, and rarely needed

        seeds = rng.integers(2**63, size=self.K).tolist()
        if joblib.effective_n_jobs(None) == 1 and not _backend_is_dask(joblib):
            return (_Trial(self, env, seed).run(observer) for seed in seeds)
        # The env travels inside the callable: joblib would scatter an argument to one Dask worker,
        # and it would be lost with that worker.
        copies = EnvCopies(env)
        jobs = (joblib.delayed(_Trial(self, copies, seed))() for seed in seeds)
        return joblib.Parallel(return_as="generator", batch_size=1)(jobs)


@dataclass(eq=False)  # Dask hashes it
class _Trial:
    trials: Trials
    env: Any  # or, on a worker, a function that makes a copy of it
    seed: int

    def __call__(self) -> Outcome:
        """Run on a copy of the env, which threads would otherwise share."""
        return _Trial(self.trials, self.env(), self.seed).run(Observer())

    def run(self, observer: Observer) -> Outcome:
        trials, rng = self.trials, np.random.default_rng(self.seed)
        problem = trials.problem
        oracle = open_oracle(self.env, rng, trials.T, reset_options=trials.reset_options)
        oracle.limit_rewards(*trials.setup.reward_range)
        oracle.set_objective(problem.gamma)
        learner = PaperLearner(problem, trials.setup, trials.T, new_stream(rng))
        sampler, until = Sampler(oracle, self.seed, observer), trials.T + math.prod(trials.schedule)
        try:
            sampler.train(learner, trials.T)
            values = simulate(sampler, learner.policy(), problem.gamma, trials.schedule, until, rng)
        except Terminated:
            return Outcome(None, math.nan, oracle.spent, oracle.doubts)
        return Outcome(
            learner, float(values.mean()) if values.size else 0.0, oracle.spent, oracle.doubts
        )


def _backend_is_dask(joblib: Any) -> bool:
    return "Dask" in type(joblib.parallel.get_active_backend()[0]).__name__
