"""Whether the best policy for the objective also earns well in the env's own episodes.

Average reward and a discount both ignore a time limit, and a discount ignores late rewards.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Floats
from pilearn_gym.agents.empirical.bellman import Operator
from pilearn_gym.agents.guarantees.appraisal import POOR, as_mixture, output_of
from pilearn_gym.agents.learner import Learner
from pilearn_gym.mdp.objective import describe_objective
from pilearn_gym.oracles.oracle import Oracle

_LONG = 1000  # steps. A time limit from here on is taken for a formality
_OFTEN = 20
_FAR = 0.1  # as a gap
_TIE = 1e-6  # of the rewards' turnover
_LEAST_WORK = 10**7  # backups of a pair that any run can afford

_OBSERVE_TIME = (
    "If the time limit is part of the problem, put the time in the observation, set `terminated` "
    "at the end, and pass gamma=1. gymnasium.wrappers.TimeAwareObservation does the first two."
)


def objective_notice(
    learner: Learner, oracle: Oracle, asked: float | None, gap: float
) -> str | None:
    """Say so, if the objective does not fit. A discount that the user chose is not questioned."""
    if notice := _always_cut(learner, oracle) or _never_ends(learner, oracle):
        return notice
    return _misfit(learner, oracle) if gap <= POOR and asked in (None, 1) else None


def _always_cut(learner: Learner, oracle: Oracle) -> str | None:
    """Name a state that ends every episode by truncation, if there is one."""
    cuts = oracle.cuts(learner.model.visits)
    if not cuts or max(cuts.values()) < _OFTEN:
        return None
    return (
        "The env sets `truncated` whenever it reaches state "
        f"{oracle.states.name(max(cuts, key=cuts.__getitem__))}. The agent takes that for a pause, "
        "and plans as if the episode went on. If it is a true end, set `terminated` instead, and "
        "pass gamma=1 for the total reward."
    )


def _never_ends(learner: Learner, oracle: Oracle) -> str | None:
    """For total reward, name an absorbing state that the policy reaches, and that pays nothing."""
    values = learner.model.solved()
    if values.rests is None or not values.rests.any():
        return None
    entered = values.occupancy(values.policy, learner.problem.start) * values.rests
    if entered.sum() < _TIE:
        return None
    return (
        f"With probability {entered.sum():.2g}, an episode never ends: it stays in states such as "
        f"{oracle.states.name(int(entered.argmax()))} and is paid nothing. That was counted as an "
        "end. To say so, set `terminated` there, or learn from mdp.episodic()."
    )


def _misfit(learner: Learner, oracle: Oracle) -> str | None:
    """Say what the policy earns in an episode, if on the model that is far from the most."""
    problem, steps = learner.problem, min(oracle.time_limit or _LONG, _LONG)
    too_dear = steps * problem.mask.size > max(_LEAST_WORK, oracle.spent)
    if too_dear or problem.timed or (steps == _LONG and problem.discount == 1):
        return None

    operator = learner.model.solved().without_bonus().operator
    own, turnover = problem.start @ _returns(operator, output_of(learner), steps)
    best = float(problem.start @ _best_returns(operator, steps))
    at_random = (
        problem.start @ _returns(operator, as_mixture(learner.model.visits > 0), steps)[:, 0]
    )
    if best - own <= max(_FAR * min(best - at_random, turnover), _TIE * turnover):
        return None
    own, best = (x if abs(x) > _TIE * turnover else 0 for x in (own, best))
    remedy = _OBSERVE_TIME if steps < _LONG else ""
    if problem.discount < 1:
        remedy = f"For the total reward, pass gamma=1. {remedy}".strip()
    return (
        f"The policy was learned for the {describe_objective(problem.gamma)}. In an episode of "
        f"up to {steps:,} steps it earns about {own:.4g}, where {best:.4g} is possible. {remedy}"
    )


def _returns(operator: Operator, policy: NDArray[Any], steps: int) -> Floats:
    """Return (S, 2): what a policy earns in so many steps, and the same with rewards by size."""
    P, rewards, _ = operator.chain(policy)
    rewards += operator.level
    totals = each = np.column_stack([rewards, np.abs(rewards)])
    for _ in range(steps - 1):
        totals = each + P @ totals
    return totals


def _best_returns(operator: Operator, steps: int) -> Floats:
    n = operator.counts.h.size
    totals, earlier, actions = np.zeros(n), np.zeros(n), np.zeros(n, np.int64)
    for _ in range(steps):
        totals, earlier = earlier, totals
        operator.backup(earlier, 1.0, actions, totals)
    return totals + steps * operator.level
