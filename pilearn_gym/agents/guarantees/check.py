"""The check sample: fresh transitions, held against what the empirical model predicted for them.

With δ = r + γhⱼ − Q(i, a) the model's TD error on a fresh sample, the policy's true value is the
model's plus Σᵢ ξᵢ·E[δᵢ]. The samples did not choose the policy, so the mean of δ is free of the
optimism of in-sample estimates (Mak, Morton and Wood, 1999), and h serves as a control variate.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Floats
from pilearn_gym.agents.empirical.planning import SIGNIFICANT, Values
from pilearn_gym.agents.rounds import apportion
from pilearn_gym.oracles.oracle import Batch

ON_POLICY, ALL_PAIRS = range(2)  # the rows of `Check.sums`
# Its columns are Σw, Σwδ, Σwr, Σw²δ² and Σw²·Var δ, where w is a sample's weight.
WEIGHT, TOTAL, REWARDS, SQUARES, EXPECTED = range(5)

_MOST_SHARE, _POWER = 0.1, 0.8
_FADING = 3  # an earlier check keeps the weight (its samples / all samples)³


class Shift(NamedTuple):
    """What a check adds to a value, its standard error, and the value by its rewards alone."""

    mean: float
    error: float
    earned: float


class Check:
    """Sums of TD errors.

    Attributes:
        drawn: the samples that were set aside for checks.
        model_samples: the size of the model that was last checked.
        refuted: the last check disagreed with the model, so the next samples are not steered.
    """

    def __init__(self) -> None:
        self.sums, self.drawn, self.model_samples, self.refuted = np.zeros((2, 5)), 0, 0, False

    def due(self, model_samples: int, more: int) -> int:
        """Return how many of so many more samples to set aside.

        Checks take a tenth of all samples, and N^0.8 of N from 100,000 on, however the run is split
        into calls. What an interrupted call owes comes out of at most half of the next.
        """
        total = model_samples + self.drawn + max(more, 0)
        owed = int(min(_MOST_SHARE * total, total**_POWER)) - self.drawn
        return max(min(owed, more // 2), 0)

    def shift(self, row: int, steps: float, allowance: float, is_learned: bool = False) -> Shift:
        """Return the mean TD error times `steps`, or 0 if chance and an `allowance` explain it.

        The test uses the variance that the model predicts. So one outcome that the model calls
        impossible is evidence enough, unless the model `is_learned` from these samples afterwards.
        """
        weight, total, rewards, squares, expected = self.sums[row].tolist()
        if not weight:
            return Shift(0.0, 0.0, math.nan)
        each, expected = steps / weight, max(expected, squares * is_learned)
        significant = abs(total) * each > SIGNIFICANT * expected**0.5 * each + allowance
        return Shift(total * each * significant, squares**0.5 * each, rewards * each)

    def is_current(self, model_samples: int) -> bool:
        """Whether a model with at least half of these samples has been checked."""
        return bool(self.sums.any()) and 2 * self.model_samples >= model_samples

    def turn_to(self, model_samples: int, fading: float = _FADING) -> None:
        """Weigh down the checks so far, since the model has grown to so many samples."""
        kept = (self.model_samples / max(model_samples, 1)) ** fading
        self.model_samples = model_samples
        self.sums *= kept, kept, kept, kept**2, kept**2

    def draw(self, learner: Any, sampler: Any, count: int) -> None:
        """Sample the policy's pairs in proportion to its occupancy, and as many of all pairs alike.

        The second half looks for a rare outcome off the policy's way. Steered pairs can all miss
        the same one, and adaptive sampling neglects the pairs that have not shown it yet.
        """
        model, policy = learner.model, learner.best_actions()
        self.turn_to(model.samples)
        values, tried = model.solved().without_bonus(), model.visits > 0
        own = np.arange(policy.size), policy
        shares = np.zeros(tried.shape)
        shares[own] = values.occupancy(policy, model.problem.start, 1e-3) * values.rates()[own]
        shares *= tried
        predictions = Predictions.of(values)
        halves = {ON_POLICY: (shares, count - count // 2), ALL_PAIRS: (tried, count // 2)}
        for row, (weights, size) in halves.items():

            def score(batch: Batch, row: int = row) -> None:
                self.sums[row] += predictions.score(batch)
                self.drawn += batch.size

            if size > 0:
                quotas = apportion(weights if weights.any() else tried, size)
                sampler.hold_out(learner, quotas, score)


class Predictions(NamedTuple):
    """What a solved model expects of a step that takes the time D.

    That is r − gain·D + (1 − decay·D)·hⱼ, with the (S, A) means `q` and these `variances`.
    """

    h: Floats
    q: Floats
    variances: NDArray[np.float32]
    gain: float
    decay: float
    gamma: float

    @classmethod
    def of(cls, values: Values) -> "Predictions":
        """Read them off a solution."""
        variances = np.concatenate([each.astype(np.float32) for *_, each in values.blocks()])
        variances /= values.rates() ** 2
        per_time = values.level / values.tick, (1 - values.gamma) / values.tick
        timing = values.timing
        return cls(values.h, values.q(), variances, *per_time, timing.counts.gamma if timing else 1)

    def score(self, batch: Batch) -> Floats:
        """Return what a batch adds to a row of `Check.sums`."""
        time: Any = batch.durations if batch.durations.size else 1.0
        if self.gamma < 1:
            time = (1 - self.gamma**time) / (1 - self.gamma)
        pairs = batch.states * self.q.shape[1] + batch.actions
        ahead = (1 - self.decay * time) * self.h[batch.next_states] * ~batch.terminated
        errors = batch.rewards - self.gain * time + ahead - self.q.ravel()[pairs]
        expected = self.variances.ravel()[pairs].sum(dtype=float)
        return np.array(
            [batch.size, errors.sum(), batch.rewards.sum(), np.square(errors).sum(), expected]
        )
