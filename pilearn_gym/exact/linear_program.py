"""The paper's linear program, equations (1) and (2), through SciPy's HiGHS."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pilearn_gym.exact.linear import ConvergenceError, Vector
from pilearn_gym.mdp.model import TabularMDP

_SMALLEST_ENTRY = 2e-9


def optimal_occupancy(mdp: TabularMDP, gamma: float | None) -> Vector:
    """Return μ*, (S, A): the flow-conserving measure on pairs that earns the most."""
    pairs = np.flatnonzero(mdp.mask)
    origin = sparse.csr_array(
        (np.ones(pairs.size), (np.arange(pairs.size), pairs // mdp.n_actions))
    )
    P = mdp.transition_matrix()[pairs]
    if gamma is None:
        # HiGHS ignores tiny entries. Dropping them here keeps each pair's flow in balance.
        moves = sparse.csr_array(P - P * origin)
        moves.data[moves.data < _SMALLEST_ENTRY] = 0
        flows = (origin * moves.sum(axis=1)[:, None] - moves).T.tocsr()
        balance = sparse.vstack([flows[1:], np.ones((1, pairs.size))])  # the first row is implied
        supply = np.append(np.zeros(mdp.n_states - 1), 1)
    else:
        balance, supply = (origin - gamma * P).T, (1 - gamma) * mdp.start
    rewards = mdp.expected_rewards.ravel()[pairs]
    costs = -rewards / (np.abs(rewards).max() or 1)
    for tolerance in (1e-10, 1e-7):  # HiGHS's tightest, then its default
        options = dict.fromkeys(
            ("primal_feasibility_tolerance", "dual_feasibility_tolerance"), tolerance
        )
        result = linprog(costs, A_eq=balance, b_eq=supply, method="highs", options=options)
        if result.success:
            mu = np.zeros(mdp.mask.shape)
            mu.flat[pairs] = np.maximum(result.x, 0)
            return mu
    raise ConvergenceError(f"HiGHS did not solve the linear program: {result.message}")
