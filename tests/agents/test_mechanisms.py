"""Each special case of the default variant has a problem here that is learned worse without it."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from scipy import stats

from benchmarks import models
from pilearn_gym import PiLearningAgent, TabularMDP, evaluate, solve
from pilearn_gym.agents.empirical.bootstrap import _with_dirichlet_weights
from pilearn_gym.agents.empirical.counts import Counts, add_batch, forget
from pilearn_gym.agents.exploration.novelty import Novelty, novelty_of
from pilearn_gym.envs import LostSales, problems
from pilearn_gym.oracles.oracle import Batch
from tests import unbounded
from tests.agents.cast import Walked, short_runs
from tests.references import gap

pytestmark = short_runs


def mean_gap(mdp, samples, seeds, env=None):
    agents = (PiLearningAgent(seed=seed, steer=False) for seed in range(seeds))
    return np.mean([gap(mdp, agent.learn(env or mdp, samples).policy) for agent in agents])


def test_the_best_action_is_sampled_even_without_a_close_rival():
    mdp = TabularMDP.from_transitions([0] * 4, [0, 0, 1, 1], [0] * 4, [0.5] * 4, [9, 11, -1, 1])
    best, other = PiLearningAgent(seed=0).learn(mdp, 10_000).visits[0]
    assert best > 3 * other


def test_states_that_the_policy_does_not_reach_still_get_their_decisions_sampled():
    rows = [(0, 0, 0, 0.5, 1), (0, 0, 0, 0.5, 3), *((2, a, 0, 1, -a) for a in (0, 1))]
    rows += [(1, a, 1, 0.5, r) for a in (0, 1) for r in (-1, 1)]
    mdp = TabularMDP.from_transitions(*zip(*rows, strict=True))
    visits = PiLearningAgent(seed=0).learn(mdp, 10_000).visits
    assert visits[1].sum() > 2 * visits[2].sum()


def test_a_pair_that_looks_certain_is_still_sampled():
    rows = [(0, 0, 0, 0.5, 0), (0, 0, 0, 0.5, 2), (0, 1, 0, 0.998, 0), (0, 1, 0, 0.002, 1000)]
    assert mean_gap(TabularMDP.from_transitions(*zip(*rows, strict=True)), 20_000, 4) == 0


def test_where_all_looks_certain_the_pairs_are_sampled_alike():
    mdp = TabularMDP.from_transitions([0] * 3, [0, 1, 1], [0] * 3, [1, 0.999, 0.001], [1, 0, 3000])
    assert mean_gap(mdp, 12_000, 12) == 0


def test_steered_pairs_with_many_outcomes_get_equal_counts():
    env = LostSales(2, 19, "geometric")
    mdp, agent = env.table(), PiLearningAgent(seed=0).learn(env, 1000 * int(env.mask.sum()))
    assert evaluate(mdp, agent.policy).value / solve(mdp).value < 1.0003


def test_a_pair_whose_slots_are_nearly_full_at_most_doubles_its_samples():
    mdp = problems.garnet(300, 2, 12, seed=0)
    rewards = np.where(np.arange(mdp.rewards.size) < 24, 1e3 * mdp.next_states, mdp.rewards)
    columns = *mdp.transition_pairs(), mdp.next_states, mdp.probabilities, rewards
    agent = PiLearningAgent(steer=False, seed=0).learn(TabularMDP.from_transitions(*columns), 7000)
    assert 16 <= agent._trained().model.visits.max() <= 100


def test_samples_that_were_aggregated_under_an_old_h_are_weighed_down():
    counts, batch = Counts.of(9, 1, 1.0), Batch.empty(108)
    batch.next_states[:] = np.minimum(np.arange(108), 8)
    add_batch(counts, batch, -1)
    forget(counts, 2.0)
    assert counts.totals()[0] == pytest.approx(108 * 2 ** (-100 / 108))


def test_well_sampled_absorbing_states_borrow_no_variance():
    assert PiLearningAgent(seed=0).learn(models.gamblers_ruin(20, 0.45)).report.settled


def test_a_loop_of_pairs_that_were_tried_once_is_not_taken_for_a_gain():
    mdp = models.clusters(200, 12, 0.01, 1)
    model = PiLearningAgent(seed=0).learn(Walked(mdp), 1500)._trained().model
    assert 1 / (1 - model.solved().gamma) < 100  # nearly every step still shows a new successor


def test_along_trajectories_a_pair_with_few_samples_is_distrusted():
    rows = [(i, a, 1 - i, 0.5, r) for i, a in np.ndindex(2, 20) for r in (-1, 1)]
    agent = PiLearningAgent(gamma=0, seed=0)
    agent.learn(Walked(TabularMDP.from_transitions(*zip(*rows, strict=True))), 400)
    means = agent._trained().model.counts.mean_rewards()
    assert (agent.q_values.ravel() < means - 0.01).all()


def test_exploring_leaves_an_absorbing_state_before_the_time_limit_does():
    rows = [(i, a, (i + 1) % 5 if a else 5, 1, a) for i, a in np.ndindex(5, 2)]
    mdp = TabularMDP.from_transitions(*zip(*rows, (5, 0, 5, 1, 0), (5, 1, 5, 1, 0), strict=True))
    agent = PiLearningAgent(seed=0).learn(TimeLimit(Walked(mdp), 2000), 10_000)
    assert agent.visits[:5, 0].sum() >= 50  # five whole episodes would enter it five times

    def watch(agent):
        return True

    watch.every = 1
    watched = PiLearningAgent(seed=0).learn(TimeLimit(Walked(mdp), 2000), 10_000, callback=watch)
    assert (watched.visits == agent.visits).all()


def ladder_with_a_fall():
    """Climb fast or slowly to a prize, which ends the episode. A fall absorbs, and does not."""
    rows = [(12, a, 12, 1, 0, False) for a in range(2)]
    for i, (a, fall) in itertools.product(range(12), enumerate((0.3, 0.05))):
        rows += [(i, a, 12, fall, 0, False), (i, a, (i + 1) % 12, 1 - fall, i == 11, i == 11)]
    *columns, ends = zip(*rows, strict=True)
    return TabularMDP.from_transitions(*columns, terminated=ends, start=0)


@pytest.mark.parametrize("limit", [2000, None])
def test_an_absorbing_failure_does_not_use_up_the_steps_of_an_env_that_terminates(limit):
    mdp = ladder_with_a_fall()
    env = TimeLimit(Walked(mdp), limit) if limit else Walked(mdp)
    agent = PiLearningAgent(gamma=0.99, seed=0).learn(env, 30_000)
    assert agent.visits[12].sum() < 0.3 * 30_000
    assert agent.policy[:12, 1].all()


@pytest.mark.parametrize("as_vector", [False, True])
def test_a_monitor_that_forbids_early_resets_does_not_stop_a_run(as_vector):
    monitor = pytest.importorskip("stable_baselines3.common.monitor")
    from stable_baselines3.common.vec_env import DummyVecEnv

    env = monitor.Monitor(TimeLimit(Walked(ladder_with_a_fall()), 2000), allow_early_resets=False)
    agent = PiLearningAgent(gamma=0.99, seed=0)
    agent.learn(DummyVecEnv([lambda: env]) if as_vector else env, 30_000)
    assert agent.policy[:12, 1].all()


def test_an_absorbing_state_with_noisy_rewards_is_still_learned():
    rows = [(i, a, i + 1, 1, 0) for i, a in np.ndindex(50, 2)]
    rows += [(50, a, 50, 0.5, 0.1 * a + noise) for a in range(2) for noise in (-1, 1)]
    mdp = TabularMDP.from_transitions(*zip(*rows, strict=True), start=0)
    agent = PiLearningAgent(seed=0).learn(TimeLimit(Walked(mdp), 2000), 10_000)
    assert agent.visits[50].sum() > 3000
    assert agent.policy[50, 1] == 1


def test_a_slot_that_stands_for_common_successors_does_not_make_a_rare_one_look_near():
    counts, batch = Counts.of(9, 1, 1.0), Batch.empty(1008)
    batch.next_states[:] = np.r_[1:9, np.zeros(1000)]
    counts.h[:] = 0, 0, 1, 2, 3, 4, 5, 6, 7  # so state 1, met once, is given the weight of state 0
    add_batch(counts, batch, -1)
    novelty = Novelty(counts, np.ones((9, 1), bool), np.ones(9), np.zeros(9))
    novelty.w[1] = 1
    assert counts.weights[0, 0] == 1001
    assert novelty_of.py_func(novelty, 0, 0) < 0.2


def test_a_goals_reward_is_resampled_with_its_probability():
    rows = [(0, a, 0, p, goal) for a in (0, 1) for goal, p in enumerate((0.99, 0.01))]
    ends = [False, True, False, True, True]
    mdp = TabularMDP.from_transitions(*zip(*rows, (0, 2, 0, 1, 0), strict=True), terminated=ends)
    for seed in range(4):
        assert PiLearningAgent(gamma=1, steer=False, seed=seed).learn(mdp, 2000).report.gap < 0.01


def test_where_pairs_have_many_successors_a_walk_plans_only_a_short_way_ahead():
    model = PiLearningAgent(seed=0).learn(Walked(problems.garnet(60, 2, 50)), 4000)._trained().model
    assert 1 / (1 - model.solved().gamma) < 50  # narrow pairs would give over 1,000


@pytest.mark.slow
def test_a_walk_keeps_rare_and_valuable_successors_apart():
    """Job search: wait for one of 20 offers, or work for 150 steps on average. Best is 3.2399."""
    offers = stats.binom.pmf(range(20), 19, 0.35)
    rows = [(i, 0, j, offers[j], 1 - 3 * (i >= 20)) for i, j in np.ndindex(40, 20)]
    for i in range(40):
        rows += [
            (i, 1, j, p, 1.12 ** (i % 20)) for j, p in ((20 + i % 20, 149 / 150), (0, 1 / 150))
        ]
    mdp = TabularMDP.from_transitions(*zip(*rows, strict=True))
    agent = PiLearningAgent(seed=0).learn(TimeLimit(Walked(mdp), 2000), 200_000)
    assert evaluate(mdp, agent.policy).value > 3.2
    assert agent.report.value == pytest.approx(3.24, abs=0.1)
    assert not agent._trained().model.counts.pairs["moved"].any()


@pytest.mark.slow
def test_far_states_neither_lose_a_clearly_better_action_nor_inflate_the_gap():
    agent = PiLearningAgent(seed=2).learn(unbounded.junction(), 700_000)
    empty_road_is_green = np.array([(waiting, 0, 1) for waiting in range(1, 21)])
    assert not agent.predict(empty_road_is_green)[0].any()
    assert agent.report.gap < 1e-5


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(gym.wrappers, "DiscretizeObservation"), reason="an older Gymnasium")
def test_neglected_pairs_lead_the_mountain_car_to_its_goal():
    env = gym.wrappers.DiscretizeObservation(gym.make("MountainCar-v0"), bins=20)
    assert PiLearningAgent(seed=0).learn(env, 100_000).report.value > -80


def test_a_resampled_pair_keeps_its_weight_where_the_draw_is_zero():
    counts = Counts.of(1000, 1, 1.0)
    counts.successors[:, 0], counts.weights[:, 0] = 0, 1e-6  # nearly all such draws underflow
    drawn = _with_dirichlet_weights(counts, 1.0, np.random.default_rng(0))
    assert (drawn.totals() > 0).all()
