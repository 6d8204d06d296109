"""Stopping once fresh samples prove the policy good. `docs/guarantees.md` has the proof."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pilearn_gym.agents.budget import DEFAULT_DELTA, Request
from pilearn_gym.agents.guarantees.residuals import Residuals
from pilearn_gym.agents.learner import Learner
from pilearn_gym.agents.paper.learner import known_rewards
from pilearn_gym.agents.sampling.sampler import Sampler

_FIRST_LESSON = 100  # samples a pair
_GROWTH = 1.45
_PILOT_SHARE = 0.1  # of the samples learned from
_PROOF_SHARE = 3.0  # a proof may cost this many times the samples learned from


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
) -> Callable[[], Certificate]:
    """Refuse what cannot be certified; else return the run, which alternates learning and proof."""
    oracle, gamma = sampler.oracle, learner.problem.gamma
    assert request.epsilon is not None
    epsilon, delta = request.epsilon, request.delta or DEFAULT_DELTA
    may_terminate = gamma is not None and oracle.terminates is not False
    rewards = known_rewards(oracle, with_zero=False)
    if oracle.mask_grows:
        raise ValueError(
            "A certificate must know every state's allowed actions. Give the env an "
            "action_masks() method."
        )

    def run() -> Certificate:
        pairs = int(oracle.mask.sum())
        lesson, learned, attempt = _FIRST_LESSON * pairs, 0, 1
        quotas = oracle.mask.astype(np.int64)
        while True:
            # The last stage has to leave about half of what remains for the proof.
            left = cap - oracle.spent
            is_last = left < 4 * lesson
            lesson = left // 3 if is_last else lesson
            if is_last and left < 12 * pairs:  # too few for any bound, so use them to learn
                lesson = left
            sampler.feed(learner, oracle.spent + lesson)
            learned += lesson
            residuals = Residuals(learner, sampler, rewards, may_terminate, rng)
            if oracle.spent == cap:
                return _fall_short(residuals.trivial_bounds(), residuals, epsilon, delta, cap)

            # Attempt k may be wrong with probability δ/(k(k + 1)), and these sum to δ.
            risk = delta / (attempt * (attempt + 1))
            pilot = min(int(_PILOT_SHARE * learned), (cap - oracle.spent) // 4)
            residuals.measure(residuals.spread(quotas, max(pilot, 2 * pairs)))
            needed, left = residuals.samples_to_reach(epsilon, risk), cap - oracle.spent
            if is_last and not needed.sum() <= left / 2:
                needed = residuals.narrowest_for(left, risk).astype(float)
            if is_last or needed.sum() <= min(_PROOF_SHARE * learned, left / 2):
                residuals.measure(needed.astype(np.int64))
                bounds, attempt = residuals.bounds(risk, epsilon), attempt + 1
                if bounds[1] - bounds[0] <= epsilon:
                    return Certificate(*bounds, epsilon, delta)
                if oracle.spent == cap:
                    return _fall_short(bounds, residuals, epsilon, delta, cap)
            quotas = residuals.narrowest_for(max(learned, 2 * pairs), risk)
            lesson = math.ceil((_GROWTH - 1) * learned)

    def run_attending_everywhere() -> Certificate:
        learner.attend_everywhere(True)
        try:
            return run()
        finally:
            learner.attend_everywhere(False)

    return run_attending_everywhere


def _fall_short(
    bounds: tuple[float, float], residuals: Residuals, epsilon: float, delta: float, cap: int
) -> Certificate:
    certificate = Certificate(*bounds, epsilon, delta)
    if not certificate.certified:
        remedy = "Raise total_timesteps or epsilon."
        if residuals.gains_differ(epsilon):
            remedy += (
                " The states' gains still differ by more than epsilon. If the optimal gain depends "
                "on the state (a multichain model), no budget closes the bounds: use a discount."
            )
        warnings.warn(
            f"The cap of {cap:,} samples came before epsilon={epsilon:g} was certified. The policy "
            f"is worth at least {bounds[0]:.6g} and the optimum at most {bounds[1]:.6g}. {remedy}",
            stacklevel=7,
        )
    return certificate
