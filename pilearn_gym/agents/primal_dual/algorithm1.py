"""Algorithm 1 of the paper, with the corrections that `docs/paper.md` lists.

ξ and each πᵢ are sum trees of unnormalised weights, so a step costs O(log S + log A).
"""

import math
from typing import NamedTuple

from pilearn_gym._compile import inlined
from pilearn_gym._internals import prefetch
from pilearn_gym._random import Stream, uniform
from pilearn_gym.agents import sum_tree
from pilearn_gym.agents.learner import Floats
from pilearn_gym.agents.primal_dual.averaging import Averages, keep_in_range, sum_mu, sum_pi
from pilearn_gym.oracles.oracle import Batch

_LEAST_EXPONENT = -200.0  # e^Δ stays above 0, so that a row always keeps some weight


class Algorithm1(NamedTuple):
    """The variables of Algorithm 1, under the paper's names."""

    alpha: float
    beta: float
    t_mix: float
    floor_odds: float  # c / (1 − c), where c = 1 / (√τ·S) is the least that ξᵢ may be
    xi: Floats
    pi: Floats
    h: Floats
    averages: Averages
    stream: Stream
    lowest_reward: float
    reward_span: float
    restart: float  # 1 − γ: with a discount, the algorithm runs on a chain that restarts
    restart_states: sum_tree.Tree
    terminal: int  # an extra state, where an ended episode waits for its restart

    def propose(self, batch: Batch, k: int) -> bool:
        """Step 6: sample (i, a) with probability ξᵢπᵢₐ."""
        i = sum_tree.draw(self.xi, uniform(self.stream))
        while i == self.terminal:  # needs no sample
            _transition(self, i, 0, i, 0.0)
            i = sum_tree.draw(self.xi, uniform(self.stream))
        a = sum_tree.draw(self.pi[i], uniform(self.stream))
        prefetch(self.averages.banked[i], a)
        batch.states[k], batch.actions[k] = i, a
        return True

    def update(self, batch: Batch, k: int) -> None:
        """Step 7: the oracle has sampled j and r."""
        j = self.terminal if batch.terminated[k] else int(batch.next_states[k])
        _transition(self, int(batch.states[k]), int(batch.actions[k]), j, batch.rewards[k])


@inlined
def step(self: Algorithm1, i: int, a: int, j: int, r: float) -> None:
    """Steps 8 to 12, for a reward r in [0, 1]."""
    xi, pi_i, h, t_mix = self.xi, self.pi[i], self.h, self.t_mix
    W, w_i, Z_i, w_ia = xi[1], sum_tree.weight(xi, i), pi_i[1], sum_tree.weight(pi_i, a)

    # Step 8: the dual gradient. The offset M keeps Δ ≤ 0.
    M = 4 * t_mix + 1
    mu_ia = (w_i / W) * (w_ia / Z_i)
    Delta = self.beta * (h[j] - h[i] + r - M) / mu_ia

    # Step 9: the primal step, projected on ‖h‖∞ ≤ 2·t_mix.
    if i != j:
        h[i] = min(h[i] + self.alpha, 2 * t_mix)
        h[j] = max(h[j] - self.alpha, -2 * t_mix)

    # Step 11: exponential weights on π. Steps 12 and 15 sum the iterates, lazily.
    new_w_ia = w_ia * math.exp(max(Delta, _LEAST_EXPONENT))
    sum_pi(self.averages, i, a, Z_i, w_ia - new_w_ia, 1.0)
    sum_mu(self.averages, i, a, Z_i, w_ia - new_w_ia, xi)
    sum_tree.assign(pi_i, a, new_w_ia)

    # Step 10: ξᵢ shrinks as its row did, by 1 + πᵢₐ(e^Δ − 1). Only it can fall under the floor.
    sum_tree.assign(xi, i, max(w_i * (pi_i[1] / Z_i), self.floor_odds * (W - w_i)))

    keep_in_range(self.averages, xi, self.pi, i)


@inlined
def _transition(self: Algorithm1, i: int, a: int, j: int, reward: float) -> None:
    if self.restart > 0 and uniform(self.stream) < self.restart:
        j = sum_tree.draw(self.restart_states, uniform(self.stream))
    step(self, i, a, j, (reward - self.lowest_reward) / self.reward_span)
