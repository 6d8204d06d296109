"""The report of a run: what was done, and how far to trust the policy. It is no proof."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilearn_gym.agents.guarantees.appraisal import Appraisal
from pilearn_gym.agents.guarantees.check import Shift
from pilearn_gym.agents.learner import Learner
from pilearn_gym.mdp.objective import describe_objective
from pilearn_gym.oracles.oracle import Oracle

_FEWEST_A_PAIR = 10
_ENDLESS = 1e6  # steps
_TIE = 1e-9  # of the value: below it, rounding tells policies apart


class UnsettledWarning(UserWarning):
    """A `learn` ended with a policy that may be poor. `agent.report` says why."""


class Standard(NamedTuple):
    """The most that a run may show. Gaps are 0 for an optimal policy and 1 for a random one."""

    loss: float  # as a gap
    error: float  # of the value, as a gap
    untried: float  # the share of the time
    novelty: float


SETTLED = Standard(loss=0.03, error=0.04, untried=0.02, novelty=0.025)
FINISHED = Standard(loss=0.0005, error=0.01, untried=0.0, novelty=0.02)  # ends a run with no budget


class Findings(NamedTuple):
    """What a run has shown of its env, beside the samples.

    Attributes:
        constant_reward: the env is known to pay the same everywhere.
    """

    access: str
    steered: bool
    doubts: list[str]
    remarks: list[str]
    constant_reward: bool
    time_limit: int | None = None

    @classmethod
    def of(cls, oracle: Oracle, steers: bool) -> "Findings":
        """Sum up what an oracle has shown so far."""
        steered, rewards = steers and oracle.generative and oracle.steerable, oracle.reward_range
        constant = rewards is not None and rewards[0] == rewards[1]
        notes = list(oracle.doubts), list(oracle.remarks)
        return cls(oracle.access, steered, *notes, constant, oracle.time_limit)


@dataclass(frozen=True)
class Report:
    """Print it for a summary. Every figure is an estimate from the samples that were drawn.

    Attributes:
        reasons: why the policy has not settled, each with what to do about it.
        value, error: the output policy's own value from the start, and its standard error.
        gap: how far it is expected to be from optimal, where 1 is acting at random.
        states_met: the states in which an action was tried.
        steered: whether the env's random numbers were steered.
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

    @property
    def settled(self) -> bool:
        """Whether nothing was seen that speaks against the policy."""
        return not self.reasons

    def __str__(self) -> str:
        margin, gap = 2 * self.error * (self.error > _TIE * abs(self.value)), round(self.gap, 9)
        return "\n".join(
            [
                f"Objective: {describe_objective(self.gamma)}. Access: {self.access}"
                + ", with steered draws" * self.steered
                + f". {self.samples:,} samples, in {self.states_met:,} states.",
                f"Estimated value {self.value:.6g} ± {margin:.2g}, and gap {gap:.2g} "
                "(0 is optimal, 1 is acting at random). These are estimates, not a proof.",
                "The policy has settled." if self.settled else "The policy has not settled:",
                *(f"- {reason}" for reason in self.reasons),
                *self.remarks,
            ]
        )


def report_on(learner: Learner, seen: Findings, found: Appraisal, samples: int) -> Report:
    """Judge a learner's output."""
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
        reasons=(*seen.doubts, *_shortcomings(learner, seen, found, SETTLED)),
        remarks=tuple(seen.remarks),
    )


def is_finished(learner: Learner, seen: Findings, found: Appraisal) -> bool:
    """Whether more samples would hardly improve the policy."""
    return not any(_shortcomings(learner, seen, found, FINISHED))


def _tells_apart(found: Appraisal) -> bool:
    return found.unit > _TIE * abs(found.value)


def _shortcomings(
    learner: Learner, seen: Findings, found: Appraisal, most: Standard
) -> Iterator[str]:
    mask, walked = learner.problem.mask, learner.model.is_walked
    more = "Raise total_timesteps" + ", or let the agent set the env's state" * walked + "."
    if not walked and (missed := np.count_nonzero(mask & (learner.model.visits == 0))):
        yield (
            f"The samples cannot try all {np.count_nonzero(mask):,} state-action pairs once: "
            f"{missed:,} have none. {more}"
        )
        return
    if not walked and (each := learner.model.visits.sum() / mask.sum()) < _FEWEST_A_PAIR:
        yield f"At {each:.2g} samples a pair, even a common outcome may not have shown. {more}"
    if found.untried > most.untried:
        yield (
            f"The policy spends {found.untried:.0%} of its time in states where some action was "
            f"never tried. {more}"
        )
    elif found.novelty[1] > most.novelty:
        yield (
            "Exploring still finds states and actions that were hardly tried, and a better reward "
            f"may lie beyond them. {more}"
        )
    elif learner.problem.gamma is None and found.novelty[0] > SETTLED.novelty:
        yield (
            f"Episodes are cut after {seen.time_limit:,} steps, which keeps some states out of "
            "reach, and a better average reward may lie there. That does no harm in episodes of "
            "this length. For longer ones, raise the time limit, or let the agent set the env's "
            "state."
        )
    if learner.problem.gamma == 1 and found.steps > _ENDLESS:
        yield (
            "Under this policy an episode may never end, so its total reward may be infinite. "
            "Give a gamma below 1."
        )
    if not _tells_apart(found):
        if mask.sum(axis=1).max() > 1 and (walked or not seen.constant_reward):
            yield (
                "No reward has been seen that tells one policy from another, so the policy is "
                f"arbitrary. Check that a reward can be reached. {more}"
            )
        return
    # One ruinous action makes acting at random so bad that any policy has a small gap.
    if not found.loss <= most.loss * min(found.unit, found.turnover or np.inf):
        remedy = "The default variant needs far fewer samples." if learner.is_random else more
        yield (
            f"The samples leave room for a better policy, by about {found.loss:.2g}, which is a "
            f"gap of {min(found.loss / found.unit, 1):.2g}. {remedy}"
        )
    elif not found.error <= most.error * found.unit:
        yield f"The policy's value is known only to ± {2 * found.error:.2g}. {more}"
    if found.unreached > most.loss * found.unit:
        yield (
            "Some states are worth far more than those that the policy visits, and a way to them "
            f"may be too rare to have been seen. {more}"
        )
    shift = found.on_policy or Shift(0, 0, 0)
    shortfall, doubt = -shift.mean * found.steps, 3 * shift.error * found.steps
    if shortfall - doubt > SETTLED.error * found.unit:
        yield (
            f"When it was followed, the policy earned about {shortfall:.2g} less than its "
            "estimate. If more samples do not mend that, the observations may hide part of the "
            "state, such as a goal that reset draws. Put that in the observation, or fix it with "
            "reset_options."
        )
