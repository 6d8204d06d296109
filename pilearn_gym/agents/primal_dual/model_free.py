"""Primal-dual π learning with steps that adapt. `docs/paper.md` sets it beside Algorithm 1.

ξ and each πᵢ are sum trees, a step costs O(log S + log A), and no successor is kept.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined, kernel
from pilearn_gym._internals import prefetch
from pilearn_gym._random import Stream, uniform
from pilearn_gym.agents import sum_tree
from pilearn_gym.agents.arrays import Floats, Records
from pilearn_gym.agents.primal_dual.averaging import Averages, keep_in_range, sum_pi
from pilearn_gym.oracles.oracle import Batch


class Constants(NamedTuple):
    """One set for all problems. Only the benchmark of what each part earns changes them."""

    sweep: float = 0.5  # the share of the samples that go through all pairs in turn
    horizon: float = 10.0  # 1/(1 − γₜ) at first
    horizon_growth: float = 3.0  # with each sample a pair
    memory: float = 300.0  # the samples over which σᵢ is taken
    patience: float = 3.0  # the samples a pair after which a state's steps shrink
    primal: float = 0.003
    td: float = 1.6
    gain: float = 1.0
    dual: float = 0.5
    clip: float = 3.0
    flow: float = 0.25
    pi_floor: float = 0.007  # both floors are relative to the uniform distribution
    xi_floor: float = 0.01


class ModelFree(NamedTuple):
    """The variables of Algorithm 1, and what sizes their steps.

    Attributes:
        gamma: the discount, or 1 for average reward.
        mask: the allowed actions, to which the oracle may add the rows of states that it meets.
        pairs: rows of (i, a), those of the open states first.
        states: for each, its `samples`, the `variance` σᵢ² of δ, `mean_h` and how many `actions`.
        run: the totals of `samples`, open `states` and `pairs`; the sweep's `cursor`; the first
            reward as an `origin`, the `gain` above it and `mean_gain`; and whether
            an episode has `ended`.
    """

    gamma: float
    mask: NDArray[np.bool_]
    xi: sum_tree.Tree
    pi: sum_tree.Tree
    h: Floats
    averages: Averages
    pairs: NDArray[np.uint32]
    states: Records
    run: Records
    stream: Stream
    constants: Constants = Constants()

    def propose(self, batch: Batch, k: int) -> bool:
        """Step 6: sample (i, a) with probability ξᵢπᵢₐ, or take the sweep's next pair."""
        run = self.run[0]
        if uniform(self.stream) < self.constants.sweep:
            batch.states[k], batch.actions[k] = self.pairs[run.cursor, 0], self.pairs[run.cursor, 1]
            run.cursor = run.cursor + 1 if run.cursor + 1 < run.pairs else 0
        else:
            i = sum_tree.draw(self.xi, uniform(self.stream))
            batch.states[k], batch.actions[k] = i, sum_tree.draw(self.pi[i], uniform(self.stream))
        prefetch(self.averages.banked[batch.states[k]], batch.actions[k])
        return True

    def update(self, batch: Batch, k: int) -> None:
        """Step 7: the oracle has sampled j and r."""
        j = -1 if batch.terminated[k] else int(batch.next_states[k])
        if self.run[0].samples == 0:
            self.run[0].origin = batch.rewards[k]
        if j < 0 and not self.run[0].ended:
            _stop_centring(self)
        if j >= 0 and self.states[j].actions == 0:
            _open(self, j)
        step(self, int(batch.states[k]), int(batch.actions[k]), j, batch.rewards[k])


@inlined
def step(self: ModelFree, i: int, a: int, j: int, r: float) -> None:
    """Steps 8 to 12, for a transition that ends the episode if j < 0."""
    xi, pi_i, h, c = self.xi, self.pi[i], self.h, self.constants
    run, state = self.run[0], self.states[i]
    W, w_i, Z_i, w_ia = xi[1], sum_tree.weight(xi, i), pi_i[1], sum_tree.weight(pi_i, a)
    S, A, xi_i, pi_ia = run.states, state.actions, w_i / W, w_ia / Z_i

    # The pair was drawn with probability q_ia, and not ξᵢπᵢₐ, so the steps are importance-weighted.
    swept = c.sweep / run.pairs
    q_i, q_ia = (1 - c.sweep) * xi_i + swept * A, (1 - c.sweep) * xi_i * pi_ia + swept
    by_pair = 1 / q_ia
    ratio = pi_ia * q_i * by_pair

    # Step 8: the TD error. The gain stands for M, and σᵢ for the range of rewards and t_mix.
    delta = r - run.origin - run.gain + (0.0 if j < 0 else discount(self) * h[j]) - h[i]
    run.samples, state.samples = run.samples + 1, state.samples + 1
    state.variance += (delta * delta - state.variance) / min(state.samples, c.memory)
    sigma = math.sqrt(state.variance)
    size = math.sqrt(c.patience * A / (c.patience * A + state.samples))

    # Step 9: the primal step, and a TD step, as from a penalty on the Bellman residual.
    if j >= 0:
        alpha = c.primal * sigma * size * xi_i * pi_ia * by_pair
        h[i] += alpha
        h[j] -= alpha
    td = min(c.td * size * ratio, 1.0) * delta
    h[i] += td
    run.gain += 0.0 if run.ended else c.gain * td / S
    run.mean_gain += (run.gain - run.mean_gain) * (4 / (run.samples + 3))  # for the output only
    state.mean_h += (h[i] - state.mean_h) * (4 / (state.samples + 3))

    # Step 11: exponential weights on π. Step 12 sums the iterates, with the weight t³.
    Delta = c.dual * math.sqrt(size) * q_i * by_pair * delta / (sigma * A) if sigma else 0.0
    Delta = min(max(Delta, -c.clip), c.clip)
    new_w_ia = max(w_ia * math.exp(Delta), c.pi_floor * (Z_i - w_ia) / A)
    sum_pi(self.averages, i, a, Z_i, w_ia - new_w_ia, float(run.samples) ** 3)
    sum_tree.assign(pi_i, a, new_w_ia)

    # Step 10: ξᵢ changes as its row did. Then ξⱼ gains, as from a penalty on unbalanced flow.
    mean = W / S
    sum_tree.assign(xi, i, max(w_i * (pi_i[1] / Z_i), c.xi_floor * mean))
    if j >= 0 and self.states[j].actions:
        sum_tree.assign(xi, j, sum_tree.weight(xi, j) + c.flow * ratio * mean)

    keep_in_range(self.averages, xi, self.pi, i)


@inlined
def discount(self: ModelFree) -> float:
    """Return γₜ, which rises to the objective's discount as the samples bear a longer horizon."""
    run, c = self.run[0], self.constants
    horizon = c.horizon * run.pairs + c.horizon_growth * run.samples
    return min(self.gamma, 1 - float(run.pairs / horizon))


@inlined
def _stop_centring(self: ModelFree) -> None:
    """Move the gain into h for good, since the end of an episode fixes the zero of the values."""
    run = self.run[0]
    offset = (run.origin + run.gain) / (1 - discount(self))
    for i in range(self.h.size):
        self.h[i] += offset
        self.states[i].mean_h += offset
    run.origin, run.gain, run.mean_gain, run.ended = 0.0, 0.0, 0.0, 1


@kernel
def open_states(self: ModelFree) -> None:
    """Open every state whose actions are known."""
    for i in range(self.h.size):
        if self.states[i].actions == 0:
            _open(self, i)


@inlined
def _open(self: ModelFree, i: int) -> None:
    """Give a state a uniform π, an even share of ξ, and its place in the sweep."""
    run, state = self.run[0], self.states[i]
    for a in range(self.mask.shape[1]):
        if self.mask[i, a]:
            self.pairs[run.pairs, 0], self.pairs[run.pairs, 1] = i, a
            run.pairs, state.actions = run.pairs + 1, state.actions + 1
            sum_tree.assign(self.pi[i], a, 1.0)
    if state.actions:
        sum_tree.assign(self.xi, i, self.xi[1] / run.states if run.states else 1.0)
        run.states += 1
