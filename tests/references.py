"""Slow, plain answers that share no code with the package, and models to try them on."""

import itertools
from functools import cache

import numpy as np
from scipy.optimize import linprog

from pilearn_gym import TabularMDP, evaluate, solve


def dense(mdp):
    """P[s, a, s'] without the moves that terminate, and R[s, a]."""
    P = np.zeros((mdp.n_states, mdp.n_actions, mdp.n_states))
    R = np.zeros(P.shape[:2])
    for pair, (begin, end) in enumerate(itertools.pairwise(mdp.offsets)):
        s, a = divmod(pair, mdp.n_actions)
        for k in range(begin, end):
            P[s, a, mdp.next_states[k]] += mdp.probabilities[k] * (not mdp.terminated[k])
            R[s, a] += mdp.probabilities[k] * mdp.rewards[k]
    return P, R


def multichain_lp(P, R, T=None):
    """Optimal gains by Puterman's program 9.3.1: minimise Σg with g ≥ Pg and τg + h ≥ r + Ph."""
    S = len(P)
    states, actions = np.nonzero(P.sum(axis=2))
    own = np.eye(S)[states]
    step, times = P[states, actions] - own, 1 if T is None else T[states, actions, None]
    result = linprog(
        np.r_[np.ones(S), np.zeros(S)],
        A_ub=np.block([[step, np.zeros_like(step)], [-own * times, step]]),
        b_ub=np.r_[np.zeros(states.size), -R[states, actions]],
        bounds=(None, None),
    )
    assert result.success
    return result.x[:S]


def value_iteration(P, R, gamma):
    """Optimal discounted Q, where R is −∞ for a barred action."""
    q = R
    for _ in range(int(30 / (1 - gamma))):
        q = R + gamma * P @ q.max(axis=1)
    return q


def limit_matrix(P):
    """The Cesàro limit of a chain, by squaring its lazy version."""
    limit = (np.eye(len(P)) + P) / 2
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return limit


def all_chains(P):
    S, A, _ = P.shape
    return [P[np.arange(S), policy] for policy in itertools.product(range(A), repeat=S)]


def random_arrays(seed, kind):
    """A small model that is "sparse", "periodic", "multichain" or "dense"."""
    rng = np.random.default_rng(seed)
    S, A = int(rng.integers(4, 13)), int(rng.integers(1, 4))
    group = np.arange(S) % 3
    P = np.zeros((S, A, S))
    for s, a in np.ndindex(S, A):
        pool = np.arange(S)
        if kind == "periodic":
            pool = pool[group == (group[s] + 1) % 3]
        if kind == "multichain" and group[s]:
            pool = pool[group == group[s]]
        targets = pool if kind == "dense" else rng.choice(pool, rng.integers(1, 3))
        np.add.at(P[s, a], targets, rng.integers(1, 5, targets.size))
    return P / P.sum(axis=2, keepdims=True), rng.integers(-3, 4, (S, A)).astype(float)


def random_model(seed, kind):
    return TabularMDP.from_arrays(*random_arrays(seed, kind), action_axis=1)


def with_rewards(mdp, rewards):
    columns = *mdp.transition_pairs(), mdp.next_states, mdp.probabilities, rewards
    return TabularMDP.from_transitions(*columns, terminated=mdp.terminated, start=mdp.start)


def gap(mdp, policy, gamma=None):
    best = solve(mdp, gamma).value
    uniform = evaluate(mdp, mdp.mask / mdp.mask.sum(axis=1, keepdims=True), gamma).value
    return (best - evaluate(mdp, policy, gamma).value) / (best - uniform)


def assert_same_model(one, other):
    for name, value in vars(one).items():
        if name.endswith("labels"):
            assert list(value) == list(getattr(other, name))
        else:
            np.testing.assert_array_equal(value, getattr(other, name), err_msg=name)


CARDS = {card: (4 if card == 10 else 1) / 13 for card in range(1, 11)}


def blackjack_return(hits=None, gamma=1.0):
    """Blackjack-v1's expected return under `hits(total, dealer, usable)`, or the optimal one."""

    def total(low, ace):
        return low + 10 if ace and low <= 11 else low

    @cache
    def against_dealer(mine, low, ace):
        if total(low, ace) >= 17:
            return 1 if low > 21 else np.sign(mine - total(low, ace))
        return sum(p * against_dealer(mine, low + c, ace or c == 1) for c, p in CARDS.items())

    @cache
    def value(low, ace, dealer, natural):
        if low > 21:
            return -1
        mine = total(low, ace)
        stick = against_dealer(mine, dealer, dealer == 1)
        if natural:  # it wins, unless the dealer has one too
            stick = 1 - {1: CARDS[10], 10: CARDS[1]}.get(dealer, 0)
        hit = sum(
            p * value(low + c, ace or c == 1, dealer, False) * (gamma if low + c <= 21 else 1)
            for c, p in CARDS.items()
        )
        if hits is None:
            return max(hit, stick)
        return hit if hits(mine, dealer, int(mine != low)) else stick

    return sum(
        CARDS[a] * CARDS[b] * CARDS[d] * value(a + b, 1 in (a, b), d, {a, b} == {1, 10})
        for a, b, d in itertools.product(CARDS, repeat=3)
    )
