"""Other solvers.

Each puts a model in its own format, which is not timed. Those for average reward return a function
that solves it and one that gives the policy.
"""

import itertools
from unittest import mock

import numba
import numpy as np
from scipy import sparse

from pilearn_gym._warnings import without_warnings

SPAN = 1e-6  # value iteration stops when its bounds on the gain are this close, relatively


@numba.njit(error_model="numpy")
def _sweep(offsets, successors, probabilities, rewards, h, out, policy):
    n_actions, low, high = rewards.shape[1], np.inf, -np.inf
    for i in range(h.size):
        best = -np.inf
        for a in range(n_actions):
            pair, value = np.uint64(i * n_actions + a), rewards[i, a]
            k, end = offsets[pair], offsets[pair + np.uint64(1)]
            while k < end:
                value += probabilities[k] * h[successors[k]]
                k += np.uint64(1)
            if value > best:
                best, policy[i] = value, a
        low, high = min(low, best - h[i]), max(high, best - h[i])
        out[i] = best - h[0]
    return low, high


def value_iteration_steps(mdp, policy):
    """Return plain, compiled relative value iteration, which yields its bounds' relative span."""
    rewards = np.where(mdp.mask, mdp.expected_rewards, -np.inf)
    table = mdp.offsets.view(np.uint64), mdp.next_states.view(np.uint32), mdp.probabilities, rewards
    _sweep(*table, np.zeros(mdp.n_states), np.zeros(mdp.n_states), policy)  # compiles

    def steps():
        h, out = np.zeros((2, mdp.n_states))
        while True:
            low, high = _sweep(*table, h, out, policy)
            yield (high - low) / max(abs(low), abs(high))
            h, out = out, h

    return steps()


def value_iteration(mdp):
    policy = np.zeros(mdp.n_states, np.int64)
    steps = value_iteration_steps(mdp, policy)
    return lambda: next(span for span in steps if span <= SPAN), lambda: policy


def mdpsolver(mdp):
    import mdpsolver

    def nested(column):
        entries, offsets = column.tolist(), mdp.offsets.tolist()
        pairs = [entries[begin:end] for begin, end in itertools.pairwise(offsets)]
        rows = (pairs[k : k + mdp.n_actions] for k in range(0, len(pairs), mdp.n_actions))
        return [[pair for pair in row if pair] for row in rows]

    allowed = [np.flatnonzero(row) for row in mdp.mask]
    model = mdpsolver.model()
    model.mdp(
        rewards=[row[on].tolist() for row, on in zip(mdp.expected_rewards, allowed, strict=True)],
        tranMatProbs=nested(mdp.probabilities),
        tranMatColumns=nested(mdp.next_states),
    )
    return (
        lambda: model.solve(criterion="average", parallel=False),
        lambda: [on[k] for on, k in zip(allowed, model.getPolicy(), strict=True)],
    )


def pymdptoolbox(mdp):
    """At a tolerance of 1e-8 of the reward range, for its default of 0.01 loses reward."""
    from mdptoolbox import mdp as toolbox

    P, A = mdp.transition_matrix(), mdp.n_actions
    options = {"epsilon": 1e-8 * np.ptp(mdp.rewards), "max_iter": 10**7}
    # Its input check makes the matrices dense, which 100,000 states do not allow.
    with mock.patch("mdptoolbox.util.check"), without_warnings():
        matrices = [sparse.csr_matrix(P[a::A]) for a in range(A)]
        solver = toolbox.RelativeValueIteration(matrices, mdp.expected_rewards.copy(), **options)
    return solver.run, lambda: solver.policy


def _storm_model(P, actions, rewards, labelled):
    """Rows of P are the allowed pairs, `actions` to a state. `labelled` maps names to states."""
    from stormpy import datastructures, models

    builder = datastructures.SparseMatrixBuilder(
        force_dimensions=False, has_custom_row_grouping=True
    )
    rows = np.repeat(np.arange(P.shape[0]), np.diff(P.indptr))
    builder.add_next_values(
        *(column.tolist() for column in (rows, P.indices, P.data, actions.cumsum() - actions))
    )
    labels = models.StateLabeling(actions.size)
    for name, states in {"init": [0], **labelled}.items():
        labels.add_label(name)
        for state in states:
            labels.add_label_to_state(name, state)
    paid = {"r": models.SparseRewardModel(optional_state_action_reward_vector=rewards.tolist())}
    return models.SparseMdp(models.SparseModelComponents(builder.build(), labels, paid))


def _storm_question(model, text):
    """Ask in the sound mode, to a relative 10⁻⁶, for every state's value and a policy."""
    import stormpy

    (question,) = stormpy.parse_properties(text)
    options = {"extract_scheduler": True, "environment": stormpy.environments.sound()}
    return lambda: stormpy.model_checking(model, question, **options)


def storm(mdp, gamma):
    """Return a function that solves a model whose rewards have one sign, and drops that sign.

    A reward of 1 for ending in one way is asked as a reachability, which Storm does best.
    """
    pairs, n, actions = np.flatnonzero(mdp.mask), mdp.n_states, mdp.mask.sum(axis=1)
    P, rewards = mdp.transition_matrix()[pairs], mdp.expected_rewards[mdp.mask]
    best = "Rmin" if rewards.min() < 0 else "Rmax"
    if gamma is None:
        return _storm_question(_storm_model(P, actions, np.abs(rewards), {}), f"{best}=? [LRA]")
    reaches = gamma == 1 and np.isin(mdp.rewards, (0, 1)).all()
    reaches = reaches and mdp.terminated[mdp.rewards == 1].all()
    ending = np.add.reduceat(mdp.probabilities * mdp.terminated, mdp.offsets[pairs])
    won = rewards if reaches else 1 - gamma + gamma * ending
    ends = sparse.csr_array(np.column_stack([won, reaches * (ending - won)]))
    P = sparse.block_array([[gamma * P, ends], [None, sparse.eye_array(2)]], format="csr")
    P.sort_indices()
    model = _storm_model(P, np.r_[actions, 1, 1], np.r_[np.abs(rewards), 0, 0], {"end": [n]})
    return _storm_question(model, f'{"Pmax" if reaches else best}=? [F "end"]')


def stormpy(mdp):
    """It is given costs, since on negative rewards its iteration does not end."""
    P, earned = mdp.transition_matrix()[np.flatnonzero(mdp.mask)], mdp.expected_rewards[mdp.mask]
    model = _storm_model(P, mdp.mask.sum(axis=1), earned.max() - earned, {})
    ask, results = _storm_question(model, "Rmin=? [LRA]"), []

    def policy():
        choice = results[0].get_scheduler().get_choice
        return [
            np.flatnonzero(row)[choice(s).get_deterministic_choice()]
            for s, row in enumerate(mdp.mask)
        ]

    return lambda: results.append(ask()), policy
