"""Workers change how fast samples come, and nothing else."""

import itertools
import multiprocessing
import os
import random
import threading
import time
from types import SimpleNamespace

import gymnasium as gym
import joblib
import numba
import numpy as np
import pytest

from pilearn_gym import GenerativeWrapper, PiLearningAgent, SimulatorEnv
from pilearn_gym._threads import count_workers
from pilearn_gym.agents import sampler
from pilearn_gym.agents.rounds import Round
from pilearn_gym.agents.sampler import Observer
from pilearn_gym.envs import problems
from pilearn_gym.oracles.oracle import Batch, Terminated
from pilearn_gym.oracles.workers import Payload, Processes
from tests.oracles.drawing import draw, opened, tally
from tests.oracles.test_steering import KINDS, Die, settable, some

pytestmark = pytest.mark.slow


def stock(state, action, rng):
    left = max(min(state + action, 7) - rng.poisson(2), 0)
    return left, 3.0 * (min(state + action, 7) - left) - action - 0.2 * left


ENVS = KINDS | {
    "garnet": problems.garnet(50, 3),
    "masked draws": SimulatorEnv(some, 4, 2, vectorized=True),
}


@pytest.mark.parametrize("name", ENVS)
@pytest.mark.parametrize("steered", [True, False])
def test_the_same_samples_on_any_number_of_workers(name, steered):
    oracles = [opened(ENVS[name], steered=steered) for _ in range(2)]
    each = 20_000 if oracles[0].fast else 600
    alone, shared = tally(oracles[0], each), tally(oracles[1], each, n_jobs=2)
    assert alone.tolist() == shared.tolist()
    assert oracles[0].spent == oracles[1].spent
    assert (oracles[1].visits == each).all()


def test_compiled_code_really_runs_on_other_threads(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    oracle, threads = opened(ENVS["garnet"]), set()
    source = oracle.source
    oracle.source = lambda point: threads.add(threading.get_ident()) or source(point)
    tally(oracle, 5000, n_jobs=3)
    assert len(threads - {threading.get_ident()}) > 1


def test_a_round_numbers_each_pairs_samples_and_is_cut_between_pairs():
    rng = np.random.default_rng(0)
    for _ in range(200):
        quotas = rng.integers(6, size=(5, 3)) * rng.integers(2, size=(5, 3))
        quotas[rng.integers(5), 0] += 1
        round, owners = Round(quotas, 3), np.tile(np.repeat(np.arange(15), quotas.ravel()), 3)
        start = round.position = rng.integers(owners.size)
        count, visits = rng.integers(1, round.left + 1), rng.integers(9, size=(5, 3))
        round.fill(batch := Batch.empty(count), start, visits)
        pairs = owners[start : start + count].tolist()
        assert (3 * batch.states + batch.actions).tolist() == pairs
        assert batch.indices.tolist() == [
            visits.flat[pair] + pairs[:k].count(pair) for k, pair in enumerate(pairs)
        ]

        edges = round.cut(count, rng.integers(1, 6))
        runs = [set(owners[first:last]) for first, last in itertools.pairwise(edges)]
        assert edges[0] == start < edges[-1] <= start + count
        assert sum(map(len, runs)) == len(set.union(*runs))


def ending(state, action, rng):
    return 0, 1.0, state == 5 and rng.random() < 0.01


@pytest.mark.parametrize("simulate", [ending, numba.njit(ending)])
def test_a_first_termination_stops_all_workers_at_the_same_sample(simulate):
    def visits(n_jobs):
        (oracle := opened(SimulatorEnv(simulate, 8, 2))).set_objective(None)
        with pytest.raises(Terminated):
            tally(oracle, 300, n_jobs=n_jobs)
        assert oracle.spent == oracle.visits.sum() + 1
        return oracle.visits.tolist()

    assert visits(1) == visits(2)


class Corridor(Die):
    """Its masks come only with steps."""

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)[0], {"action_mask": np.ones(2, np.int8)}

    def step(self, action):
        self.state = min(self.state + 1, 3)
        return self.state, 0.0, False, False, {"action_mask": np.array([1, self.state % 2])}


def test_masks_that_a_worker_meets_come_back():
    oracle = opened(settable(Corridor()))
    oracle.mask[2:], oracle.known[2:], oracle.mask_grows = False, False, True
    oracle._met = {0}
    oracle.mask[:2] = oracle.known[:2] = True
    tally(oracle, 4, n_jobs=2)
    assert oracle.mask[2:].tolist() == [[True, False], [False, False]]


MODULES_OWN = np.random.default_rng(0)


class Machine:
    def __init__(self):
        self.rng = np.random.RandomState(0)

    def simulate(self, state, action, rng):
        return 0, self.rng.random()


def with_own(own):
    return lambda state, action, rng: (0, own.random())


def with_the_modules(state, action, rng):
    return 0, MODULES_OWN.random()


def seeding_factory():
    np.random.seed(0)  # noqa: NPY002
    return SimulatorEnv(lambda state, action, rng: (0, np.random.random()), 1, 1)  # noqa: NPY002


@pytest.mark.parametrize(
    ("env", "factory"),
    [
        (SimulatorEnv(with_own(np.random.default_rng(0)), 1, 1), None),
        (SimulatorEnv(with_own(random.Random(0)), 1, 1), None),
        (SimulatorEnv(Machine().simulate, 1, 1), None),
        (SimulatorEnv(with_the_modules, 1, 1), None),
        (SimulatorEnv(with_own(np.random), 1, 1), seeding_factory),
    ],
)
def test_copies_of_an_env_do_not_repeat_each_others_draws(env, factory):
    payload, numbers = Payload.of(opened(env), factory)._replace(home=("elsewhere", 0)), []
    for _ in range(2):
        MODULES_OWN.bit_generator.state = np.random.PCG64(0).state  # as a fresh import leaves it
        copy = payload.open()
        copy.visits = np.zeros((1, 1), np.int64)
        numbers += draw(copy, 20).rewards.tolist()
    assert len(set(numbers)) == 40


class Aliased(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.rng, self.at = self.np_random, 0
        return self.at, {}

    def step(self, action):
        return self.at, self.at + action * self.rng.random(), False, False, {}


@pytest.mark.filterwarnings("ignore::pilearn_gym.UnsettledWarning")
def test_np_random_under_another_name_gives_the_same_result():
    def learn(n_jobs):
        env = GenerativeWrapper(Aliased(), lambda core, state: setattr(core, "at", state))
        return PiLearningAgent(gamma=0.5, seed=0).learn(env, 2000, n_jobs=n_jobs).q_values

    np.testing.assert_array_equal(learn(1), learn(2))


class Locked(Die):
    def __init__(self):
        self.lock = threading.Lock()


def test_an_env_that_cannot_be_copied_needs_a_factory():
    def factory():
        lock = threading.Lock()
        return GenerativeWrapper(
            Locked(), lambda core, state: lock and setattr(core, "state", state)
        )

    with pytest.raises(ValueError, match="function that makes the env"):
        tally(opened(factory()), 50, n_jobs=2)
    expected = tally(opened(factory()), 50).tolist()
    assert tally(opened(factory()), 50, n_jobs=2, factory=factory).tolist() == expected
    with joblib.parallel_config(n_jobs=2), pytest.warns(UserWarning, match="on one worker"):
        assert tally(opened(factory()), 50).tolist() == expected
    with pytest.raises(ValueError, match="factory's envs differ"):
        tally(opened(factory()), 50, n_jobs=2, factory=Die)


class Tunable(Die, gym.utils.EzPickle):
    def __init__(self):
        gym.utils.EzPickle.__init__(self)
        self.bonus = 0

    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, reward + self.bonus, *rest


def test_a_worker_gets_the_env_as_it_is_now():
    (env := Tunable()).bonus = 100
    assert tally(opened(settable(env)), 5, n_jobs=2).min() >= 500


class Counted:
    """Notes each time that it is packed or unpacked."""

    def __init__(self, log):
        self.log = log

    def __call__(self, state, action, rng):
        time.sleep(0.001)
        return 0, rng.random()

    def __reduce__(self):
        self.note("packed")
        return type(self), (self.log,), True

    def __setstate__(self, state):
        self.note(os.getpid())

    def note(self, word):
        with self.log.open("a") as file:
            print(word, file=file)


def test_an_env_is_packed_once_and_unpacked_once_by_each_worker(tmp_path):
    oracle = opened(SimulatorEnv(Counted(log := tmp_path / "log"), 2, 2))
    workers = Processes(oracle, 2, None)
    for _ in range(8):
        draw(oracle, 40, workers=workers)
    assert workers._deliveries == 0
    workers.close()
    notes = log.read_text().split()
    assert len(notes) == len(set(notes)) > 1


class StockOut(Exception):
    def __init__(self, item, shortfall):
        super().__init__(f"{shortfall} short of {item}")


@pytest.mark.parametrize("error", [lambda: KeyError("3 short"), lambda: StockOut("nails", 3)])
def test_an_error_on_a_worker_reaches_the_caller_with_its_pair(error):
    def simulate(state, action, rng):
        if state == 3 and action == 1:
            raise error()
        return 0, 0.0

    oracle = opened(SimulatorEnv(simulate, 5, 2))
    with pytest.raises(type(error()), match=r"(?s)3 short.*state 3, action 1.*in simulate"):
        tally(oracle, 10, n_jobs=2)
    assert oracle.spent == oracle.visits.sum() == 70


def dying_once(marker):
    """Return `stock`, but the first worker to get well into the run dies."""
    home = os.getpid()

    def simulate(state, action, rng):
        if state == 4 and os.getpid() != home and not marker.exists():
            marker.touch()
            os._exit(1)
        return stock(state, action, rng)

    return SimulatorEnv(simulate, 8, 4)


def test_a_dead_workers_samples_are_drawn_again(tmp_path):
    env = dying_once(tmp_path / "died")
    assert tally(oracle := opened(env), 40, n_jobs=2).tolist() == tally(opened(env), 40).tolist()
    assert (tmp_path / "died").exists()
    assert oracle.spent == 8 * 4 * 40


def test_an_env_that_always_kills_its_worker_is_an_error(monkeypatch):
    monkeypatch.setattr("pilearn_gym.oracles.workers._MOST_DEATHS", 0)
    home = os.getpid()
    env = SimulatorEnv(lambda *_: (0, 0.0) if os.getpid() == home else os._exit(1), 2, 2)
    with pytest.raises(RuntimeError, match="Workers died"):
        tally(opened(env), 5, n_jobs=2)


def test_ctrl_c_leaves_no_process():
    class Impatient(Observer):
        def report(self, spent):
            assert multiprocessing.active_children()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tally(opened(KINDS["plain"]), 100, n_jobs=2, observer=Impatient())
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("overhead", [0.1, 3.0, 30.0])
def test_batches_outgrow_their_overhead(monkeypatch, overhead):
    """On a made-up clock: a step takes 20 ms, on each of two workers."""
    now, ask = [0.0], Processes.ask

    def slow_ask(self, questions):
        now[0] += overhead + 0.02 * max(len(part.states) for part in questions)
        return ask(self, questions)

    monkeypatch.setattr(Processes, "ask", slow_ask)
    monkeypatch.setattr(sampler, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    with joblib.parallel_config(backend="threading"):
        counts = tally(opened(SimulatorEnv(lambda *_: (0, 0.0), 8, 2)), 5000, n_jobs=2)
    work = 0.02 * counts.size * 5000 / 2
    assert work < now[0] < 1.5 * work


def test_workers_are_of_no_use_along_one_trajectory():
    with pytest.warns(UserWarning, match="n_jobs has no effect.*vector env"):
        assert PiLearningAgent(seed=0).learn(Die(), 3000, n_jobs=2).num_timesteps == 3000


def test_how_workers_are_counted():
    assert [count_workers(n) for n in (None, 1, 5, -1)] == [1, 1, 5, joblib.cpu_count()]
    with joblib.parallel_config(n_jobs=3):
        assert [count_workers(None), count_workers(1)] == [3, 1]
    for wrong in 0, 1.5, "2", True:
        with pytest.raises(ValueError, match="n_jobs must be"):
            count_workers(wrong)


def test_threads_as_a_backend_have_an_env_each():
    with joblib.parallel_config(backend="threading"):
        shared = tally(opened(KINDS["settable"]), 500, n_jobs=3)
    assert shared.tolist() == tally(opened(KINDS["settable"]), 500).tolist()
