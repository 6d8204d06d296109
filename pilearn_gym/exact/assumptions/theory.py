"""The sample counts of the paper's theorems, with the constants that the paper leaves out.

Precisions are for rewards in [0, 1]. The constants are checked in `benchmarks/guarantees.py`.
"""

import math

THEOREM_2_CONSTANT = 80.0
LEMMA_3_CONSTANT = 4.5


def theorem_2_samples(tau: float, t_mix: float, n_pairs: int, epsilon: float) -> float:
    """T, after which Algorithm 1 is within ε of optimal in two runs of three. May be inf."""
    scale = tau * t_mix / epsilon
    return THEOREM_2_CONSTANT * scale * scale * n_pairs * log_pairs(n_pairs)


def lemma_3_samples(t_mix: float, epsilon: float, delta: float) -> float:
    """L, the length of a run whose mean reward is within ε of the gain with probability 1 − δ."""
    return LEMMA_3_CONSTANT * t_mix * math.log(2 / delta) / epsilon / epsilon


def theorem_3_trials(delta: float) -> int:
    """K, the number of independent runs of which at least one succeeds.

    >>> theorem_3_trials(0.05)
    4
    """
    return math.ceil(math.log(2 / delta))


def log_pairs(n_pairs: int) -> float:
    """log(SA), kept above 0 for the model with one state and one action."""
    return math.log(max(n_pairs, 2))
