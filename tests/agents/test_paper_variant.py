import math

import gymnasium as gym
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pilearn_gym import PiLearningAgent, SimulatorEnv, TabularMDP, diagnose, evaluate, solve
from pilearn_gym.agents import sum_tree
from pilearn_gym.envs import problems
from tests.agents.cast import nearly_uniform, short_runs
from tests.references import dense, gap, with_rewards

pytestmark = short_runs
DENSE = problems.garnet(8, 3, 8)


def project(mu, floor):
    """The KL projection on Σₐμᵢₐ ≥ floor, for any number of states under it."""
    xi, pinned = mu.sum(axis=1), np.zeros(len(mu), bool)
    while True:
        target = np.where(pinned, floor, xi * (1 - floor * pinned.sum()) / xi[~pinned].sum())
        if (target >= floor * (1 - 1e-14)).all():
            return mu * (target / xi)[:, None]
        pinned |= target < floor


def appendix_step(mu, h, transition, mask, tau, t_mix, T):
    """The appendix's update of μ and h, on dense arrays."""
    (i, a, j, r), S, SA = transition, len(mask), mask.sum()
    beta = math.sqrt(math.log(SA) / (2 * SA * T)) / t_mix
    Delta, d = np.zeros(mask.shape), np.zeros(S)
    Delta[i, a] = beta * (h[j] - h[i] + r - (4 * t_mix + 1)) / mu[i, a]
    d[i] += S * t_mix**2 * beta
    d[j] -= S * t_mix**2 * beta
    half = mu * np.exp(Delta)
    return project(half / half.sum(), 1 / (math.sqrt(tau) * S)), np.clip(
        h + d, -2 * t_mix, 2 * t_mix
    )


def recording_env(P, R, mask):
    transitions = []

    def simulate(i, a, rng):
        j = int(rng.choice(len(P), p=P[i, a]))
        transitions.append((i, a, j, R[i, a]))
        return j, 10 * R[i, a] - 3

    return SimulatorEnv(simulate, *R.shape, mask=mask), transitions


@pytest.mark.parametrize(
    ("S", "A", "tau", "t_mix", "T"),
    [(5, 3, 1.3, 1, 600), (3, 7, 30, 2, 600), (1, 3, 1, 1, 100), (4, 2, 2, 1, 40)],
)
def test_step_for_step_against_the_appendix(S, A, tau, t_mix, T):
    mdp = problems.garnet(S, A, S)
    P, R = dense(mdp)
    mask = np.arange(S * A).reshape(S, A) != 1
    env, transitions = recording_env(P, R, mask)
    mu, h = mask / mask.sum(axis=1, keepdims=True) / S, np.zeros(S)
    pi_sum, mu_sum = np.zeros(mask.shape), np.zeros(mask.shape)

    found, right = [], []

    def check_step(agent):
        nonlocal mu, h, pi_sum, mu_sum
        pi_sum, mu_sum = pi_sum + mu / mu.sum(axis=1, keepdims=True), mu_sum + mu
        expected, h = appendix_step(mu, h, transitions[-1], mask, tau, t_mix, T)
        # Go on from the agent's μ: dividing by μ would blow up the last digit's difference.
        mu = agent.xi[:, None] * agent.pi
        found.append((mu, agent.h / 10, agent.policy))
        right.append((expected, h, pi_sum / len(transitions)))

    check_step.every = 1
    agent = PiLearningAgent(variant="paper", tau=tau, t_mix=t_mix, reward_range=(-3, 7), seed=0)
    # The second call keeps the first one's step sizes, and drives the weights through rescalings.
    agent.learn(env, T, callback=check_step).learn(env, 300, callback=check_step)
    for k, atol in enumerate((1e-60, 1e-10, 0)):
        np.testing.assert_allclose([x[k] for x in found], [x[k] for x in right], 1e-9, atol)
    assert mu_sum.sum() == pytest.approx(T + 300)

    model = TabularMDP.from_arrays(P, 10 * R - 3, action_axis=1, mask=mask)
    best = solve(model)
    loss = best.value + best.bias[:, None] - P @ best.bias - (10 * R - 3)
    assert agent.duality_gap(model) == pytest.approx((mu_sum * loss).sum() / (T + 300))


def test_pairs_are_drawn_from_mu():
    P, R = dense(problems.garnet(3, 3, 3))
    env, transitions = recording_env(P, R, None)
    iterates = [np.full(9, 1 / 9)]

    def note(agent):
        iterates.append((agent.xi[:, None] * agent.pi).ravel())

    note.every = 1
    agent = PiLearningAgent(variant="paper", tau=9, t_mix=1, reward_range=(-3, 7), seed=1)
    agent.learn(env, 2000, callback=note)
    drawn = np.bincount([3 * i + a for i, a, *_ in transitions])
    assert stats.chisquare(drawn, sum(iterates[:-1])).pvalue > 1e-3


assign = numba.njit(lambda tree, index, value: sum_tree.assign(tree, index, value))
draw = numba.njit(lambda tree, chance: sum_tree.draw(tree, chance))


@given(st.lists(st.integers(0, 9), min_size=1, max_size=20).filter(any))
def test_a_sum_tree_gives_each_weight_its_share(weights):
    tree = sum_tree.build(np.array(weights, float))
    assign(tree, 0, weights[0] + 2)
    weights[0] += 2
    chances = (np.arange(sum(weights)) + 0.5) / sum(weights)
    drawn = [draw(tree, chance) for chance in chances]
    assert np.bincount(drawn, minlength=len(weights)).tolist() == weights


def test_the_shortfall_falls_as_one_over_root_T():
    mdp, budgets = nearly_uniform(0), [250_000, 10**6, 4 * 10**6]
    found = diagnose(mdp)
    agents = [
        PiLearningAgent(variant="paper", tau=found.tau, t_mix=found.t_mix, seed=0).learn(mdp, T)
        for T in budgets
    ]
    shortfalls = [solve(mdp).value - evaluate(mdp, agent.policy).value for agent in agents]
    for series in (shortfalls, [agent.duality_gap(mdp) for agent in agents]):
        assert np.polyfit(np.log(budgets), np.log(series), 1)[0] == pytest.approx(-0.5, abs=0.1)


def test_rewards_are_mapped_to_the_unit_interval():
    agents = [
        PiLearningAgent(variant="paper", tau=15, t_mix=2, seed=0).learn(mdp, 2000)
        for mdp in (DENSE, with_rewards(DENSE, 64 * DENSE.rewards - 7))
    ]
    np.testing.assert_allclose(agents[0].policy, agents[1].policy, atol=1e-8)
    np.testing.assert_allclose(64 * agents[0].h, agents[1].h)


def test_a_discount_needs_no_constants_and_is_really_used():
    # Take 1 now and stay, or take 0 and get 5 on the way back: worth it only if γ > 1/4.
    mdp = TabularMDP.from_transitions([0, 0, 1], [0, 1, 0], [0, 1, 0], [1, 1, 1], [1, 0, 5])
    for gamma, action in [(0.05, 0), (0.6, 1)]:
        agent = PiLearningAgent(variant="paper", gamma=gamma, seed=0).learn(mdp, 10**6)
        assert agent.policy[0, action] > 0.8


def test_a_terminal_state_is_worth_nothing():
    # Ending at once for 1 is the better reward per step; going on at 0.9 has the better return.
    mdp = TabularMDP.from_transitions([0, 0], [0, 1], [0, 0], [1, 1], [1, 0.9], terminated=[1, 0])
    agent = PiLearningAgent(variant="paper", gamma=0.5, seed=0).learn(mdp, 10**6)
    assert gap(mdp, agent.policy, 0.5) < 0.1


def test_predict_follows_the_random_policy_and_warns_once_when_told_not_to():
    agent = PiLearningAgent(variant="paper", tau=15, t_mix=2, seed=0).learn(DENSE, 10**5)
    drawn = np.bincount(agent.predict(np.zeros(9000, int))[0])
    assert stats.chisquare(drawn, 9000 * agent.policy[0]).pvalue > 1e-3
    with pytest.warns(UserWarning, match="random policy") as caught:
        actions = [agent.predict(0, deterministic=True)[0] for _ in range(3)]
    assert (len(caught), actions) == (1, [agent.policy[0].argmax()] * 3)


@pytest.mark.parametrize("constants", [{}, {"tau": 4}, {"tau": math.inf, "t_mix": 2}])
def test_missing_constants_name_the_remedies(constants):
    with pytest.raises(ValueError, match=r"diagnose.*discount.*default variant"):
        PiLearningAgent(variant="paper", **constants).learn(gym.make("pilearn/Garnet-v0"))


def test_extreme_steps_stay_finite():
    agent = PiLearningAgent(variant="paper", tau=1e30, t_mix=1, seed=0).learn(DENSE, 1)
    agent.learn(DENSE, 10**5)
    np.testing.assert_allclose(agent.policy.sum(axis=1), 1)
    assert np.isfinite(agent.duality_gap(DENSE))


def test_alpha_and_beta_are_the_step_sizes(tmp_path):
    def first_step(**steps):
        env = SimulatorEnv(lambda state, action, rng: (1 - state, 0.0), 2, 2)
        agent = PiLearningAgent(variant="paper", tau=4, t_mix=1, reward_range=(0, 1), **steps)
        agent.save(tmp_path / "agent")
        agent = PiLearningAgent.load(tmp_path / "agent").learn(env, 1)
        return agent.h.max(), math.log(agent.pi.max() / agent.pi.min())

    beta = math.sqrt(math.log(4) / 8)  # the paper's, for T = 1. Then −Δ = β·M/μ = 20β
    assert first_step() == pytest.approx((2 * beta, 20 * beta))
    assert first_step(alpha=0.3) == pytest.approx((0.3, 20 * beta))
    assert first_step(beta=0.01) == pytest.approx((2 * beta, 0.2))


@pytest.mark.parametrize("name", ["alpha", "beta"])
def test_bad_step_sizes_are_refused(name):
    for size in 0, -1, math.inf, math.nan, "0.1", True:
        with pytest.raises(ValueError, match=f"{name} must be"):
            PiLearningAgent(variant="paper", **{name: size})
    for variant in "practical", "model-free":
        with pytest.raises(ValueError, match=f"{name} is a step size of variant='paper'"):
            PiLearningAgent(variant=variant, **{name: 0.1})
