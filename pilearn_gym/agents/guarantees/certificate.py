"""Stopping once fresh samples prove the policy good. `docs/guarantees.md` has the proof."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pilearn_gym.agents.budget import DEFAULT_DELTA, Request, default_budget, known_rewards
from pilearn_gym.agents.guarantees.proof import Proof
from pilearn_gym.agents.learner import Learner
from pilearn_gym.agents.sampling.sampler import Sampler

_FIRST_LESSON = 100  # samples a pair; each lesson then doubles the samples learned from
_FIRST_ROUND = 0.15  # of the samples learned from
_ROUND = 0.25  # of the proof's samples so far
_PROOF_SHARE = 4.0  # a proof may cost this many times the samples learned from
_HOPE = 1.4  # the samples needed grow as the width to a power: 1 where steps are sure, else 2


@dataclass(frozen=True)
class Certificate:
    """With probability 1 − delta: lower ≤ the policy's value ≤ the optimum ≤ upper.

    Values are in the user's reward units, from the start distribution. From the paper variant, the
    bounds are Theorem 3's, and hold only if its τ and t_mix are right.
    """

    lower: float
    upper: float
    epsilon: float
    delta: float

    @property
    def certified(self) -> bool:
        """Whether the bounds are within `epsilon` of each other."""
        return self.upper - self.lower <= self.epsilon


def certify(
    learner: Learner, sampler: Sampler, request: Request, cap: int, rng: np.random.Generator
) -> Callable[[], Certificate | None]:
    """Refuse what cannot be certified; else return the run, which alternates learning and proof.

    The run warns and gives None if the samples are not those of one fixed MDP.
    """
    oracle = sampler.oracle
    assert request.epsilon is not None
    epsilon, delta = request.epsilon, request.delta or DEFAULT_DELTA
    rewards = known_rewards(oracle, with_zero=False)
    oracle.limit_rewards(*rewards)  # a range that the env declares is checked like the user's
    if oracle.mask_grows:
        raise ValueError(
            "A certificate must know every state's allowed actions. Give the env an "
            "action_masks() method."
        )

    def last_proof() -> Proof | None:
        """Learn and prove by turns, until the bounds close, the cap comes, or a doubt arises."""
        pairs = int(oracle.mask.sum())
        lesson, learned, shares = _FIRST_LESSON * pairs, 0, np.ones(pairs)
        attempts = max(1, math.floor(math.log2(cap / lesson)) + 1)
        for attempt in range(1, attempts + 1):
            if oracle.doubts:
                return None
            left = cap - oracle.spent
            is_last = attempt == attempts or left < 4 * lesson
            if is_last:  # most of what remains is for the proof, unless it is too little for one
                lesson = left // 4 if left >= 12 * pairs else left
            sampler.feed(learner, oracle.spent + lesson)
            lesson = learned = learned + lesson
            proof = Proof(learner, sampler, rewards, delta / attempts, rng)
            if oracle.spent == cap or oracle.doubts:
                break
            left = cap - oracle.spent
            proof.begin(max(min(int(_FIRST_ROUND * learned), left // 4), pairs), shares, epsilon)
            allowance = math.inf if is_last else _PROOF_SHARE * learned
            _pursue(proof, sampler, epsilon, allowance, cap, reserve=0 if is_last else left // 2)
            if is_last or proof.bounds.width <= epsilon:
                break
            shares = proof.counts / proof.counts.sum() + proof.blame / (proof.blame.sum() or 1)
        return None if oracle.doubts else proof

    def run() -> Certificate | None:
        learner.attend_everywhere(True)
        try:
            proof = last_proof()
        finally:
            learner.attend_everywhere(False)
        if proof is None:
            reasons = " ".join(oracle.doubts)
            warnings.warn(f"No certificate can be given. {reasons}", stacklevel=5)
            sampler.feed(learner, min(cap, default_budget(oracle)))
            return None
        certificate = Certificate(*proof.bounds, epsilon, delta)
        if not certificate.certified:
            warnings.warn(_shortfall(proof, epsilon, cap, learner.problem.gamma), stacklevel=5)
        return certificate

    return run


def _pursue(
    proof: Proof, sampler: Sampler, epsilon: float, allowance: float, cap: int, reserve: int
) -> None:
    """Narrow the bounds while there is hope that they close within the allowance."""
    oracle = sampler.oracle
    while proof.bounds.width > epsilon and not oracle.doubts:
        drawn, left = int(proof.counts.sum()), cap - reserve - oracle.spent
        needed = drawn * min(proof.bounds.width / epsilon, 1e9) ** _HOPE
        if left <= 0 or needed > allowance:
            return
        proof.narrow(min(math.ceil(_ROUND * drawn), left), epsilon)


def _shortfall(proof: Proof, epsilon: float, cap: int, gamma: float | None) -> str:
    remedy = "Raise total_timesteps or epsilon."
    if proof.gains_differ(epsilon):
        remedy += (
            " The states' gains still differ by more than epsilon. If the optimal gain depends "
            "on the state (a multichain model), no budget closes the bounds: use a discount."
        )
    if gamma == 1:
        remedy += (
            " If some policy can go on for ever at no cost, no budget closes the bounds on total "
            "reward: use a gamma below 1."
        )
    return (
        f"The cap of {cap:,} samples came before epsilon={epsilon:g} was certified. The policy is "
        f"worth at least {proof.bounds.lower:.6g} and the optimum at most "
        f"{proof.bounds.upper:.6g}. {remedy}"
    )
