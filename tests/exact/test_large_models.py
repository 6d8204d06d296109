import io
import sys
import threading
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from benchmarks.exact import ring_garnet
from pilearn_gym import ConvergenceError, TabularMDP, evaluate, solve
from pilearn_gym import _threads as threads
from pilearn_gym.envs import CrissCross, FourQueues, problems
from pilearn_gym.exact import bounds, newton, progress
from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.linear import LooseSystem, SubstochasticSystem, substochastic
from pilearn_gym.mdp.objective import resolve_gamma
from tests.references import dense, multichain_lp, random_model

KINDS = st.sampled_from(["sparse", "periodic", "multichain", "dense"])
SEEDS = st.integers(0, 10**6)


def torus(side):
    ring = sparse.eye_array(side, k=1) + sparse.eye_array(side, k=1 - side)
    return sparse.kronsum(ring + ring.T, ring + ring.T) / 4


def two_clusters(n, crossing=1e-3):
    """The second cluster pays 1, and is left twice as readily, so the gain is 1/3."""
    block = problems.garnet(n, 1).transition_matrix()
    shares = [[1 - crossing, crossing], [2 * crossing, 1 - 2 * crossing]]
    return TabularMDP.from_arrays(sparse.kron(shares, block, "csr"), np.arange(2 * n) // n)


def queues(buffer=6):
    return FourQueues((buffer,) * 4).table()


def until_empty(mdp):
    columns = *mdp.transition_pairs(), mdp.next_states, mdp.probabilities, mdp.rewards
    return TabularMDP.from_transitions(*columns, terminated=mdp.next_states == 0, start=100)


@pytest.mark.parametrize(
    ("regime", "cost"), [("IL", 0.671), ("BL", 0.843), ("IM", 2.084), ("BM", 2.829)]
)
def test_criss_cross_optima(regime, cost):
    assert -solve(CrissCross(regime, cap=26).table()).value == pytest.approx(cost, abs=0.00051)


@pytest.mark.parametrize("gamma", [None, 0.9999, 1])
@pytest.mark.parametrize(
    "make",
    [
        lambda: problems.garnet(5000, 3),
        lambda: problems.garnet(6000, 2, 1),
        lambda: TabularMDP.from_arrays(torus(100), np.arange(100**2) % 7),
        lambda: two_clusters(4000),
        lambda: queues(8),
        lambda: until_empty(queues(10)),
    ],
)
def test_large_models_satisfy_the_bellman_equation(make, gamma):
    mdp = make()
    gamma = resolve_gamma(gamma, mdp.terminates)
    best = solve(mdp, gamma)
    values, gains = (best.state_values, 0) if best.gamma else (best.bias, best.state_values)
    ahead = (best.gamma or 1) * mdp.transition_matrix() @ values
    backup = (mdp.expected_rewards + ahead.reshape(mdp.mask.shape)).max(axis=1)
    if np.ptp(gains) < 1e-9:
        np.testing.assert_allclose(backup, values + gains, atol=1e-7)
    else:
        assert mdp.next_states.size == mdp.mask.size
        highest = (mdp.transition_matrix() @ gains).reshape(mdp.mask.shape).max(axis=1)
        np.testing.assert_allclose(highest, gains, atol=1e-10)
    np.testing.assert_allclose(best.q_values.max(axis=1), values, atol=1e-7)
    again = evaluate(mdp, best.policy, gamma)
    np.testing.assert_allclose(again.state_values, best.state_values, rtol=1e-9, atol=1e-12)


def test_a_quickly_mixing_model_needs_only_sweeps_although_its_policy_changes_much(monkeypatch):
    monkeypatch.delattr(bounds, "newton_steps")
    for seed in range(3):
        best = solve(ring_garnet(20_000, 4, seed))
        np.testing.assert_allclose(best.q_values.max(axis=1), best.bias, atol=1e-11)


def test_iteration_finds_the_gain_and_bias_of_dense_linear_algebra(monkeypatch):
    mdp = queues(5)
    best = solve(mdp)
    P, R = (part[np.arange(mdp.n_states), best.policy] for part in dense(mdp))
    stationary = np.linalg.solve((np.eye(len(P)) - P + 1).T, np.ones(len(P)))
    bias = np.linalg.solve(np.eye(len(P)) - P + stationary, R - stationary @ R)
    assert best.value == pytest.approx(stationary @ R, rel=1e-11)
    np.testing.assert_allclose(best.bias, bias, atol=1e-8 * np.ptp(bias))
    monkeypatch.setattr(substochastic, "_CHEAP_ELIMINATION", 0)
    monkeypatch.setattr(substochastic, "_HOPELESS", 0)
    np.testing.assert_allclose(best.occupancy, stationary, atol=1e-12)
    monkeypatch.setattr(bounds, "_HUGE", 0)
    direct = evaluate(mdp, best.policy)
    monkeypatch.delattr(substochastic.SubstochasticSystem, "solve")  # it is known by now
    np.testing.assert_allclose(direct.occupancy, stationary, atol=1e-12)
    np.testing.assert_allclose(direct.bias, bias, atol=1e-8 * np.ptp(bias))


@pytest.mark.parametrize("crossing", [1e-2, 1e-6, 1e-10])
def test_clusters_need_no_extended_precision_and_no_elimination(crossing, monkeypatch):
    monkeypatch.setattr(substochastic, "_MAX_FILL", 0)
    monkeypatch.delattr(np, "longdouble")
    assert solve(two_clusters(10_000, crossing)).value == pytest.approx(1 / 3, rel=1e-9)


def test_a_tiny_gain_keeps_its_digits():
    """How often two independent queues are both full."""
    size, up, down = 50, 0.2, 0.3
    queue = sparse.diags_array([up, down], offsets=[1, -1], shape=(size, size))
    moves = sparse.kronsum(queue, queue)
    P = moves + sparse.diags_array(1 - moves.sum(axis=1).round(12))
    full = (up / down) ** (size - 1) / ((up / down) ** np.arange(size)).sum()
    mdp = TabularMDP.from_arrays(P, np.arange(size**2) == size**2 - 1)
    assert solve(mdp).value == pytest.approx(full**2, rel=1e-9, abs=0)


def test_large_closed_classes_keep_their_own_gains():
    parts = problems.garnet(4000, 2, seed=1), problems.garnet(4000, 2, seed=2)
    P = sparse.block_diag([part.transition_matrix() for part in parts])
    R = np.vstack([part.expected_rewards for part in parts])
    expected = np.concatenate([solve(part).state_values for part in parts])
    gains = solve(TabularMDP.from_arrays(P, R)).state_values
    np.testing.assert_allclose(gains, expected, rtol=1e-10)


def test_an_unconverged_answer_is_never_returned(monkeypatch):
    monkeypatch.setattr(newton, "_MOST_ITERATIONS", 0)
    monkeypatch.setattr(substochastic, "_KRYLOV_STEPS", 2)
    monkeypatch.setattr(substochastic, "_MAX_FILL", 1000)
    with pytest.raises(ConvergenceError, match="too slowly"):
        solve(two_clusters(4000))


@pytest.mark.parametrize("gamma", [None, 0.999])
@pytest.mark.parametrize("make", [queues, lambda: until_empty(queues())])
def test_a_tolerance_holds_for_the_value_and_the_policy_and_saves_work(make, gamma, monkeypatch):
    mdp, steps = make(), []
    gamma = resolve_gamma(gamma, mdp.terminates)
    monkeypatch.setattr(bounds, "report", steps.append)
    exact, work = solve(mdp, gamma).value, len(steps)
    for tolerance in (0.3, 1e-2, 1e-4):
        steps.clear()
        rough = solve(mdp, gamma, tolerance=tolerance)
        assert len(steps) < work
        assert rough.value == pytest.approx(exact, rel=tolerance)
        assert evaluate(mdp, rough.policy, gamma).value == pytest.approx(exact, rel=tolerance)


@pytest.mark.parametrize(("make", "gamma"), [(queues, None), (lambda: until_empty(queues()), 1)])
def test_any_number_of_threads_gives_the_same_bits(make, gamma, monkeypatch):
    mdp, running = make(), threading.active_count()
    in_one_block = solve(mdp, gamma).value
    monkeypatch.setattr(threads, "_SMALLEST_BLOCK", 500)
    serial = solve(mdp, gamma)
    assert serial.value == pytest.approx(in_one_block, rel=1e-10)
    for n_jobs in (2, 3, -1):
        for name, value in vars(solve(mdp, gamma, n_jobs=n_jobs)).items():
            np.testing.assert_array_equal(value, getattr(serial, name), err_msg=name)
    assert threading.active_count() <= running


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_at_a_terminal(is_terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    solve(queues())
    assert ("solve [00:" in screen.getvalue()) == is_terminal


def test_an_interrupt_reaches_the_caller_and_leaves_no_thread(monkeypatch):
    def interrupt(status):
        if threading.active_count() > running:
            raise KeyboardInterrupt

    monkeypatch.setattr(threads, "_SMALLEST_BLOCK", 500)
    monkeypatch.setattr(bounds, "report", interrupt)
    running = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        solve(queues(), n_jobs=2)
    assert threading.active_count() == running


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("single", [False, True])
def test_linear_systems_against_dense_ones(transposed, single, monkeypatch):
    monkeypatch.setattr(threads, "_SMALLEST_BLOCK", 100)
    monkeypatch.setattr(substochastic, "_CHEAP_ELIMINATION", 0)
    monkeypatch.setattr(substochastic, "_MAX_FILL", 0)
    P, _, ending = Dynamics.of(until_empty(queues(4))).chain(np.arange(625) % 4)
    matrix, b = np.eye(625) - 0.99 * P.toarray(), np.cos(np.arange(625))
    expected = np.linalg.solve(matrix.T if transposed else matrix, b)
    loose = LooseSystem(P, 0.99, ending, transposed=transposed, single=single)
    np.testing.assert_allclose(loose.solve(b, 1e-6, 100).x, expected, atol=1e-3)
    exact = SubstochasticSystem(0.99 * P, 0.01 + 0.99 * ending)
    np.testing.assert_allclose(exact.solve(b, transposed), expected, atol=1e-11)


def plan(model, h, gamma, steps):
    run = newton.newton_steps(model, h, 1.0 if gamma is None else gamma, relative=True)
    for last in islice(run, steps + 1):
        if last.gap <= max(1e-9 * abs(last.low), newton.ROUNDING * last.size):
            break
    return last


@settings(max_examples=100)
@given(SEEDS, KINDS, st.sampled_from([None, 0, 0.9, 1 - 1e-9]), st.sampled_from([0, 1, 1e9]))
def test_planning_stays_finite_and_its_bounds_hold_from_any_start(seed, kind, gamma, spread):
    mdp = random_model(seed, kind)
    P, R = dense(mdp)
    h = spread * np.random.default_rng(seed).normal(size=len(P))
    last = plan(Dynamics.of(mdp), h, gamma, steps=40)
    assert np.isfinite(h).all()
    if gamma is None:
        gains = multichain_lp(P, R)
        assert last.low - 1e-4 <= gains.min() <= gains.max() <= last.high + 1e-4
        assert last.gap < 1e-4 or np.ptp(gains) > 1e-9
    else:
        found = (1 - gamma) * h + (last.low + last.high) / 2
        np.testing.assert_allclose(found, (1 - gamma) * solve(mdp, gamma).state_values, atol=1e-5)


def test_planning_crosses_a_long_river_in_short_calls():
    model, h = Dynamics.of(problems.river_swim(400)), np.zeros(400)
    for _ in range(20):
        last = plan(model, h, None, steps=3)
    assert last.policy.all()
    assert last.low == pytest.approx(3 / 7, rel=1e-5)
