"""Large models with many strongly connected components."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import csgraph

from benchmarks.report import MODELS
from pilearn_gym import TabularMDP, evaluate, solve
from pilearn_gym.envs import problems
from pilearn_gym.exact import components
from pilearn_gym.exact.bellman import Dynamics
from pilearn_gym.exact.graph import end_components, is_one_piece
from pilearn_gym.exact.linear.tarjan import strong_components

LARGE = MODELS / "large"


def in_phases(phase, n_phases, tick, ends=True):
    """Copies of a model, with rewards that vary, and a clock that ticks with this probability."""
    clock = sparse.diags_array([1 - tick, tick], offsets=[0, 1], shape=(n_phases + 1,) * 2).tolil()
    clock[-1, -1] = 1
    P = sparse.kron(clock, phase.transition_matrix(), "csr")
    R = np.kron(np.cos(np.arange(n_phases + 1))[:, None], phase.expected_rewards)
    last = np.arange(len(R)) >= n_phases * phase.n_states
    return TabularMDP.from_arrays(P, R * ~(ends & last)[:, None], terminal=last if ends else None)


def backup(mdp, values):
    return mdp.expected_rewards + (mdp.transition_matrix() @ values).reshape(mdp.mask.shape)


@given(st.integers(0, 10**6))
def test_components_are_scipys_with_successors_first(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 40))
    lengths = rng.integers(0, 4, n)
    sources, targets = np.repeat(np.arange(n), lengths), rng.integers(n, size=lengths.sum())
    labels = strong_components(np.r_[0, lengths.cumsum()], targets.astype(np.uint32)).labels()
    graph = np.zeros((n, n))
    graph[sources, targets] = 1
    _, expected = csgraph.connected_components(graph, connection="strong")
    np.testing.assert_array_equal(labels[:, None] == labels, expected[:, None] == expected)
    assert (labels[sources] >= labels[targets]).all()


@pytest.mark.parametrize("gamma", [0.999, 1, None])
@pytest.mark.parametrize(
    ("phase", "n_phases", "tick", "is_compiled"),
    [
        (lambda: problems.garnet(20, 3, 2), 1000, 1.0, True),  # single states
        (lambda: problems.service_rate(30), 100, 0.01, True),  # eliminated
        (lambda: problems.garnet(200, 2), 70, 0.5, True),  # swept
        (lambda: problems.garnet(700, 2), 3, 0.001, False),  # neither
    ],
)
def test_phases_satisfy_the_bellman_equation(
    phase, n_phases, tick, is_compiled, gamma, monkeypatch
):
    mdp = in_phases(phase(), n_phases, tick, ends=gamma is not None)
    monkeypatch.setattr("pilearn_gym.exact.solvers.is_one_piece", lambda *_: False)
    blocks, solve_block = [], components._solve_block
    monkeypatch.setattr(components, "_solve_block", lambda *a: blocks.append(1) or solve_block(*a))
    best = solve(mdp, gamma)
    assert (not blocks) == is_compiled
    values, gains = (best.state_values, 0) if gamma else (best.bias, best.state_values)
    q, size = np.where(mdp.mask, backup(mdp, (gamma or 1) * values), -np.inf), np.ptp(values)
    np.testing.assert_allclose(q.max(axis=1), values + gains, atol=1e-11 * size)
    again = evaluate(mdp, best.policy, gamma)
    np.testing.assert_allclose(again.state_values, best.state_values, atol=1e-10 * size)
    np.testing.assert_allclose(again.q_values, best.q_values, atol=1e-8 * size)
    assert again.mean(mdp.expected_rewards) == pytest.approx(best.value, rel=1e-9)


def test_only_a_short_row_of_large_components_is_solved_whole():
    phase = problems.garnet(400, 2)
    short, long = (Dynamics.of(in_phases(phase, n, 0.1, ends=False)) for n in (3, 40))
    assert is_one_piece(short, None)
    assert not is_one_piece(long, 0.9)
    apart = Dynamics.of(in_phases(phase, 3, 0.0, ends=False))
    assert is_one_piece(apart, 0.9)
    assert not is_one_piece(apart, None)


def test_the_gain_of_each_way_into_many_closed_classes_against_backward_induction():
    """Bet for 300 rounds, and then keep earning the square root of the result."""
    rounds, levels = 300, np.arange(60)
    moves = np.zeros((60, 2, 60))
    for action, (step, chance) in enumerate(((1, 0.5), (4, 0.53))):
        np.add.at(moves, (levels, action, np.minimum(levels + step, 59)), chance)
        np.add.at(moves, (levels, action, np.maximum(levels - step, 0)), 1 - chance)
    last = sparse.csr_array(([1.0], ([rounds], [rounds])))
    P = sparse.kron(sparse.eye_array(rounds + 1, k=1), moves.reshape(120, 60))
    P += sparse.kron(last, np.eye(60).repeat(2, axis=0))
    mdp = TabularMDP.from_arrays(P.tocsr(), np.r_[np.zeros(rounds * 60), np.sqrt(levels)])
    expected = [np.sqrt(levels)]
    for _ in range(rounds):
        expected.append((moves @ expected[-1]).max(axis=1))
    best, gains = solve(mdp), np.concatenate(expected[::-1])
    np.testing.assert_allclose(best.state_values, gains, rtol=1e-11)
    np.testing.assert_allclose(
        best.bias, -gains * (rounds - np.arange(gains.size) // 60), atol=1e-7
    )


def test_end_components_that_peel_off_one_by_one():
    """A fair walk between two absorbing states, in which one may also wait."""
    n = 4000
    rows = [(s, 0, s, 1, s == n) for s in range(n + 1)]
    rows += [(s, 1, s + step, 0.5, 0) for s in range(1, n) for step in (-1, 1)]
    mdp = TabularMDP.from_transitions(*zip(*rows, strict=True))
    assert end_components(Dynamics.of(mdp)) is None
    np.testing.assert_allclose(solve(mdp).state_values, np.arange(n + 1) / n, atol=1e-10)


@pytest.mark.skipif(not LARGE.is_dir(), reason="other projects' models are not distributed")
def test_the_model_checkers_benchmarks():
    for name, answer in json.loads((LARGE / "answers.json").read_text()).items():
        mdp = TabularMDP.read(LARGE / name)
        best = solve(mdp, answer["gamma"])
        assert best.value == pytest.approx(answer["value"], rel=1e-11), name
        earned = evaluate(mdp, best.policy, answer["gamma"]).state_values
        np.testing.assert_allclose(earned, best.state_values, rtol=1e-9, atol=1e-14, err_msg=name)
