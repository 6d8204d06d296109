import math
from bisect import bisect_left

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pilearn_gym import TabularMDP, diagnose
from pilearn_gym.envs import problems
from tests.references import all_chains, dense, limit_matrix


def plain_mixing_time(chain):
    """The distance from the stationary distribution never grows, so bisection finds it."""
    stationary = limit_matrix(chain)[0]

    def has_mixed(steps):
        power = np.linalg.matrix_power(chain, steps)
        return np.abs(power - stationary).sum(axis=1).max() / 2 <= 0.25 + 1e-12

    return 1 + bisect_left(range(1, 3000), True, key=has_mixed) if has_mixed(2999) else math.inf


def plain_tau(chains):
    masses = len(chains[0]) * np.array([limit_matrix(chain)[0] for chain in chains])
    return max(masses.max(), 1 / masses.min()) ** 2


@settings(max_examples=30)
@given(st.integers(0, 1000), st.integers(2, 4))
def test_small_models_against_every_policy(seed, branching):
    mdp = problems.garnet(4, 2, branching, seed)
    chains = all_chains(dense(mdp)[0])
    diagnosis = diagnose(mdp)
    primitive = all((np.linalg.matrix_power(chain, 16) > 0).all() for chain in chains)
    assert diagnosis.ergodic is primitive
    assert diagnosis.tau_bounds.kind == "exact"
    assert diagnosis.tau == pytest.approx(plain_tau(chains) if primitive else math.inf, rel=1e-6)
    slowest = max(map(plain_mixing_time, chains))
    assert diagnosis.t_mix_bounds.lower == slowest or diagnosis.t_mix_bounds.lower >= 3000
    assert diagnosis.t_mix >= diagnosis.t_mix_bounds.lower


@settings(max_examples=25)
@given(st.integers(0, 1000))
def test_the_upper_bound_covers_random_policies(seed):
    mdp = problems.garnet(12, 2, 6, seed)
    policy = np.random.default_rng(seed).dirichlet([0.3, 0.3], 12)
    assert plain_mixing_time(np.einsum("sa,saj->sj", policy, dense(mdp)[0])) <= diagnose(mdp).t_mix


def test_a_slow_two_state_chain_in_closed_form():
    diagnosis = diagnose(TabularMDP.from_arrays([[1 - 1e-5, 1e-5], [2e-5, 1 - 2e-5]], [0, 1]))
    assert diagnosis.tau == pytest.approx(1.5**2)
    assert diagnosis.t_mix == math.ceil(math.log(0.25 / (2 / 3)) / math.log(1 - 3e-5))
    assert diagnosis.bias_span == pytest.approx(1 / 3e-5)
    expected = 80 * (2.25 * diagnosis.t_mix / 0.1) ** 2 * 2 * math.log(2)
    assert diagnosis.samples(0.1).upper == pytest.approx(expected)


@pytest.mark.parametrize(("P", "classes"), [([[0, 1], [1, 0]], 1), (np.eye(2), 2)])
def test_periodic_and_multichain_models_fail_both(P, classes):
    diagnosis = diagnose(TabularMDP.from_arrays(P, [0, 1]))
    assert (diagnosis.ergodic, diagnosis.mixes, diagnosis.closed_classes) == (False, False, classes)
    assert "infinite (exact)" in str(diagnosis)


def test_a_large_model_gets_honest_unknowns():
    diagnosis = diagnose(problems.service_rate(20_000))
    assert diagnosis.ergodic
    assert diagnosis.tau_bounds.kind == diagnosis.t_mix_bounds.kind == "unknown"
    assert "unknown (at least" in str(diagnosis)
