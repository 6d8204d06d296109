"""The model-free variant. What every agent promises is tested in test_agents.py."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pilearn_gym import SimulatorEnv, TabularMDP, solve
from pilearn_gym.agents import NAMED
from pilearn_gym.agents.empirical.model import EmpiricalModel
from pilearn_gym.envs import problems
from tests import shop
from tests.agents.cast import ACCESS_CONTROL, gambler, lake, short_runs
from tests.agents.test_guarantees import assert_true
from tests.references import dense, gap, with_rewards

pytestmark = short_runs
ModelFree = NAMED["pi-model-free"]


class Dense:
    """The update of docs/paper.md on normalised arrays, with the average summed at every step."""

    def __init__(self, mask, gamma):
        self.mask, self.gamma, S = mask, gamma, len(mask)
        self.mu = mask / mask.sum(axis=1, keepdims=True) / S
        self.h, self.n, self.variance = np.zeros((3, S))
        self.t, self.g, self.centred, self.pi_sum = 0, None, True, 0

    def q(self):
        return self.mu / 2 + self.mask / self.mask.sum() / 2

    def step(self, i, a, j, r, ends):
        (S, _), A, h = self.mask.shape, self.mask[i].sum(), self.h
        xi, q = self.mu.sum(axis=1), self.q()
        pi, q_a = self.mu / xi[:, None], q[i, a] / q[i].sum()
        gamma = min(self.gamma, 1 - 1 / (10 + 3 * self.t / self.mask.sum()))
        self.g = r if self.g is None else self.g
        if ends and self.centred:
            h += self.g / (1 - gamma)
            self.g, self.centred = 0, False
        delta = r - self.g + gamma * h[j] * (not ends) - h[i]
        self.t += 1
        self.n[i] += 1
        self.variance[i] += (delta**2 - self.variance[i]) / min(self.n[i], 300)
        sigma, s, k = self.variance[i] ** 0.5, (1 + self.n[i] / (3 * A)) ** -0.5, pi[i, a] / q_a

        e = np.eye(S)
        td = min(1.6 * s * k, 1) * delta
        h += td * e[i] + (not ends) * 0.003 * sigma * s * self.mu[i, a] / q[i, a] * (e[i] - e[j])
        self.g += self.centred * td / S

        self.pi_sum += self.t**3 * pi
        Delta = np.clip(0.5 * s**0.5 * delta / (sigma * q_a * A), -3, 3) if sigma else 0
        pi[i, a] = max(pi[i, a] * math.exp(Delta), 0.007 * (1 - pi[i, a]) / A)
        xi[i] = max(xi[i] * pi[i].sum(), 0.01 / S)
        xi[j] += (not ends) * 0.25 * k / S
        self.mu = xi[:, None] / xi.sum() * pi / pi.sum(axis=1, keepdims=True)


def recorded_run(S, A, gamma, ending, samples):
    """Return the mask, and each transition with the agent's variables after it."""
    P, R = dense(problems.garnet(S, A, min(S, 2)))
    mask, transitions, after = np.arange(S * A).reshape(S, A) != 1, [], []

    def simulate(i, a, rng):
        j = int(P[i, a].cumsum().searchsorted(rng.random()))
        transitions.append((i, a, j, 10 * R[i, a] - 3 + rng.normal(), rng.random() < ending))
        return transitions[-1][2:]

    def note(agent):
        rule = agent._trained().rule
        pi_sum = rule.averages.sums(rule.xi, rule.pi)[0]
        after.append((agent.xi[:, None] * agent.pi, rule.h.copy(), pi_sum, agent.policy))

    note.every = 1
    env = SimulatorEnv(simulate, S, A, mask=mask)
    # gamma=1 is average reward until an episode ends, and then learning starts afresh.
    kept = ModelFree(gamma=gamma, seed=0).learn(env, samples, callback=note).visits.sum()
    assert kept > 0.9 * samples
    return mask, transitions[-kept:], after[-kept:]


@pytest.mark.parametrize(
    ("S", "A", "gamma", "ending", "samples"),
    [(4, 3, None, 0, 1200), (1, 7, 0.5, 0, 300), (9, 2, 0.95, 0.03, 400), (3, 3, 1, 0.2, 200)],
)
def test_step_for_step_against_a_dense_version(S, A, gamma, ending, samples):
    mask, transitions, after = recorded_run(S, A, gamma, ending, samples)
    slow, expected, chances = Dense(mask, gamma or 1), [], 0
    for transition in transitions:
        chances += slow.q()
        slow.step(*transition)
        expected.append((slow.mu, slow.h.copy(), slow.pi_sum.copy()))
    for found, right in zip(zip(*after, strict=True), zip(*expected, strict=True), strict=False):
        np.testing.assert_allclose(found, right, rtol=1e-6, atol=1e-9)
    np.testing.assert_array_equal(after[-1][-1].argmax(axis=1), slow.pi_sum.argmax(axis=1))

    drawn = np.zeros(mask.shape)
    np.add.at(drawn, tuple(np.array(transitions, int).T[:2]), 1)
    assert stats.chisquare(drawn[mask], chances[mask]).pvalue > 1e-3


@settings(max_examples=8)
@given(st.integers(-40, 40), st.integers(-(10**6), 10**6), st.sampled_from([None, 0.9]))
def test_scaling_and_shifting_the_rewards_changes_nothing(power, shift, gamma):
    # These scales and shifts round nothing. A last digit would send the draws elsewhere.
    other = with_rewards(ACCESS_CONTROL, 2.0**power * (ACCESS_CONTROL.rewards + shift))
    plain, moved = (ModelFree(gamma=gamma, seed=0).learn(m, 5000) for m in (ACCESS_CONTROL, other))
    np.testing.assert_array_equal(moved.pi, plain.pi)
    np.testing.assert_array_equal(moved.policy, plain.policy)
    offset = shift / (1 - gamma) if gamma else 0
    np.testing.assert_allclose(moved.h / 2.0**power - offset, plain.h, atol=1e-6)


@pytest.mark.parametrize(
    ("mdp", "gamma"),
    [
        (ACCESS_CONTROL, None),
        (problems.service_rate(), None),
        (problems.river_swim(60), None),
        (with_rewards(ACCESS_CONTROL, 1e9 + 0.37 * ACCESS_CONTROL.rewards), 0.9),
        (lake(), 0.99),
        (lake(), 1),
        (gambler(0.4, 5, 20), 1),
    ],
)
def test_it_reaches_a_small_gap(mdp, gamma):
    agent = ModelFree(gamma=gamma, seed=0).learn(mdp, 5000 * mdp.mask.size)
    assert gap(mdp, agent.policy, gamma) <= 0.02


@pytest.mark.parametrize(
    ("mdp", "gamma"), [(shop.table(), None), (shop.table(), 0.95), (lake(), 0.9)]
)
def test_h_is_near_the_true_one(mdp, gamma):
    agent, best = ModelFree(gamma=gamma, seed=0).learn(mdp, 10**6), solve(mdp, gamma)
    true = best.state_values if gamma else best.bias - agent.xi @ best.bias
    np.testing.assert_allclose(agent.h, true, atol=0.05 * np.ptp(true))


def test_the_shadow_model_has_no_say(monkeypatch):
    whole = ModelFree(seed=0).learn(ACCESS_CONTROL, 20_000)
    add = EmpiricalModel.add
    monkeypatch.setattr(
        EmpiricalModel,
        "add",
        lambda self, batch: add(self, batch._replace(next_states=batch.states)),
    )
    misled = ModelFree(seed=0).learn(ACCESS_CONTROL, 7001).learn(ACCESS_CONTROL, 12_999)
    assert not np.allclose(misled.q_values, whole.q_values)
    for name in ("policy", "h", "xi", "pi"):
        np.testing.assert_array_equal(getattr(misled, name), getattr(whole, name))


def test_masks_that_are_met_on_the_way_and_a_file_in_between(tmp_path):
    agent = ModelFree(seed=0).learn(shop.ResettableInfoMaskShop(), 2)
    assert np.isfinite(agent.report.value)  # though no sample has reached the model yet
    agent.save(tmp_path / "agent")
    agent = type(agent).load(tmp_path / "agent").learn(shop.ResettableInfoMaskShop(), 8000)
    np.testing.assert_array_equal(agent.visits > 0, shop.MASK)
    assert gap(shop.table(masked=True), agent.policy) <= 0.15


def test_an_unexpected_termination_brings_a_discount():
    # Ending at once for 1 is the better reward per step; going on at 0.8 has the better return.
    env = SimulatorEnv(lambda state, action, rng: (0, 1 - 0.2 * action, action == 0), 1, 2)
    agent = ModelFree(seed=0).learn(env, 1000)
    assert (agent.gamma, agent.predict(0)[0]) == (0.99, 1)


@pytest.mark.parametrize(("mdp", "gamma"), [(problems.garnet(8, 3, 8), None), (lake(), 0.9)])
def test_certificates_hold(mdp, gamma):
    agent = ModelFree(gamma=gamma, seed=0).learn(mdp, epsilon=0.05)
    assert agent.certificate.certified
    assert_true(agent.certificate, mdp, agent)


def test_trajectories_and_durations_are_refused_by_name():
    with pytest.raises(ValueError, match=r"'model-free' must start from any.*GenerativeWrapper"):
        ModelFree().learn(shop.Shop())
    timed = TabularMDP.from_transitions([0, 0], [0, 1], [0, 0], [1, 1], [1, 3], durations=[1, 9])
    with pytest.raises(ValueError, match="'model-free' cannot honour durations"):
        ModelFree().learn(timed)
