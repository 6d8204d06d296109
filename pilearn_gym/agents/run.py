"""One call of `learn`: from an env to its oracle and objective, and on to the agent's method."""

import logging
import warnings
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.budget import Request
from pilearn_gym.agents.callbacks import Monitor
from pilearn_gym.agents.knowledge import Knowledge
from pilearn_gym.agents.learner import Learner, Problem
from pilearn_gym.agents.sampling.sampler import Sampler, Stopped, Terminated
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.mdp.objective import describe_objective, resolve_gamma
from pilearn_gym.oracles.access import HOW_TO_REACH_STATES, open_oracle
from pilearn_gym.oracles.oracle import Oracle
from pilearn_gym.oracles.stepping import EnvOracle

_log = logging.getLogger("pilearn_gym")


class Method(Protocol):
    """How an agent spends its samples. An agent picks one when it is made."""

    def needs_every_state(self, request: Request) -> str | None:
        """Name what cannot be done along trajectories, if anything."""

    def run(self, run: "Run", learner: Learner | None, problem: Problem) -> None:
        """Learn, going on from `learner` if there is one."""


class Run:
    """Opens an env for an agent, and refuses one that the agent cannot go on with."""

    def __init__(
        self,
        agent: Any,
        known: Knowledge,
        method: Method,
        env: Any,
        request: Request,
        monitor: Monitor,
    ) -> None:
        self.agent, self.known, self.env = agent, known, env
        self.request, self.monitor, self._method = request, monitor, method
        codecs = (
            Codec.of(env.observation_space, "observation"),
            Codec.of(env.action_space, "action"),
        )
        sizes = codecs[0].size, codecs[1].size
        if known.learner and known.learner.problem.mask.shape != sizes:
            raise ValueError(
                "This agent has learned a problem with {} states and {} actions, but the env has "
                "{} and {}. Use a new agent.".format(*known.learner.problem.mask.shape, *sizes)
            )
        self.oracle = oracle = open_oracle(env, known.rng, known.stream, request.samples)
        if not oracle.generative and (reason := method.needs_every_state(request)):
            raise ValueError(
                f"{reason} must start from any state, and this env can only be followed along its "
                f"trajectories. {HOW_TO_REACH_STATES}"
            )
        if agent.reward_range:
            oracle.limit_rewards(*agent.reward_range)
        if known.learner:
            _merge_masks(known.learner.problem.mask, oracle)
        known.codecs, agent.access = codecs, oracle.access
        self.sampler = Sampler(oracle, monitor)

    def complete(self, gamma: float | None) -> None:
        """Learn under the objective that `gamma` asks for."""
        try:
            with suppress(Stopped):
                while not self._learn_one_objective(gamma):
                    pass
        finally:
            self.monitor.count(self.oracle.spent)
            self.monitor.close()
        self.monitor.end()

    def begin(self, learner: Learner, budget: int) -> None:
        """Take on a learner, now that nothing can refuse the call any more."""
        self.adopt(learner)
        self.agent.certificate = None
        self.monitor.begin(budget, f"{describe_objective(self.agent.gamma)}, {self.oracle.access}")

    def adopt(self, learner: Learner) -> None:
        """Make a learner the agent's own."""
        self.known.learner, self.agent.gamma = learner, learner.problem.gamma

    def _learn_one_objective(self, asked: float | None) -> bool:
        """Run, and return False if the env turns out to terminate, which changes the objective."""
        oracle, learner = self.oracle, self.known.learner
        gamma = learner.problem.gamma if learner else None
        if gamma is None:
            gamma = resolve_gamma(asked, bool(oracle.terminates))
            if gamma is None:
                oracle.watch_for_termination()
            elif learner:
                learner = learner.with_discount(gamma)
        elif asked is None and oracle.terminates is False:
            warnings.warn(
                f"This env never terminates, but the agent keeps the gamma={gamma:g} of the one "
                "that did. Use a new agent for average reward.",
                stacklevel=4,
            )
        problem = (
            learner.problem if learner else Problem(oracle.mask.copy(), oracle.start.copy(), gamma)
        )
        if isinstance(oracle, EnvOracle):
            oracle.share_mask(problem.mask)
        _log.info("%r: %s, access by %s", self.agent, describe_objective(gamma), oracle.access)
        try:
            self._method.run(self, learner, problem)
        except Terminated:
            return False
        return True


def _merge_masks(learned: NDArray[np.bool_], oracle: Oracle) -> None:
    """Add newly met states to the learner's mask, or refuse an env that allows other actions."""
    met = learned.any(axis=1)
    comparable = met & oracle.mask.any(axis=1) if oracle.mask_grows else met
    differs = comparable & (learned != oracle.mask).any(axis=1)
    if differs.any():
        raise ValueError(
            f"This env allows other actions in state {oracle.states.decode(differs.argmax())} than "
            "the one that the agent has learned. Use a new agent."
        )
    learned |= oracle.mask
