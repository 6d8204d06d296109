"""How a call of `learn` spends its samples. Nothing here writes to the agent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pilearn_gym._warnings import warn
from pilearn_gym.agents.arrays import resized
from pilearn_gym.agents.budget import (
    Request,
    default_budget,
    default_cap,
    extended_budget,
    stopping_points,
)
from pilearn_gym.agents.empirical.reductions import instant_loop
from pilearn_gym.agents.guarantees.appraisal import Appraisal, appraise
from pilearn_gym.agents.guarantees.certificate import Certificate, certify, require_certifiable
from pilearn_gym.agents.guarantees.report import Findings, is_finished, may_settle
from pilearn_gym.agents.learner import Learner, Problem
from pilearn_gym.mdp.objective import describe_objective, resolve_gamma
from pilearn_gym.oracles.access import HOW_TO_REACH_STATES
from pilearn_gym.oracles.oracle import Oracle

_FIRST_STEPS = 50  # a termination after more samples than these gets a warning


class Result(NamedTuple):
    """What a run ends with. Only the paper variant's trials return a new learner."""

    learner: Learner
    appraisal: Appraisal | None = None
    certificate: Certificate | None = None


@dataclass(frozen=True)
class Method:
    """Runs a learner that can stop at any sample."""

    new_learner: Callable[[Problem], Learner]
    steers: bool = False

    def start(
        self, learner: Learner | None, problem: Problem, oracle: Oracle, request: Request, rng: Any
    ) -> tuple[Learner, int]:
        """Return the learner to go on with, and its budget, or refuse the call."""
        learner = learner or self.new_learner(problem)
        if request.epsilon is None:
            return learner, request.samples or default_budget(oracle)
        require_access(oracle, "A certificate", trajectories=False, durations=False)
        require_certifiable(oracle)
        return learner, request.samples or default_cap(oracle)

    def run(
        self, learner: Learner, sampler: Any, request: Request, budget: int, rng: Any
    ) -> Result:
        """Learn, check the policy on fresh samples, and go on if there is no budget to meet."""
        oracle = sampler.oracle
        if request.epsilon is not None:
            certificate = certify(learner, sampler, request, budget, rng, self.steers)
            return Result(learner, certificate=certificate)

        # Along trajectories, the steps that follow the policy are the check.
        checks = learner.is_checked and oracle.generative
        most = extended_budget(oracle, budget) if learner.is_checked else budget
        for stop in [budget] if request.samples else stopping_points(oracle, budget, most):
            held_out = checks * learner.check.due(learner.model.samples, stop - oracle.spent)
            sampler.train(learner, stop - held_out, self.steers and not learner.check.refuted)
            _refuse_instant_loop(learner, oracle)
            if checks:
                learner.check.draw(learner, sampler, stop - oracle.spent)

            seen = Findings.of(oracle, self.steers)
            appraisal = appraise(learner, seen.time_limit, seen.is_finite)
            learner.check.refuted = appraisal.is_refuted
            shown = learner, seen, appraisal
            if stop < budget:
                needs_more_states = oracle.opens_states and bool(oracle.doubts)
                goes_on = needs_more_states or not is_finished(*shown)
            else:
                goes_on = may_settle(*shown, most / stop)
            if not goes_on:
                break
        return Result(learner, appraisal)


def require_access(oracle: Oracle, what: str, trajectories: bool, durations: bool) -> None:
    """Refuse an env with only trajectories, or with durations, unless the caller supports that."""
    if not (oracle.generative or trajectories):
        raise ValueError(
            f"{what} must start from any state, and this env can only be followed along its "
            f"trajectories. {HOW_TO_REACH_STATES}"
        )
    if oracle.opens_states and not trajectories:
        raise ValueError(
            f"{what} must have all states listed beforehand, and this simulator's are found as "
            "they are met. Use the default variant with no epsilon, or "
            "SimulatorEnv(simulate, n_states, n_actions)."
        )
    if oracle.timed and not durations:
        raise ValueError(
            f"{what} cannot honour durations, and this env's steps have them. Use the default "
            "variant or ModelBasedAgent, with no epsilon."
        )


def _refuse_instant_loop(learner: Learner, oracle: Oracle) -> None:
    if learner.problem.timed and (pair := instant_loop(learner.model.counts)):
        raise ValueError(
            f"There is a loop that takes no time, through {oracle.name_pair(*pair)}: a policy "
            "could follow it for ever while the clock stands still. Give one of its steps a "
            "duration above 0, or mask it."
        )


def pose(oracle: Oracle, learner: Learner | None, asked: float | None) -> tuple[Any, Problem]:
    """Settle the objective. Return the learner that can go on under it, if any, and the problem."""
    if learner and learner.problem.timed:
        oracle.find_timing()
    elif learner and oracle.timed and not learner.visits().any():
        learner = None
    if learner:
        _go_on_with(learner, oracle)
    gamma = learner.problem.gamma if learner else None
    if gamma is None:
        gamma = resolve_gamma(asked, bool(oracle.terminates))
        if gamma is not None and asked is None:
            _announce_discount(oracle, gamma, learner)
        if learner and gamma is not None:
            learner = learner.with_discount(gamma)
    elif asked is None and oracle.terminates is False:
        warn(
            f"This env never terminates, but the agent keeps the gamma={gamma:g} of the one that "
            "did. Use a new agent for average reward."
        )
    oracle.set_objective(gamma)
    problem = learner.problem if learner else None
    problem = problem or Problem(oracle.mask.copy(), oracle.start.copy(), gamma, oracle.timed)
    oracle.share_mask(problem.mask)
    return learner, problem


def _announce_discount(oracle: Oracle, gamma: float, learner: Learner | None) -> None:
    """Say that an env with no table has ended an episode, and so gets a discount."""
    if learner is None and oracle.access == "table":
        return
    notice = (
        f"The env set `terminated`, so the objective is the {describe_objective(gamma)}, not "
        "average reward. Pass gamma to choose a discount, or 1 for total reward. If the "
        "episode was only cut short, the env should set `truncated` instead."
    )
    oracle.remarks.append(notice)
    if learner and learner.model.samples > _FIRST_STEPS:
        warn(notice)


def _go_on_with(learner: Learner, oracle: Oracle) -> None:
    """Add newly met states to the learner's mask, or refuse an env that is another problem."""
    problem, states = learner.problem, oracle.states
    n_states, n_actions = problem.mask.shape
    if n_actions != oracle.actions.size or not (states.grows or n_states == states.size):
        raise ValueError(
            f"This agent has learned a problem with {n_states} states and {n_actions} actions, but "
            f"the env has {states.size} and {oracle.actions.size}. Use a new agent."
        )
    if problem.timed != oracle.timed:
        raise ValueError(
            f"This env's steps have {'' if oracle.timed else 'no '}durations, unlike those that "
            "the agent has learned from. Use a new agent."
        )
    learned = resized(problem.mask, len(oracle.mask))
    met = learned.any(axis=1)
    comparable = met & oracle.mask.any(axis=1) if oracle.mask_grows else met
    differs = comparable & (learned != oracle.mask).any(axis=1)
    if differs.any():
        raise ValueError(
            f"This env allows other actions in state {states.name(int(np.argmax(differs)))} than "
            "the one that the agent has learned. Use a new agent."
        )
    learner.follow(learned | oracle.mask, oracle.start if oracle.start_is_exact else problem.start)
