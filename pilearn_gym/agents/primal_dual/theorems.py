"""How the paper variant spends its samples: one run of Algorithm 1, or Theorem 3's trials."""

import math
import sys
from dataclasses import astuple, dataclass
from typing import Any

from pilearn_gym._random import new_stream
from pilearn_gym._warnings import warn
from pilearn_gym.agents.budget import Request, default_budget, refuse_endless
from pilearn_gym.agents.guarantees.certificate import Certificate
from pilearn_gym.agents.learner import Learner, Problem
from pilearn_gym.agents.primal_dual.paper import PaperLearner, PaperSetup
from pilearn_gym.agents.primal_dual.trials import Trials
from pilearn_gym.agents.run import Result, require_access
from pilearn_gym.agents.sampler import Observer
from pilearn_gym.oracles.oracle import Oracle, Terminated

_OWN_STEPS = "The theorems need the paper's own step sizes, and alpha or beta was set."


@dataclass(frozen=True)
class PaperMethod:
    """Runs for a T that is fixed beforehand, since the step sizes depend on it."""

    t_mix: float | None
    tau: float | None
    alpha: float | None
    beta: float | None
    steers = False

    def start(
        self, learner: Learner | None, problem: Problem, oracle: Oracle, request: Request, rng: Any
    ) -> tuple[Learner, int]:
        """Return the learner to go on with, and its budget, or refuse the call."""
        if request.delta is not None:  # the trials have oracles of their own
            oracle.find_timing()
        require_access(oracle, "variant='paper'", trajectories=False, durations=False)
        setup = PaperSetup.of(oracle, problem.gamma, *astuple(self))
        if request.delta is not None:
            trials = Trials.for_guarantee(problem, setup, request)
            total = int(_within_cap(oracle.spent + trials.samples, request, oracle, "Theorem 3"))
            return learner or PaperLearner(problem, setup, trials.T, new_stream(rng)), total

        budget = request.samples or default_budget(oracle)
        if request.epsilon is not None:
            T = setup.samples_for(problem, request.epsilon)
            budget = math.ceil(_within_cap(T, request, oracle, "Theorem 2"))
        learner = learner or PaperLearner(problem, setup, budget, new_stream(rng))
        assert isinstance(learner, PaperLearner)
        learner.check_fits(setup)
        if request.epsilon is not None and (self.alpha or self.beta):
            warn(f"Theorem 2's guarantee does not hold. {_OWN_STEPS}")
        elif request.epsilon is not None and not learner.has_steps_for(budget):
            warn(
                "The first learn fixed the step sizes for another T, so Theorem 2's guarantee does "
                "not hold. Use a new agent."
            )
        if request.epsilon is not None and oracle.doubts:
            warn(f"Theorem 2's guarantee does not hold. {oracle.doubts[0]}")
        return learner, budget

    def run(
        self, learner: Learner, sampler: Any, request: Request, budget: int, rng: Any
    ) -> Result:
        """Run Algorithm 1 once or, with a delta, as Theorem 3's trials, which start afresh."""
        if request.delta is None or request.epsilon is None:
            sampler.train(learner, budget)
            return Result(learner)

        oracle, problem, epsilon = sampler.oracle, learner.problem, request.epsilon
        setup = PaperSetup.of(oracle, problem.gamma, *astuple(self))
        trials = Trials.for_guarantee(problem, setup, request)
        if capped := budget < oracle.spent + trials.samples:
            trials = trials.shrunk_to(budget - oracle.spent)
        print(f"Theorem 3: {trials.K} trials, {budget:,} samples in all.", file=sys.stderr)

        best, relay = -math.inf, _Relay(oracle, sampler.observer)
        for outcome in trials.run(request.env, rng, relay):
            oracle.doubts += [doubt for doubt in outcome.doubts if doubt not in oracle.doubts]
            relay.finish_trial(outcome.samples)
            if outcome.learner is None:
                oracle.terminates = True
                raise Terminated
            if outcome.value > best:
                learner, best = outcome.learner, outcome.value
        if objections := oracle.doubts + [_OWN_STEPS] * bool(self.alpha or self.beta):
            warn(f"No certificate is issued. {objections[0]}")
        if objections or capped:
            return Result(learner)
        lower = best - epsilon / 3
        upper = math.nextafter(lower + epsilon, -math.inf)  # so that rounding keeps it within ε
        return Result(learner, None, Certificate(lower, upper, epsilon, request.delta))


class _Relay(Observer):
    """Adds the samples of trials, which have oracles of their own, to the run's count."""

    def __init__(self, oracle: Oracle, observer: Observer) -> None:
        self._counter, self._observer, self._earlier = oracle.counter, observer, oracle.spent

    def samples_until_due(self) -> int:
        return self._observer.samples_until_due()

    def report(self, spent: int) -> None:
        self._counter[0] = self._earlier + spent
        self._observer.report(self._earlier + spent)

    def finish_trial(self, samples: int) -> None:
        self.report(samples)
        self._earlier += samples


def _within_cap(wanted: float, request: Request, oracle: Oracle, theorem: str) -> float:
    """Return the samples to draw: what the theorem wants, unless the user's cap is lower."""
    if request.samples is None:
        refuse_endless(wanted, oracle, theorem)
    elif wanted > request.samples:
        warn(
            f"{theorem} asks for {wanted:.2g} samples. The cap of {request.samples:,} is lower, so "
            "its guarantee does not hold."
        )
        return request.samples
    return wanted
