"""Where the adaptive model-based agent's next samples do the most good.

Each rival action is a decision that might be wrong, weighted by the policy's mass on its state and
by its nearness to a tie. A pair's samples sharpen its own decision and, through h, other states'
too. Neyman's rule then asks for samples in proportion to noise × √(decisions that depend on it).
"""

import numpy as np
from scipy import sparse

from pilearn_gym.agents.baselines.model_based.counted_model import Fit
from pilearn_gym.agents.learner import Floats, Problem, normalised
from pilearn_gym.exact.linear import SubstochasticSystem

SHARPNESS = 1.9  # a rival z standard errors behind weighs exp(−SHARPNESS·z)
VARIANCE_FLOOR, VARIANCE_PRIOR = 0.055, 3.6  # outcomes that few samples have not shown yet
RESTART, UNIFORM_RESTART = 3e-4, 0.03
UNIFORM_SHARE = 0.12  # a rare outcome can lie hidden behind any pair
MASS_SHARE = 0.08

_MOST_DENSE_ENTRIES = 2_000_000
_TINY = 1e-290


def target_shares(fit: Fit, problem: Problem, everywhere: bool) -> Floats:
    """Return (S, A) shares of all samples, those drawn already included."""
    mask = problem.mask
    (n_states, n_actions), counts = mask.shape, np.maximum(fit.counts, 1)
    chosen = np.arange(n_states), fit.best
    P = fit.model.transition_matrix()
    P_best = P[np.ravel_multi_index(chosen, mask.shape)]
    moves = sparse.csr_array(problem.discount * (1 - RESTART) * P_best)
    origin = (1 - UNIFORM_RESTART) * problem.start + UNIFORM_RESTART / n_states
    visits = SubstochasticSystem(moves, 1 - moves.sum(axis=1)).solve(origin, transposed=True)
    mass = normalised(np.maximum(visits, 0) + everywhere * visits.sum())

    unit = mass @ fit.variances[chosen] + _TINY
    noise = np.minimum(fit.variances, 1e100 * unit) / unit
    noise += VARIANCE_FLOOR + VARIANCE_PRIOR * (noise.max(axis=1, keepdims=True) + 1) / counts
    errors = noise / counts

    # influence[p, j]² is how much the error of state j's chosen pair shows in p's decision.
    influence = sparse.kron(sparse.eye_array(n_states), np.ones((n_actions, 1)), format="csr")
    if mask.size * n_states <= _MOST_DENSE_ENTRIES:
        visits_from = np.linalg.inv(np.eye(n_states) - moves.toarray())
        influence = ((P - influence @ P_best) @ visits_from - influence.toarray()) ** 2
    spread = np.sqrt(errors + (influence @ errors[chosen]).reshape(mask.shape))
    z = np.minimum(np.maximum(fit.shortfalls, 0) / np.sqrt(unit) / spread, 100)
    stakes = mass[:, None] * np.exp(-SHARPNESS * z) / spread * mask
    stakes[chosen] = 0
    stakes[chosen] = stakes.ravel() @ influence

    by_mass = 1 - UNIFORM_SHARE if everywhere else MASS_SHARE
    wanted = (np.sqrt(stakes * noise) + _TINY) * mask
    shares = (1 - UNIFORM_SHARE - by_mass) * wanted / wanted.sum()
    shares += UNIFORM_SHARE * mask / mask.sum()
    shares[chosen] += by_mass * normalised(mass**0.7)
    return shares * mask


def top_up(counts: Floats, shares: Floats, extra: float) -> Floats:
    """Spread `extra` samples over the pairs that are furthest under their share."""
    low, high = 0.0, (counts.sum() + extra) / shares.sum()
    for _ in range(30):
        level = (low + high) / 2
        fits = np.maximum(level * shares - counts, 0).sum() <= extra
        low, high = (level, high) if fits else (low, level)
    return np.maximum(high * shares - counts, 0)
