"""How the default variant and the baselines spend a budget, or earn a certificate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from pilearn_gym.agents.budget import Request, default_budget, default_cap, stopping_points
from pilearn_gym.agents.guarantees.certificate import certify
from pilearn_gym.agents.guarantees.report import is_finished
from pilearn_gym.agents.learner import Learner
from pilearn_gym.agents.problem import Problem
from pilearn_gym.agents.run import Run


@dataclass(frozen=True)
class Anytime:
    """The method of a learner that can stop at any sample."""

    new_learner: Callable[[Problem], Learner]
    steers: bool = False
    bound_to_rounds: str | None = None  # the agent's name, if it cannot follow trajectories

    def needs_every_state(self, request: Request) -> str | None:
        """Name what cannot be done along trajectories, if anything."""
        return self.bound_to_rounds or (None if request.epsilon is None else "A certificate")

    def run(self, run: Run, learner: Learner | None, problem: Problem) -> None:
        """Learn, going on from `learner` if there is one."""
        oracle, request = run.oracle, run.request
        learner = learner or self.new_learner(problem)
        budget = request.samples or (default_cap if request.epsilon else default_budget)(oracle)
        if request.epsilon is not None:
            prove = certify(learner, run.sampler, request, budget, run.known.rng)
            run.begin(learner, budget)
            run.agent.certificate = prove()
            return
        run.begin(learner, budget)
        spend = (
            partial(run.sampler.feed, learner) if oracle.generative else run.start_walking().walk
        )
        for samples in () if request.samples else stopping_points(oracle, budget):
            spend(samples)
            if is_finished(learner, run.circumstances()):
                return
        spend(budget)
