"""Stopping once fresh samples prove the policy good. `docs/guarantees.md` has the proof."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from pilearn_gym._warnings import warn
from pilearn_gym.agents.budget import DEFAULT_DELTA, Request, default_budget, known_rewards
from pilearn_gym.agents.guarantees.proof import Proof
from pilearn_gym.agents.learner import Learner
from pilearn_gym.agents.sampler import Sampler
from pilearn_gym.oracles.oracle import Oracle

_FIRST_TRAINING = 100  # samples a pair; each turn then doubles the samples learned from
_FIRST_ROUND = 0.15  # of the samples learned from
_ROUND = 0.25  # of the proof's samples so far
_PROOF_SHARE = 4.0  # a proof may cost this many times the samples learned from
_FAIR_TRY = 0.4  # of the samples learned from: it takes a few rounds to find where they matter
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


def require_certifiable(oracle: Oracle) -> None:
    """Refuse an env whose rewards or allowed actions are unknown."""
    if oracle.doubts:  # then the run goes on with no proof
        return
    # A range that the env declares is checked like the user's.
    oracle.limit_rewards(*known_rewards(oracle, with_zero=False))
    if oracle.mask_grows:
        raise ValueError(
            "A certificate must know every state's allowed actions. Give the env an "
            "action_masks() method."
        )


def certify(
    learner: Learner,
    sampler: Sampler,
    request: Request,
    cap: int,
    rng: np.random.Generator,
    steer: bool,
) -> Certificate | None:
    """Alternate learning and proof. Warn and give None if the samples are not of one fixed MDP.

    The proof's samples are held out of the model, so the policy that it bounds stays the output.
    """
    oracle, epsilon, delta = sampler.oracle, request.epsilon, request.delta or DEFAULT_DELTA
    assert epsilon is not None
    learner.attend_everywhere(True)
    try:
        proof = _learn_and_prove(learner, sampler, epsilon, delta, cap, rng, steer)
    finally:
        learner.attend_everywhere(False)
    if proof is None:
        warn(f"No certificate can be given. {' '.join(oracle.doubts)}")
        sampler.train(learner, min(cap, default_budget(oracle)), steer)
        return None
    certificate = Certificate(*proof.bounds, epsilon, delta)
    if not certificate.certified:
        warn(_shortfall(proof, epsilon, cap, learner.problem.gamma))
    return certificate


def _learn_and_prove(
    learner: Learner,
    sampler: Sampler,
    epsilon: float,
    delta: float,
    cap: int,
    rng: np.random.Generator,
    steer: bool,
) -> Proof | None:
    """Take turns until the bounds close or the cap comes. A doubt ends it with None."""
    oracle, proof = sampler.oracle, None
    pairs = int(oracle.mask.sum())
    training, learned = _FIRST_TRAINING * pairs, 0
    turns = max(1, math.floor(math.log2(cap / training)) + 1)
    for turn in range(1, turns + 1):
        if oracle.doubts:
            break
        left = cap - oracle.spent
        is_last = turn == turns or left < 4 * training
        if is_last:  # most of what remains is for the proof, unless it is too little for one
            training = left // 4 if proof or left >= 12 * pairs else left
        sampler.train(learner, oracle.spent + training, steer)
        training = learned = learned + training

        if proof is None or proof.is_stale(learner.h()):
            proof = Proof(learner, sampler, oracle.reward_range, delta / turns, rng, earlier=proof)
        proof.turn_to(learner.policy())
        until = cap if is_last else (oracle.spent + cap) // 2
        for rounds in itertools.count():
            if oracle.spent >= until or oracle.doubts or proof.bounds.width <= epsilon:
                break
            if rounds and not is_last and not _is_promising(proof, epsilon, learned):
                break
            wanted = math.ceil(_ROUND * proof.samples or max(_FIRST_ROUND * learned, pairs))
            proof.narrow(min(wanted, until - oracle.spent), epsilon)
        if is_last or proof.bounds.width <= epsilon:
            break
    return None if oracle.doubts else proof


def _is_promising(proof: Proof, epsilon: float, learned: int) -> bool:
    """Whether more proof looks a better use of samples than more learning."""
    needed = proof.samples * min(proof.bounds.width / epsilon, 1e9) ** _HOPE
    return proof.samples < _FAIR_TRY * learned or needed < _PROOF_SHARE * learned


def _shortfall(proof: Proof, epsilon: float, cap: int, gamma: float | None) -> str:
    remedy = "Raise total_timesteps or epsilon."
    if proof.looks_multichain():
        remedy += (
            " Under the policy, some states never lead to each other (a multichain model). If "
            "their gains differ, no budget closes the bounds: use a discount."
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
