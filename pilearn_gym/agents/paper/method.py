"""How the paper variant spends its samples: one run of Algorithm 1, or Theorem 3's trials."""

import math
import sys
import warnings
from dataclasses import dataclass, replace

from pilearn_gym._random import new_stream
from pilearn_gym.agents.budget import Request, default_budget, refuse_endless
from pilearn_gym.agents.callbacks import Monitor
from pilearn_gym.agents.guarantees.certificate import Certificate
from pilearn_gym.agents.learner import Learner, Problem
from pilearn_gym.agents.paper.learner import PaperLearner, PaperSetup
from pilearn_gym.agents.paper.trials import Trials
from pilearn_gym.agents.run import Run
from pilearn_gym.agents.sampling.sampler import Observer, Terminated
from pilearn_gym.oracles.oracle import Oracle


@dataclass(frozen=True)
class PaperMethod:
    """Runs for a T that is fixed beforehand, since the step sizes depend on it."""

    t_mix: float | None
    tau: float | None
    steers = False

    def needs_every_state(self, request: Request) -> str:
        """Name what cannot be done along trajectories."""
        return "variant='paper'"

    def run(self, run: Run, learner: Learner | None, problem: Problem) -> None:
        """Learn, going on from `learner` if there is one."""
        oracle, request = run.oracle, run.request
        setup = PaperSetup.of(oracle, problem.gamma, self.t_mix, self.tau)
        if request.delta is not None:
            return _run_trials(run, problem, setup)
        budget = request.samples or default_budget(oracle)
        if request.epsilon is not None:
            T = setup.samples_for(problem, request.epsilon)
            budget = math.ceil(_within_cap(T, request, oracle, "Theorem 2"))
        if learner is None:
            learner = PaperLearner(problem, setup, budget, new_stream(run.known.rng))
        assert isinstance(learner, PaperLearner)
        learner.check_fits(setup)
        if request.epsilon is not None and not learner.has_steps_for(budget):
            warnings.warn(
                "The first learn fixed the step sizes for another T, so Theorem 2's guarantee does "
                "not hold. Use a new agent.",
                stacklevel=5,
            )
        if request.epsilon is not None and oracle.doubts:
            warnings.warn(f"Theorem 2's guarantee does not hold. {oracle.doubts[0]}", stacklevel=5)
        run.begin(learner, budget)
        run.sampler.feed(learner, budget)


def _run_trials(run: Run, problem: Problem, setup: PaperSetup) -> None:
    """Theorem 3. The trials start afresh, and the best one becomes the agent."""
    oracle, request, rng = run.oracle, run.request, run.known.rng
    epsilon, delta = request.epsilon, request.delta
    assert epsilon is not None
    assert delta is not None
    trials = Trials.for_guarantee(problem, setup, epsilon, delta)
    trials = replace(trials, reset_options=run.reset_options)
    wanted = oracle.spent + trials.samples
    total = int(_within_cap(wanted, request, oracle, "Theorem 3"))
    if total < wanted:
        trials = trials.shrunk_to(total - oracle.spent)
    print(f"Theorem 3: {trials.K} trials, {total:,} samples in all.", file=sys.stderr)
    untrained = PaperLearner(problem, setup, trials.T, new_stream(rng))
    run.begin(run.known.learner or untrained, total)

    best, relay = -math.inf, _Relay(oracle, run.monitor)
    for outcome in trials.run(run.env, rng, relay):
        if outcome.learner and outcome.value > best:
            run.adopt(outcome.learner)
            best = outcome.value
        oracle.doubts += [doubt for doubt in outcome.doubts if doubt not in oracle.doubts]
        relay.finish_trial(outcome.samples)
        if outcome.learner is None:
            oracle.terminates = True
            oracle.watch_for_termination()
            raise Terminated
    if oracle.doubts:
        warnings.warn(f"No certificate is issued. {oracle.doubts[0]}", stacklevel=6)
    elif total == wanted:
        lower = best - epsilon / 3
        upper = math.nextafter(lower + epsilon, -math.inf)  # so that rounding keeps it within ε
        run.agent.certificate = Certificate(lower, upper, epsilon, delta)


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
