"""States that trajectories never met, and that have no neighbour to copy an action from."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.trajectories import OnlyEpisodes
from pilearn_gym import EventEnv, PiLearningAgent, TabularEnv, estimate_value, evaluate, solve
from pilearn_gym.agents.exploration.extrapolation import return_rates
from tests.agents.cast import Walked, short_runs, table

pytestmark = [short_runs, pytest.mark.filterwarnings("ignore:The agent never met")]

LAMPS, WAIT, MEND_ONE, MEND_ALL = 40, 0, 1, 2
ALL_DARK = 3 * LAMPS


def lamps(start=0, bars=None):
    """Lamps fail, seldom all of them, and then waiting lasts for ever. State 3n has n dark ones."""

    def rows():
        for state, action in np.ndindex(ALL_DARK + 1, 3):
            dark = (state // 3, max(state // 3 - 1, 0), 0)[action]
            cost = 0.5 * (state // 3) + (0, 2, 6)[action]
            if (state, action) != (ALL_DARK, bars):
                for more in range(LAMPS - dark + 1):
                    chance = binom.pmf(more, LAMPS - dark, 0.01)
                    yield state, action, 3 * (dark + more), chance, -cost

    return table(rows(), start=np.eye(ALL_DARK + 1)[start])


MODEL = lamps()


@pytest.fixture(scope="module")
def agent():
    agent = PiLearningAgent(seed=0).learn(gym.wrappers.TimeLimit(Walked(MODEL), 30), 5000)
    assert not agent.visits[ALL_DARK].any()
    return agent


def test_a_state_never_met_is_no_trap(agent, tmp_path):
    agent.save(tmp_path / "agent")
    loaded = PiLearningAgent.load(tmp_path / "agent")
    with pytest.warns(UserWarning, match="led back"):
        actions = loaded.predict(np.arange(MODEL.n_states))[0]
    assert actions[ALL_DARK] == loaded.decide(ALL_DARK) == MEND_ALL
    assert (actions == agent.policy.argmax(axis=1)).all()
    assert evaluate(MODEL, actions).value >= 1.05 * solve(MODEL).value


def test_a_mask_leaves_the_action_with_the_next_best_return_rate(agent):
    assert agent.predict(ALL_DARK, action_masks=[True, True, False])[0] == MEND_ONE
    assert agent.decide(ALL_DARK, allowed=[WAIT, MEND_ONE]) == MEND_ONE


def test_where_an_env_has_masks_no_action_is_guessed_without_one():
    mdp = lamps(bars=MEND_ALL)
    agent = PiLearningAgent(seed=0).learn(OnlyEpisodes(TabularEnv(mdp), 30), 5000)
    with pytest.warns(UserWarning, match="first action"):
        assert agent.predict(ALL_DARK)[0] == WAIT
    assert agent.policy[ALL_DARK].argmax() == WAIT
    assert agent.predict(ALL_DARK, action_masks=mdp.mask[ALL_DARK])[0] == MEND_ONE


@pytest.mark.parametrize("as_env", [Walked, TabularEnv])
def test_an_estimate_follows_predict_out_of_a_state_never_met(agent, as_env):
    mdp = lamps(start=ALL_DARK)
    found = estimate_value(as_env(mdp), agent, 20_000, gamma=0.9, delta=0.001, seed=0)
    assert found.lower < evaluate(mdp, agent.policy, 0.9).value < found.upper < found.lower + 5


def test_an_estimate_passes_no_masks_that_bar_nothing():
    agent = PiLearningAgent(seed=0).learn(OnlyEpisodes(TabularEnv(MODEL), 30), 2000)
    found = estimate_value(lamps(start=ALL_DARK), agent, 20_000, gamma=0.9, seed=0)
    assert agent.predict(ALL_DARK)[0] == WAIT
    assert found.value == pytest.approx(-0.5 * LAMPS / (1 - 0.9), rel=1e-3)


def test_a_model_that_never_lists_its_actions_allows_the_one_that_leads_back():
    def queue(decide, rng):
        jobs, cost = 0, 0.0
        for time in range(20):
            serves = decide(5 * jobs, time=time, total=-cost) == "serve"
            cost, jobs = cost + jobs + 0.3 * serves, max(jobs + (rng.random() < 0.3) - serves, 0)

    env = EventEnv(queue, ["wait", "serve"], gym.spaces.Discrete(300))
    assert PiLearningAgent(seed=0).learn(env, 1500).decide(250) == "serve"


def test_decide_takes_actions_that_are_arrays():
    space = gym.spaces.MultiDiscrete([1, 3])
    env = gym.wrappers.TransformAction(Walked(MODEL), lambda action: action[1], space)
    agent = PiLearningAgent(seed=0).learn(gym.wrappers.TimeLimit(env, 30), 2000)
    assert agent.decide(ALL_DARK, allowed=[(0, WAIT), (0, MEND_ALL)]).tolist() == [0, MEND_ALL]


def test_a_table_takes_any_action_in_a_terminal_state():
    mdp = table([(0, 0, 0, 1, -1), (0, 1, 1, 1, 3)], terminated=[False, True])
    agent = PiLearningAgent(gamma=1, seed=0).learn(Walked(mdp), 200)
    assert (agent.policy[1].argmax(), mdp.mask[1, 1]) == (1, False)
    for policy in (agent.policy, agent.predict([0, 1])[0]):
        assert (
            evaluate(mdp, policy, 1).value == estimate_value(mdp, policy, 999, gamma=1).value == 3
        )
    assert agent.policy[1].argmax() == 1


def test_return_rates_equal_a_plain_count_of_the_steps():
    class Logged(Walked):
        def step(self, action):
            state, answer = self._at, super().step(action)
            steps.append((state, action, answer[0], answer[2]))
            return answer

    rng, steps = np.random.default_rng(0), []
    rows = [(i, a, rng.integers(30), 1 / 3, rng.random()) for i, a, _ in np.ndindex(30, 3, 3)]
    mdp = table(rows, terminated=rng.random(len(rows)) < 0.05)
    agent = PiLearningAgent(gamma=0.9, seed=0).learn(Logged(mdp), 400)
    samples, outcomes = agent.visits.sum(axis=1), {}
    for state, action, successor, ended in steps:
        led_back = ended or samples[successor] > samples[state]
        outcomes.setdefault(action, {}).setdefault(state, []).append(led_back)
    expected = [
        np.average([np.mean(x) for x in outcomes[a].values()], weights=1 / samples[[*outcomes[a]]])
        for a in range(3)
    ]
    np.testing.assert_allclose(return_rates(agent._trained().model), expected, rtol=1e-6)
