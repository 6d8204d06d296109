"""One call of `learn`: from an env to its oracle and objective, and on to the agent's method."""

import logging
import warnings
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from pilearn_gym.agents.budget import Request
from pilearn_gym.agents.callbacks import Monitor
from pilearn_gym.agents.guarantees.episodes import always_cut, misfit
from pilearn_gym.agents.guarantees.report import SETTLED, Circumstances
from pilearn_gym.agents.knowledge import Knowledge
from pilearn_gym.agents.learner import Learner, Problem
from pilearn_gym.agents.records import resized
from pilearn_gym.agents.sampling.sampler import Sampler, Stopped, Terminated
from pilearn_gym.agents.sketch.change import CHANGED, ChangeWatch
from pilearn_gym.agents.walking.walker import Walker
from pilearn_gym.mdp.objective import describe_objective, resolve_gamma
from pilearn_gym.oracles.access import HOW_TO_REACH_STATES, open_oracle
from pilearn_gym.oracles.oracle import Oracle
from pilearn_gym.oracles.trajectories import TrajectoryOracle

_SURPRISE = 50  # samples
_log = logging.getLogger("pilearn_gym")


class Method(Protocol):
    """How an agent spends its samples. An agent picks one when it is made."""

    @property
    def steers(self) -> bool:
        """Whether the env's random numbers are steered."""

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
        reset_options: dict[str, Any] | None,
    ) -> None:
        self.agent, self.known, self.env = agent, known, env
        self.request, self.monitor, self._method = request, monitor, method
        self.reset_options = reset_options
        self._walker: Walker | None = None
        self._remarks: list[str] = []
        states = known.codecs[0] if known.learner and known.codecs else None
        self.oracle = oracle = open_oracle(
            env,
            known.rng,
            known.stream,
            request.samples,
            reset_options=reset_options,
            states=states,
        )
        if not oracle.generative and (reason := method.needs_every_state(request)):
            raise ValueError(
                f"{reason} must start from any state, and this env can only be followed along its "
                f"trajectories. {HOW_TO_REACH_STATES}"
            )
        if agent.reward_range:
            oracle.limit_rewards(*agent.reward_range)
        if known.learner:
            _merge_masks(known.learner, oracle)

    def complete(self, gamma: float | None, n_jobs: int | None, factory: Any) -> None:
        """Learn under the objective that `gamma` asks for."""
        learner, earlier = self.known.learner, self.known.circumstances
        watch = ChangeWatch(learner.sketch) if learner else None
        self._begun, self._changed = False, earlier is not None and CHANGED in earlier.doubts
        try:
            with (
                Sampler(self.oracle, self.monitor, n_jobs, factory) as self.sampler,
                suppress(Stopped),
            ):
                while not self._learn_one_objective(gamma):
                    pass
            self._changed = self._changed or bool(watch and watch.convicts())
        finally:
            self.monitor.count(self.oracle.spent)
            self.monitor.close()
            if self._begun:
                self.known.circumstances = self.circumstances()

    def check_objective(self, gamma: float | None, gap: float) -> str | None:
        """Remark, for the report, on an objective that does not fit the env's own episodes."""
        learner = self.known.learner
        assert learner is not None
        notice = always_cut(learner, self.oracle)
        if not notice and gap <= SETTLED.loss and gamma in (None, 1):  # a given discount stands
            notice = misfit(learner, self.oracle)
        if notice:
            self._remarks.append(notice)
            self.known.circumstances = self.circumstances()
        return notice

    def start_walking(self) -> Walker:
        """Return what follows the env's trajectories for the agent's learner."""
        assert isinstance(self.oracle, TrajectoryOracle)
        assert self.known.learner is not None
        self._walker = Walker(self.oracle, self.known.learner, self.monitor, self.known.stream)
        return self._walker

    def circumstances(self) -> Circumstances:
        """Sum up what the run has shown so far, for the report."""
        oracle, rewards = self.oracle, self.oracle.reward_range
        seen = Circumstances(
            oracle.access,
            oracle.steered,
            oracle.doubts + [CHANGED] * self._changed,
            oracle.remarks + self._remarks,
            rewards is not None and rewards[0] == rewards[1],
        )
        return self._walker.with_findings(seen) if self._walker else seen

    def begin(self, learner: Learner, budget: int) -> None:
        """Take on a learner, now that nothing can refuse the call any more."""
        self.adopt(learner)
        oracle, known, self._begun, self._walker = self.oracle, self.known, True, None
        known.codecs, known.circumstances = (oracle.states, oracle.actions), self.circumstances()
        self.agent.access, self.agent.certificate = oracle.access, None
        oracle.draw_from(known.key, learner.problem.visits, self._method.steers)
        learner.sketch.cautious, learner.sketch.steered = not oracle.generative, oracle.steered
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
            elif asked is None:
                self._announce(gamma, changed=learner is not None)
            if learner and gamma is not None:
                learner = learner.with_discount(gamma)
        elif asked is None and oracle.terminates is False:
            warnings.warn(
                f"This env never terminates, but the agent keeps the gamma={gamma:g} of the one "
                "that did. Use a new agent for average reward.",
                stacklevel=4,
            )
        if learner:
            problem = learner.problem
        else:
            visits = np.zeros(oracle.mask.shape, np.int64)
            problem = Problem(oracle.mask.copy(), oracle.start.copy(), gamma, visits)
        if isinstance(oracle, TrajectoryOracle):
            if learner and len(problem.mask) != len(oracle.mask):
                learner.resize(oracle.mask)
            oracle.share_mask(problem.mask)
        _log.info("%r: %s, access by %s", self.agent, describe_objective(gamma), oracle.access)
        try:
            self._method.run(self, learner, problem)
        except Terminated:
            return False
        return True

    def _announce(self, gamma: float, changed: bool) -> None:
        """Say that an env with no table has ended an episode, and so gets a discount."""
        if not changed and self.oracle.access == "table":
            return
        notice = (
            f"The env set `terminated`, so the objective is the {describe_objective(gamma)}, not "
            "average reward. Pass gamma to choose a discount, or 1 for total reward. If the "
            "episode was only cut short, the env should set `truncated` instead."
        )
        self._remarks.append(notice)
        # Episodes that end from the first are no surprise. An end after a long stretch is.
        if changed and self.known.learner and self.known.learner.problem.visits.sum() > _SURPRISE:
            warnings.warn(notice, stacklevel=5)


def _merge_masks(learner: Learner, oracle: Oracle) -> None:
    """Add newly met states to the learner's mask, or refuse an env that allows other actions."""
    (n_states, n_actions), states = learner.problem.mask.shape, oracle.states
    if n_actions != oracle.actions.size or not (states.grows or n_states == states.size):
        raise ValueError(
            f"This agent has learned a problem with {n_states} states and {n_actions} actions, but "
            f"the env has {states.size} and {oracle.actions.size}. Use a new agent."
        )
    if n_states != len(oracle.mask):
        learner.resize(resized(learner.problem.mask, len(oracle.mask)))
    learned = learner.problem.mask
    met = learned.any(axis=1)
    comparable = met & oracle.mask.any(axis=1) if oracle.mask_grows else met
    differs = comparable & (learned != oracle.mask).any(axis=1)
    if differs.any():
        raise ValueError(
            f"This env allows other actions in state {states.name(int(differs.argmax()))} than "
            "the one that the agent has learned. Use a new agent."
        )
    learned |= oracle.mask
