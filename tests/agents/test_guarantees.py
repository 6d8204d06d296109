import itertools
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.stats import kstest

from pilearn_gym import (
    GenerativeWrapper,
    PiLearningAgent,
    SimulatorEnv,
    TabularMDP,
    diagnose,
    evaluate,
    solve,
)
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.agents.guarantees.confidence import mean_radius, probability_interval
from pilearn_gym.agents.guarantees.evidence import Evidence, Intervals
from pilearn_gym.agents.guarantees.extended_vi import best_case
from pilearn_gym.envs import problems
from tests import shop
from tests.references import random_model

pytestmark = pytest.mark.filterwarnings("ignore::pilearn_gym.UnsettledWarning")


def assert_true(certificate, mdp, agent):
    value, optimum = evaluate(mdp, agent.policy, agent.gamma).value, solve(mdp, agent.gamma).value
    assert certificate.lower <= value <= optimum + 1e-9 <= certificate.upper + 2e-9


@pytest.mark.parametrize("gamma", [None, 0.8])
@pytest.mark.parametrize("kind", ["sparse", "periodic", "multichain", "dense"])
def test_certificates_hold_on_random_models(kind, gamma):
    closed = 0
    for seed in range(6):
        mdp, agent = random_model(seed, kind), PiLearningAgent(seed=seed, gamma=gamma)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            agent.learn(
                mdp, 10**6 if kind == "multichain" and not gamma else 10**7, epsilon=0.4, delta=0.05
            )
        assert_true(agent.certificate, mdp, agent)
        assert agent.certificate.certified != any("cap of" in str(w.message) for w in caught)
        closed += agent.certificate.certified
    assert closed >= 4 or (kind, gamma) == ("multichain", None)


def test_a_hundredth_of_theorem_2s_rate():
    mdp = problems.garnet(8, 3, 8, seed=97)
    found = diagnose(mdp)
    agent = PiLearningAgent(seed=0).learn(mdp, epsilon=0.01, delta=0.05)
    assert (int(found.tau), found.t_mix) == (20, 2)
    assert agent.certificate.upper - agent.certificate.lower <= 0.01
    assert agent.num_timesteps <= found.tau**2 * 2**2 * 24 / 0.01**2 / 100
    assert_true(agent.certificate, mdp, agent)


@pytest.mark.parametrize("cls", [PiLearningAgent, ModelBasedAgent])
def test_a_terminating_problem_is_certified(cls):
    env = gym.make("FrozenLake-v1")
    agent = cls(seed=0, gamma=0.9).learn(env, epsilon=0.03)
    assert agent.certificate.certified
    assert_true(agent.certificate, TabularMDP.from_env(env), agent)


@pytest.mark.parametrize("gamma", [None, 0.5])
def test_without_a_table_all_steps_count(gamma, tmp_path):
    env = GenerativeWrapper(shop.Shop(), shop.set_stock)
    with pytest.raises(ValueError, match="reward_range"):
        PiLearningAgent().learn(env, epsilon=1)
    env.unwrapped.steps = 0
    agent = PiLearningAgent(seed=0, gamma=gamma, reward_range=(-6, 9)).learn(env, epsilon=1.5)
    assert agent.certificate.certified
    assert agent.num_timesteps == env.unwrapped.steps
    assert_true(agent.certificate, shop.table(), agent)
    agent.save(tmp_path / "a")
    assert PiLearningAgent.load(tmp_path / "a").certificate == agent.certificate
    assert agent.learn(env, 100).certificate is None


@pytest.mark.parametrize("simulate", [shop.simulate, shop.simulate_compiled])
def test_a_false_reward_range_is_caught(simulate):
    with pytest.raises(ValueError, match="outside reward_range"):
        PiLearningAgent(reward_range=(0, 1)).learn(SimulatorEnv(simulate, 8, 4), epsilon=0.1)


def test_trajectories_cannot_be_certified():
    with pytest.raises(ValueError, match="certificate must start from any state"):
        PiLearningAgent(reward_range=(-6, 9)).learn(shop.Shop(), epsilon=1)


@pytest.mark.parametrize("cap", [10, 300, 1000, 12_345, 10**6])
def test_the_cap_gives_wider_bounds_and_a_warning(cap):
    mdp = problems.garnet(8, 3, 8)
    with pytest.warns(UserWarning, match="cap of"):
        agent = PiLearningAgent(seed=0).learn(mdp, cap, epsilon=1e-4)
    assert (agent.num_timesteps, agent.certificate.certified) == (cap, False)
    assert agent.certificate.upper - agent.certificate.lower < (0.03 if cap == 10**6 else 1)
    assert_true(agent.certificate, mdp, agent)


def test_a_multichain_model_is_named_as_the_cause():
    with pytest.warns(UserWarning, match="multichain"):
        PiLearningAgent().learn(TabularMDP.from_arrays(np.eye(2), [1, 0]), 10**5, epsilon=0.1)


@pytest.mark.parametrize("chance", [0.5, 0.02])
def test_the_intervals_hold_at_every_count_at_once(chance):
    tosses = np.random.default_rng(0).random((400, 2000)) < chance
    n, hits = np.arange(1, 2001), tosses.cumsum(axis=1)
    before = np.column_stack([np.full(400, 0.5), (hits / n)[:, :-1]])
    radii = mean_radius(((tosses - before) ** 2).cumsum(axis=1), 1.0, n, 0.1)
    for side in (1, -1):
        assert (side * (hits / n - chance) > radii).any(axis=1).mean() <= 0.1
    assert radii[:, -1].mean() < 5 * math.sqrt(chance * (1 - chance) / 2000)
    least, most = probability_interval(hits, n, math.log(0.1))
    assert ((chance < least) | (chance > most)).any(axis=1).mean() <= 0.1
    assert (most - least)[:, -1].mean() < 15 * math.sqrt(chance / 2000)


@given(st.integers(0, 10**6))
def test_the_best_case_is_that_of_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    shares, values = rng.dirichlet(np.ones(5), 1), rng.normal(size=5)
    least, most = shares * rng.random(5), shares + rng.random(5) / 3
    intervals = Intervals(None, None, None, np.arange(5)[None], shares, least, most)
    best = linprog(-values, A_eq=np.ones((1, 5)), b_eq=[1], bounds=np.r_[least, most].T)
    assert best_case(intervals, values)[1] == pytest.approx(-best.fun, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "gamma", "epsilon"), [("FrozenLake", None, 0.05), ("Taxi", None, 1), ("Taxi", 1, 3)]
)
def test_gymnasiums_problems_are_certified_at_the_default_cap(name, gamma, epsilon):
    env = gym.make(max(key for key, spec in gym.registry.items() if spec.name == name))
    agent = PiLearningAgent(gamma=gamma, seed=0).learn(env, epsilon=epsilon)
    assert agent.certificate.certified
    assert_true(agent.certificate, TabularMDP.from_env(env), agent)


class AnyStart(gym.Env):
    """A table that does not say where it starts. State 1 pays, and neither state is ever left."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(1)

    def __init__(self):
        self.P = {s: {0: [(1.0, s, float(s), False)]} for s in range(2)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = int(self.np_random.random() < (options or {}).get("chance", 0.3))
        return self.s, {}

    def step(self, action):
        return self.s, float(self.s), False, False, {}


@pytest.mark.parametrize(("options", "value"), [(None, 0.6), ({"chance": 0.8}, 1.6)])
def test_a_start_that_only_resets_show_is_covered(options, value):
    for seed in range(3):
        agent = PiLearningAgent(gamma=0.5, seed=seed)
        proof = agent.learn(AnyStart(), epsilon=0.2, reset_options=options).certificate
        assert (agent.access, proof.certified) == ("table", True)
        assert proof.lower < value < proof.upper


def test_total_reward_with_a_free_loop_gets_only_a_lower_bound():
    with pytest.warns(UserWarning, match="go on for ever at no cost"):
        agent = PiLearningAgent(gamma=1, seed=0).learn("FrozenLake-v1", 2 * 10**6, epsilon=0.05)
    assert 0.6 < agent.certificate.lower < 14 / 17
    assert agent.certificate.upper == math.inf


@pytest.mark.parametrize("source", [shop.table(), SimulatorEnv(shop.simulate, 8, 4)])
@pytest.mark.slow
def test_workers_do_not_change_a_certificate(source):
    alone, shared = (
        PiLearningAgent(seed=0, reward_range=(-6, 9)).learn(source, epsilon=1.5, n_jobs=n_jobs)
        for n_jobs in (1, 2)
    )
    assert alone.certificate.certified
    assert (alone.certificate, alone.num_timesteps) == (shared.certificate, shared.num_timesteps)


def test_a_proof_rests_on_independent_draws_only(monkeypatch):
    drawn, batches, gather = [], [], Evidence.gather

    def simulate(state, action, rng):
        drawn.append(rng.random())
        return 0, drawn[-1]

    def watched(*arguments):
        first = len(drawn)
        gather(*arguments)
        batches.append(slice(first, len(drawn)))

    monkeypatch.setattr(Evidence, "gather", watched)
    agent = PiLearningAgent(seed=0, reward_range=(0, 1))
    assert agent.learn(SimulatorEnv(simulate, 1, 1), epsilon=0.03).certificate.certified
    assert kstest(drawn[: batches[0].start], "uniform").pvalue > 0.999  # too even for chance
    evenness = [kstest(drawn[batch], "uniform").pvalue for batch in batches]
    assert kstest(evenness, "uniform").pvalue > 0.01


@pytest.mark.skipif(not hasattr(gym.wrappers, "StickyAction"), reason="needs Gymnasium 1.1")
@pytest.mark.parametrize("reward_range", [None, (0, 1)])
def test_a_wrapper_with_memory_gets_no_certificate(reward_range):
    env = gym.wrappers.StickyAction(gym.make("FrozenLake-v1", is_slippery=False), 0.25)
    agent = PiLearningAgent(gamma=0.9, reward_range=reward_range, seed=0)
    with pytest.warns(UserWarning, match="No certificate can be given.*StickyAction"):
        agent.learn(env, 3000, epsilon=0.1)
    assert (agent.certificate, agent.num_timesteps) == (None, 3000)


@pytest.mark.parametrize("chance", [0.5, 1e-4])
def test_a_shared_random_number_gets_no_certificate(chance):
    def simulate(states, actions, rng):
        return states, (actions == 1) * float(rng.random() < chance)

    agent = PiLearningAgent(reward_range=(0, 1), seed=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "No certificate")
        with pytest.raises((ValueError, UserWarning), match=r"shares? a random number"):
            agent.learn(SimulatorEnv(simulate, 1, 2, vectorized=True), epsilon=0.01)
    assert agent.certificate is None


@pytest.mark.parametrize(
    ("reward", "doubt"),
    [
        (lambda step, rng: (step // 10 % 2 + rng.random() / 10) / 1.1, "correlated"),
        (lambda step, rng: float(rng.random() < 0.2 + 0.6 * (step > 5000)), "changed"),
    ],
)
def test_samples_that_no_mdp_would_give_get_no_certificate(reward, doubt):
    clock = itertools.count()
    env = SimulatorEnv(lambda state, action, rng: (0, reward(next(clock), rng)), 1, 1)
    with pytest.warns(UserWarning, match=f"No certificate can be given.*{doubt}"):
        agent = PiLearningAgent(reward_range=(0, 1), seed=0).learn(env, 60_000, epsilon=0.02)
    assert agent.certificate is None


def test_a_rare_jackpot_that_no_sample_shows_is_still_covered():
    mdp = TabularMDP.from_transitions(
        [0, 0, 0], [0, 1, 1], [0] * 3, [1, 1e-5, 1 - 1e-5], [1, 1e6, 0]
    )
    with pytest.warns(UserWarning, match="cap"):
        agent = PiLearningAgent(seed=0).learn(mdp, 5000, epsilon=0.5)
    assert agent.policy[0, 0] == 1
    assert agent.certificate.upper >= 10


def test_the_policy_that_is_returned_is_the_one_that_was_bounded():
    """A near tie that the planning horizon decides, which the proof's samples once lengthened."""
    rows = [(0, 0, 0, 1, 1), (0, 1, 1, 0.99, 0), (0, 1, 1, 0.01, -100), (1, 0, 0, 1, 2.000005)]
    rows += [(i, a, i, 1, -100) for i in range(2) for a in range(2 - i, 100 - i)]
    mdp = TabularMDP.from_transitions(*zip(*rows, strict=True))
    for seed in range(10):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            agent = PiLearningAgent(seed=seed).learn(mdp, 60_000, epsilon=0.4, delta=0.01)
        assert_true(agent.certificate, mdp, agent)
