import gymnasium as gym
import numpy as np
import pytest

from pilearn_gym import TabularMDP, evaluate, solve
from tests.files.test_files import EXPECTED, PLAIN
from tests.references import assert_same_model

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "state,action,reward,next_state\n"
EPISODES = "5,go,1,5\n5,go,3,5\n5,go,2,5\n5,go,10,0\n" * 10


def test_steps_are_counted_and_a_state_that_is_never_left_is_terminal(read):
    mdp = read(HEADER + EPISODES)
    assert (mdp.state_labels, mdp.start.tolist()) == ((0, 5), [0, 1])
    assert mdp.probabilities.tolist() == [1, 0.25, 0.75]
    assert (mdp.rewards.tolist(), mdp.terminated.tolist()) == ([0, 10, 2], [True, True, False])


def test_a_count_column_stands_for_repeated_rows(read):
    counted = read("obs;action;next_obs;reward;count\n5;go;5;2,0;3.000\n5;go;0;10;1.000\n")
    assert_same_model(read(HEADER + EPISODES), counted)


def test_little_seen_pairs_and_ends_are_reported(read):
    with pytest.warns(UserWarning, match=r"1 of its 2 pairs .* state 5, action 'jump' \(2\)"):
        read(HEADER + EPISODES + "5,jump,0,5\n" * 2)
    with pytest.warns(UserWarning, match="state 7 is seldom entered and never left"):
        read(HEADER + EPISODES + "5,go,0,7\n")


def test_a_bad_step_is_named(read):
    with pytest.raises(ValueError, match=r"reward is nan \(m.csv, line 42"):
        read(HEADER + EPISODES + "5,go,nan,5\n")


@pytest.mark.parametrize("title", ["weight", "Wahrscheinlichkeit", "probabilty"])
def test_probabilities_under_another_name_are_not_taken_for_a_log(read, title):
    with pytest.raises(ValueError, match=f"no column for probability.*line 1.*{title}"):
        read(PLAIN.replace("probability", title))


def test_random_play_gives_a_model_with_a_good_policy():
    env, steps = gym.make("FrozenLake-v1", desc=["SFF", "FHF", "FFG"]), []
    state = env.reset(seed=0)[0]
    for action in np.random.default_rng(0).integers(4, size=20_000):
        following, reward, terminated, truncated, _ = env.step(action)
        steps.append((state, action, reward, following, terminated))
        state = env.reset()[0] if terminated or truncated else following
    titles = "observation", "action", "reward", "next_observation", "terminated"
    mdp = TabularMDP.read(dict(zip(titles, zip(*steps, strict=True), strict=True)))
    true = TabularMDP.from_env(env)
    assert mdp.start[0] == 1
    assert evaluate(true, solve(mdp, 0.99).policy, 0.99).value > 0.97 * solve(true, 0.99).value


def test_every_unused_column_of_numbers_is_named(read):
    header, *lines = PLAIN.splitlines()
    rows = [f"{k},{line},{k or 'n/a'},slow,{k}5%" for k, line in enumerate(lines)]
    with pytest.warns(UserWarning, match="numbers under 'age', 'risk' ") as caught:
        mdp = read("\n".join([f",{header},age,note,risk", *rows]))
    assert [warning.filename.endswith("conftest.py") for warning in caught] == [True]
    assert_same_model(EXPECTED, mdp)


def test_a_misspelt_optional_column_is_pointed_out(read):
    with pytest.warns(UserWarning, match="Is it 'terminated'"):
        read(PLAIN.replace("reward", "reward,termniated"))


def test_flagged_starts_are_counted(read):
    rows = "a,go,0,b,yes\n" * 30 + "b,go,0,a,yes\n" * 10 + "b,go,0,a,no\n" * 50
    assert read(HEADER.replace("\n", ",start\n") + rows).start.tolist() == [0.75, 0.25]
