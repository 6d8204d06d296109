"""How the default variant and the baselines spend a budget, or earn a certificate."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

from pilearn_gym.agents.budget import Request, default_budget, default_cap
from pilearn_gym.agents.guarantees.certificate import certify
from pilearn_gym.agents.learner import Learner, Problem
from pilearn_gym.agents.run import Run
from pilearn_gym.agents.sampling.explorer import Explorer
from pilearn_gym.oracles.oracle import Oracle


@dataclass(frozen=True)
class Anytime:
    """The method of a learner that can stop at any sample.

    `suit(learner, problem, oracle)` returns the learner that carries on, or a new one.
    """

    suit: Callable[[Learner | None, Problem, Oracle], Learner]
    bound_to_rounds: str | None = None  # the agent's name, if it cannot follow trajectories

    def needs_every_state(self, request: Request) -> str | None:
        """Name what cannot be done along trajectories, if anything."""
        return self.bound_to_rounds or (None if request.epsilon is None else "A certificate")

    def run(self, run: Run, learner: Learner | None, problem: Problem) -> None:
        """Learn, going on from `learner` if there is one."""
        oracle, request, known = run.oracle, run.request, run.known
        learner = self.suit(learner, problem, oracle)
        budget = request.samples or (default_cap if request.epsilon else default_budget)(oracle)
        if request.epsilon is not None:
            prove = certify(learner, run.sampler, request, budget, known.rng)
            run.begin(learner, budget)
            run.agent.certificate = prove()
            return
        run.begin(learner, budget)
        if oracle.generative:
            run.sampler.feed(learner, budget)
        else:
            known.explorer = known.explorer or Explorer.of(problem.mask.shape)
            run.sampler.walk(learner, known.explorer, known.stream, budget)
        if run.agent.num_timesteps < (pairs := problem.mask.sum()) and oracle.generative:
            warnings.warn(
                f"{run.agent.num_timesteps:,} samples cannot try all {pairs:,} state-action pairs "
                "once, so the policy means little yet.",
                stacklevel=5,
            )
