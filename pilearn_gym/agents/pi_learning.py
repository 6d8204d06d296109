"""The π learning agent, in its practical and its paper variant."""

import math
import sys
import warnings
from numbers import Real
from typing import Any, Literal

from pilearn_gym._random import new_stream
from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.budget import Request, default_budget, refuse_endless
from pilearn_gym.agents.callbacks import Monitor
from pilearn_gym.agents.guarantees.certificate import Certificate
from pilearn_gym.agents.learner import Learner, Problem
from pilearn_gym.agents.paper.learner import PaperLearner, PaperSetup
from pilearn_gym.agents.paper.trials import Trials
from pilearn_gym.agents.practical.learner import PracticalLearner
from pilearn_gym.agents.practical.on_trajectory import TrajectoryLearner
from pilearn_gym.agents.sampling.sampler import Observer, Sampler, Terminated
from pilearn_gym.oracles.oracle import Oracle


class PiLearningAgent(Agent):
    """Primal-Dual π Learning: learns a tabular policy from samples, without storing a model.

    Args:
        variant: "practical" needs no settings and few samples; the paper's theorems do not cover
            it. "paper" is Algorithm 1, corrected; it needs about a thousand times the samples.
        gamma: the discount. None means average reward, or 0.99 if the problem terminates.
        t_mix, tau: the paper's two constants (see `diagnose`). Only the paper variant uses them.
        reward_range: (lowest, highest) reward. Guarantees and the paper variant need it where the
            env has no table.
        seed: fixes the result. Global random state is never used.

    With the paper variant, `learn(env, epsilon=…)` runs Theorem 2's T samples, and adding `delta`
    runs Theorem 3's trials.

    >>> agent = PiLearningAgent(seed=0).learn("pilearn/Maintenance-v0")
    >>> agent.predict([0, 1, 2, 3])[0]
    array([0, 0, 0, 1])
    """

    def __init__(
        self,
        *,
        variant: Literal["practical", "paper"] = "practical",
        gamma: float | None = None,
        t_mix: float | None = None,
        tau: float | None = None,
        reward_range: tuple[float, float] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(gamma=gamma, reward_range=reward_range, seed=seed)
        if variant not in ("practical", "paper"):
            raise ValueError(f"variant must be 'practical' or 'paper'; got {variant!r}.")
        for name, value in (("t_mix", t_mix), ("tau", tau)):
            if value is not None and not (isinstance(value, Real) and value >= 1):
                raise ValueError(f"{name} must be a number, 1 or more; got {value!r}.")
        self.variant, self.t_mix, self.tau = variant, t_mix and float(t_mix), tau and float(tau)
        self._settings = {"variant": variant, "t_mix": self.t_mix, "tau": self.tau} | self._settings
        self._has_warned = False

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, None]:
        """Return (action, None) for one observation or a batch, following `policy`."""
        prediction = super().predict(observation, state, episode_start, deterministic)
        if deterministic and self.variant == "paper" and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "The paper variant's output is a random policy, and its likeliest actions can be "
                "far worse. Pass deterministic=False to follow it.",
                stacklevel=2,
            )
        return prediction

    def _needs_every_state(self, request: Request) -> str | None:
        return "variant='paper'" if self.variant == "paper" else super()._needs_every_state(request)

    def _new_learner(
        self, problem: Problem, oracle: Oracle
    ) -> PracticalLearner | TrajectoryLearner:
        return (PracticalLearner if oracle.generative else TrajectoryLearner)(problem)

    def _suit(self, learner: Learner, oracle: Oracle) -> Learner:
        assert isinstance(learner, PracticalLearner | TrajectoryLearner)
        if isinstance(learner, PracticalLearner) == oracle.generative:
            return learner
        successor = self._new_learner(learner.problem, oracle)
        successor.take_over(*learner.estimates())
        return successor

    def _run(
        self,
        learner: Learner | None,
        problem: Problem,
        sampler: Sampler,
        monitor: Monitor,
        request: Request,
    ) -> None:
        if self.variant == "practical":
            return super()._run(learner, problem, sampler, monitor, request)
        oracle = sampler.oracle
        setup = PaperSetup.of(oracle, problem.gamma, self.t_mix, self.tau)
        if request.delta is not None:
            return self._run_trials(problem, setup, sampler, monitor, request)
        budget = request.samples or default_budget(oracle)
        if request.epsilon is not None:
            T = setup.samples_for(problem, request.epsilon)
            budget = math.ceil(_within_cap(T, request, oracle, "Theorem 2"))
        if learner is None:
            learner = PaperLearner(problem, setup, budget, new_stream(self._rng))
        assert isinstance(learner, PaperLearner)
        learner.check_fits(setup)
        if request.epsilon is not None and not learner.has_steps_for(budget):
            warnings.warn(
                "The first learn fixed the step sizes for another T, so Theorem 2's guarantee does "
                "not hold. Use a new agent.",
                stacklevel=4,
            )
        self._begin(learner, oracle, monitor, budget)
        sampler.feed(learner, budget)

    def _run_trials(
        self,
        problem: Problem,
        setup: PaperSetup,
        sampler: Sampler,
        monitor: Monitor,
        request: Request,
    ) -> None:
        """Theorem 3. The trials start afresh, and the best one becomes the agent."""
        oracle, (_, epsilon, delta) = sampler.oracle, request
        assert epsilon is not None
        assert delta is not None
        trials = Trials.for_guarantee(problem, setup, epsilon, delta)
        wanted = oracle.spent + trials.samples
        total = int(_within_cap(wanted, request, oracle, "Theorem 3"))
        if total < wanted:
            trials = trials.shrunk_to(total - oracle.spent)
        print(f"Theorem 3: {trials.K} trials, {total:,} samples in all.", file=sys.stderr)
        untrained = PaperLearner(problem, setup, trials.T, new_stream(self._rng))
        self._begin(self._learner or untrained, oracle, monitor, total)

        best, relay = -math.inf, _Relay(oracle, monitor)
        for outcome in trials.run(self._env, self._rng, relay):
            if outcome.learner and outcome.value > best:
                self._learner, self.gamma, best = outcome.learner, problem.gamma, outcome.value
            relay.finish_trial(outcome.samples)
            if outcome.learner is None:
                oracle.terminates = True
                oracle.watch_for_termination()
                raise Terminated
        if total == wanted:
            lower = best - epsilon / 3
            upper = math.nextafter(lower + epsilon, -math.inf)  # so that rounding keeps it within ε
            self.certificate = Certificate(lower, upper, epsilon, delta)


class _Relay(Observer):
    """Adds the samples of trials, which have oracles of their own, to the run's count."""

    def __init__(self, oracle: Oracle, monitor: Monitor) -> None:
        self._counter, self._monitor, self._earlier = oracle.counter, monitor, oracle.spent

    def samples_until_due(self) -> int:
        return self._monitor.samples_until_due()

    def report(self, spent: int) -> None:
        self._counter[0] = self._earlier + spent
        self._monitor.report(self._earlier + spent)

    def finish_trial(self, samples: int) -> None:
        self.report(samples)
        self._earlier += samples


def _within_cap(wanted: float, request: Request, oracle: Oracle, theorem: str) -> float:
    """Return the samples to draw: what the theorem wants, unless the user's cap is lower."""
    if request.samples is None:
        refuse_endless(wanted, oracle, theorem)
    elif wanted > request.samples:
        warnings.warn(
            f"{theorem} asks for {wanted:.2g} samples. The cap of {request.samples:,} is lower, so "
            "its guarantee does not hold.",
            stacklevel=5,
        )
        return request.samples
    return wanted
