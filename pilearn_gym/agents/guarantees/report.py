"""The report of a run: what was done, and how far to trust the policy. It is no proof."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilearn_gym.agents.allocation import shares_numbers
from pilearn_gym.agents.empirical.model import STEERED
from pilearn_gym.agents.exploration.frontier import USUAL_TRIES
from pilearn_gym.agents.guarantees.appraisal import POOR, Appraisal
from pilearn_gym.agents.learner import Learner
from pilearn_gym.mdp.objective import describe_objective
from pilearn_gym.oracles.oracle import Oracle

_FEWEST_A_PAIR = 10
_FEWEST_IN_ALL = 3000  # the rule of three: an outcome of 1 in 1,000 then shows 19 times in 20
_ENDLESS = 1e6  # steps
_UNSTABLE = 0.2  # of the simulated walks from far states, that end beyond all the states met
_TIE = 1e-9  # of the value: below it, rounding tells policies apart


class UnsettledWarning(UserWarning):
    """A `learn` ended with a policy that may be poor. `agent.report` says why."""


class Standard(NamedTuple):
    """The most that a run may show. Gaps are 0 for an optimal policy and 1 for a random one."""

    loss: float  # as a gap
    noise: float  # of the value, as a gap
    influence: float  # of a rare outcome on the value, as a gap
    unknown: float  # the share of the time
    tries: float  # along trajectories, of each pair within reach


SETTLED = Standard(loss=0.01, noise=0.25, influence=0.1, unknown=0.02, tries=USUAL_TRIES)
# This one ends a run with no budget.
FINISHED = Standard(loss=0.0003, noise=0.01, influence=0.01, unknown=0.0, tries=50)


class Findings(NamedTuple):
    """What a run has shown of its env, beside the samples.

    Attributes:
        constant_reward: the env is known to pay the same everywhere.
        is_finite: the observation space lists its states.
        was_cut_short: the run has not reached its end.
        may_mask: the env offers action masks, or that is not known.
    """

    access: str
    steered: bool
    doubts: list[str]
    remarks: list[str]
    constant_reward: bool
    time_limit: int | None = None
    is_finite: bool = False
    was_cut_short: bool = False
    may_mask: bool = True

    @classmethod
    def of(cls, oracle: Oracle, steers: bool, was_cut_short: bool = False) -> "Findings":
        """Sum up what an oracle has shown so far."""
        steered, rewards = steers and oracle.generative and oracle.steerable, oracle.reward_range
        # Where the episode's length or a step's duration varies, equal rewards still add up apart.
        constant = rewards is not None and rewards[0] == rewards[1]
        constant = constant and (rewards == (0, 0) or not (oracle.terminates or oracle.timed))
        notes = list(oracle.doubts), list(oracle.remarks)
        reach = oracle.time_limit, not oracle.states.grows
        may_mask = oracle.has_masks or (oracle.generative and not oracle.opens_states)
        return cls(oracle.access, steered, *notes, constant, *reach, was_cut_short, may_mask)


@dataclass(frozen=True)
class Report:
    """Print it for a summary. Every figure is an estimate from the samples that were drawn.

    Attributes:
        reasons: why the policy has not settled, each with what to do about it.
        value, error: the output policy's own value from the start, and its standard error.
        gap: how far it is expected to be from optimal, where 1 is acting at random.
        states_met: the states in which an action was tried.
        steered: whether the env's random numbers were steered (randomised quasi-Monte Carlo).
        unknown: the share of its time that the policy spends outside the states that it knows,
            which are those where every action was tried.
        timed: whether steps have durations, so that the value is per unit of time.
        remarks: what else there is to know about the run.
    """

    access: str
    gamma: float | None
    samples: int
    steered: bool
    states_met: int
    value: float
    error: float
    gap: float
    reasons: tuple[str, ...]
    remarks: tuple[str, ...]
    unknown: float = 0.0
    timed: bool = False

    @property
    def settled(self) -> bool:
        """Whether nothing was seen that speaks against the policy."""
        return not self.reasons

    def __str__(self) -> str:
        margin, gap = 2 * self.error * (self.error > _TIE * abs(self.value)), round(self.gap, 9)
        share = _percent(self.unknown)
        outside = f"The policy spends {share} of its time outside the states that it knows."
        return "\n".join(
            [
                f"Objective: {describe_objective(self.gamma, self.timed)}. Access: {self.access}"
                + ", with steered draws" * self.steered
                + f". {self.samples:,} samples, in {self.states_met:,} states.",
                f"Estimated value {self.value:.6g} ± {margin:.2g}, and gap {gap:.2g} "
                "(0 is optimal, 1 is acting at random). These are estimates, not a proof.",
                *[outside] * (self.unknown > 0 or self.access == "trajectories"),
                "The policy has settled." if self.settled else "The policy has not settled:",
                *(f"- {reason}" for reason in self.reasons),
                *self.remarks,
            ]
        )


def report_on(
    learner: Learner, seen: Findings, found: Appraisal, escaping: float, samples: int
) -> Report:
    """Judge a learner's output, given the share of simulated walks that are `escaping` under it."""
    problem = learner.problem
    return Report(
        access=seen.access,
        gamma=problem.gamma,
        samples=samples,
        steered=seen.steered,
        states_met=int(learner.model.visits.any(axis=1).sum()),
        value=found.value,
        error=found.error,
        gap=min(found.loss / found.unit, 1.0) if _tells_apart(found) else 0.0,
        reasons=(
            *seen.doubts,
            *_shortcomings(learner, seen, found, SETTLED),
            *_limits(learner, seen, found, escaping),
        ),
        remarks=(*seen.remarks, *_assumptions(found)),
        unknown=found.unknown,
        timed=problem.timed,
    )


def is_finished(learner: Learner, seen: Findings, found: Appraisal) -> bool:
    """Whether more samples would hardly improve the policy."""
    return not any(_shortcomings(learner, seen, found, FINISHED))


def may_settle(learner: Learner, seen: Findings, found: Appraisal, growth: float) -> bool:
    """Whether the policy has not settled, but might with `growth` times as many samples."""
    if seen.doubts or not any(_shortcomings(learner, seen, found, SETTLED)):
        return False
    if found.is_refuted:  # then the loss is the check's, and does not fall as 1/n
        return True
    wider = Standard(*(growth * most for most in SETTLED))._replace(tries=SETTLED.tries / growth)
    return not any(_shortcomings(learner, seen, found, wider))


def _assumptions(found: Appraisal) -> Iterator[str]:
    if (frontier := found.frontier) and frontier.depth and frontier.novelty <= 1 / SETTLED.tries:
        yield (
            f"The states seem to have no end. Exploring went up to {frontier.depth:,} moves from "
            "the start, and rewards fall on the way out, so nothing better is assumed to lie "
            "beyond."
        )


def _tells_apart(found: Appraisal) -> bool:
    return found.unit > _TIE * abs(found.value)


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else "100%"


def _shortcomings(
    learner: Learner, seen: Findings, found: Appraisal, most: Standard
) -> Iterator[str]:
    """Yield the reasons that more samples may remove."""
    model, mask = learner.model, learner.problem.mask
    more = (
        "Raise total_timesteps"
        + ", or let the agent set the env's state" * (seen.access == "trajectories")
        + "."
    )
    if found.frontier and found.frontier.novelty > 1 / most.tries:
        yield (
            "Exploring still finds new states, or actions that were hardly tried, and a better "
            f"reward may lie beyond them. {more}"
        )
    elif not found.frontier and (missed := np.count_nonzero(mask & (model.visits == 0))):
        yield (
            f"The run ended before it had tried all {np.count_nonzero(mask):,} state-action pairs: "
            f"{missed:,} have no sample. {more}"
        )
        return
    elif not (seen.constant_reward or model.counts.is_deterministic()):
        yield from _too_few(learner, more)
    if found.unknown > most.unknown:
        yield (
            f"The policy spends {_percent(found.unknown)} of its time in states where some action "
            f"was never tried. {more}"
        )

    if found.is_refuted:
        yield _refutation(seen, found, more)
    elif seen.was_cut_short and seen.steered and not learner.check.is_current(model.samples):
        yield (
            "The run has not reached its check sample, and steered draws can all miss one rare "
            "outcome. Let a call of learn run to its end."
        )

    if not _tells_apart(found):
        if mask.sum(axis=1).max() > 1 and (model.is_walked or not seen.constant_reward):
            yield (
                "No reward has been seen that tells one policy from another, so the policy is "
                f"arbitrary. Check that a reward can be reached. {more}"
            )
        return
    # The better steering works, the more the bootstrap overstates the loss. And one ruinous action
    # can make the unit of the gap too large to serve.
    scale = min((2 - model.mean_variance_ratio()) * found.unit, 2 * found.turnover or np.inf)
    if not found.loss <= most.loss * scale:
        remedy = "The default variant needs far fewer samples." if learner.is_random else more
        yield (
            f"The samples leave room for a better policy, by about {found.loss:.2g}, which is a "
            f"gap of {min(found.loss / found.unit, 1):.2g}. {remedy}"
        )
    elif not found.noise <= most.noise * found.unit:
        yield f"The policy's value is known only to ± {2 * found.error:.2g}. {more}"
    elif found.influence > most.influence * found.unit:
        yield (
            "A rare outcome has been seen that is so large that a few more samples of it could "
            f"change the value by {found.influence:.2g}, and with that the policy. {more}"
        )
    if found.unreached > most.influence * found.unit:
        yield (
            "Some states are worth far more than those that the policy visits, and a way to them "
            f"may be too rare to have been seen. {more}"
        )


def _too_few(learner: Learner, more: str) -> Iterator[str]:
    """Yield a reason if an outcome that matters in many problems could well have been missed."""
    model = learner.model
    each, total = model.samples / model.problem.mask.sum(), model.samples + learner.check.drawn
    if each < _FEWEST_A_PAIR and not model.is_walked:  # a walk's tries are judged by its frontier
        yield f"At {each:.2g} samples a pair, even a common outcome may not have shown. {more}"
    elif total < _FEWEST_IN_ALL:
        yield f"In {total:,} samples, an outcome as rare as 1 in 1,000 may not have shown. {more}"
    elif shares_numbers(model) and total - model.drawn[STEERED] < _FEWEST_IN_ALL:
        yield (
            "The pairs had common random numbers, so all may have missed an outcome as rare as 1 "
            "in 1,000. Raise total_timesteps, or pass steer=False."
        )


def _refutation(seen: Findings, found: Appraisal, more: str) -> str:
    """Say how the check sample disagrees with the model, and what causes that with this access."""
    is_own = abs(found.on_policy) > POOR * found.unit
    shift = found.on_policy if is_own else found.all_pairs
    whose = "the policy's own pairs" if is_own else "all pairs"
    reason = (
        f"Fresh samples of {whose} are worth about {abs(shift):.2g} "
        f"{'less' if shift < 0 else 'more'} than those that chose the policy had promised."
    )
    if seen.steered:
        cause = "Steered draws may all have missed a rare outcome."
        return f"{reason} {cause} Raise total_timesteps, or pass steer=False."
    if found.frontier is None:
        return f"{reason} {more}"
    return (
        f"{reason} {more} If that does not mend it, the observations may hide part of the state, "
        "such as a goal that reset draws. Put that in the observation, or fix it with "
        "reset_options."
    )


def _limits(learner: Learner, seen: Findings, found: Appraisal, escaping: float) -> Iterator[str]:
    """Yield the reasons that more samples may never remove."""
    gamma, frontier, enough = learner.problem.gamma, found.frontier, 1 / SETTLED.tries
    if gamma is None and frontier and frontier.novelty <= enough < frontier.unlimited / 2:
        yield (
            f"Episodes are cut after {seen.time_limit:,} steps, which keeps some states out of "
            "reach, and a better average reward may lie there. That does no harm in episodes of "
            "this length. For longer ones, raise the time limit, or let the agent set the env's "
            "state."
        )
    if escaping > _UNSTABLE:
        yield (
            f"The policy may be unstable: {_percent(escaping)} of simulated walks from the "
            "states that it hardly knows drift beyond all that were met. However seldom it gets "
            "there, that would decide its average reward. Give the states a cap that exploring "
            "can reach, or give a gamma below 1."
        )
    if gamma == 1 and found.steps > _ENDLESS:
        yield (
            "Under this policy an episode may never end, so its total reward may be infinite. "
            "Give a gamma below 1."
        )
