"""Time and memory a sample, each beside a peer."""

import tracemalloc
from functools import partial

import gymnasium as gym
import numba
import numpy as np

from benchmarks.alias import alias_slots
from benchmarks.report import QUICK, seconds, table
from pilearn_gym import GenerativeWrapper, PiLearningAgent, TabularEnv
from pilearn_gym.envs import problems
from pilearn_gym.experiments import sb3

VARIANTS = {
    "practical": partial(PiLearningAgent, seed=0),
    "paper": partial(PiLearningAgent, variant="paper", tau=10, t_mix=2, seed=0),
}


def nanoseconds(make, env, samples, repeats=3):
    make().learn(env, 10**5)
    return seconds(lambda: make().learn(env, samples, progress_bar=False), repeats) / samples * 1e9


@numba.njit
def bare_loop(slots, draws):
    """Xorshift's high half picks a pair and its alias slot, and its low half the successor."""
    bits, total = np.uint64(88172645463325252), np.uint64(0)
    for _ in range(draws):
        bits ^= bits << np.uint64(13)
        bits ^= bits >> np.uint64(7)
        bits ^= bits << np.uint64(17)
        slot = (bits >> np.uint64(32)) * np.uint64(len(slots)) >> np.uint64(32)
        total += slots[slot, np.uint64(1) + np.uint64(np.uint32(bits) >= slots[slot, 0])]
    return total


def against_the_bare_loop():
    def rows():
        for n_states in (10**2, 10**3, 10**4, 10**5, 10**6)[: 4 if QUICK else 5]:
            mdp = problems.garnet(n_states, 4, 5)
            bare = seconds(partial(bare_loop, alias_slots(mdp), 10**8)) * 10
            samples = max(2 * 10**7, 100 * n_states)
            learning = nanoseconds(VARIANTS["practical"], TabularEnv(mdp), samples)
            yield n_states, samples, bare, learning, learning / bare

    header = "states", "samples", "bare loop, ns", "default agent, ns", "ratio"
    table("Time a sample against a bare loop", header, rows())


def against_ppo():
    from stable_baselines3 import PPO

    env = gym.make("pilearn/Garnet-v0")
    with sb3.contained():
        model = PPO("MlpPolicy", env, seed=0, device="cpu").learn(2048)
        peer = 4096 / seconds(lambda: model.learn(4096))
    rates = {name: 1e9 / nanoseconds(make, env, 10**7) for name, make in VARIANTS.items()}
    rows = [(name, rate, rate / peer) for name, rate in ({"PPO": peer} | rates).items()]
    table("Samples a second against PPO", ("agent", "samples a second", "ratio"), rows)


def many_actions():
    def rows():
        makers = VARIANTS["paper"], partial(PiLearningAgent, variant="model-free", seed=0)
        for count in 4, 32, 256, 1024:
            env = TabularEnv(problems.garnet(50, count))
            paper, model_free = (nanoseconds(make, env, 10**7) for make in makers)
            yield count, paper, model_free, model_free / paper

    header = "actions", "paper, ns", "model-free, ns", "ratio"
    table("The primal-dual variants with many actions", header, rows())


def memory():
    def rows():
        env = TabularEnv(problems.garnet(10**5, 4, 20))
        for name, make in VARIANTS.items():
            make().learn(env, 10**6)
            tracemalloc.start()
            agent = make().learn(env, 4 * 10**7 if name == "practical" else 4 * 10**6)
            held, peak = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            yield name, held / env.mask.size, peak / env.mask.size
            del agent

    table(
        "The learner's memory, 4 actions and 20 successors",
        ("variant", "bytes a pair", "at the peak"),
        rows(),
    )


class Shop(gym.Env):
    """A cheap Python env, which leaves the learner little to hide behind."""

    observation_space, action_space = gym.spaces.Discrete(21), gym.spaces.Discrete(5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = 0
        return self.stock, {}

    def step(self, action):
        shelf = min(self.stock + action, 20)
        sold = min(shelf, int(self.np_random.poisson(2)))
        self.stock = shelf - sold
        return self.stock, 3.0 * sold - action - 0.1 * shelf, False, False, {}


def on_a_python_env():
    def rows():
        lake = gym.wrappers.TransformReward(gym.make("FrozenLake8x8-v1"), lambda reward: 2 * reward)
        for name, env, attribute in (
            ("A small shop", Shop(), "stock"),
            ("FrozenLake 8×8", lake, "s"),
        ):

            def set_state(core, state, attribute=attribute):
                setattr(core, attribute, state)

            shape = env.observation_space.n, env.action_space.n
            pairs = np.random.default_rng(0).integers(shape, size=(300_000, 2)).tolist()

            def bare(env=env, set_state=set_state, pairs=pairs):
                core, step = env.unwrapped, env.step
                for state, action in pairs:
                    set_state(core, state)
                    step(action)

            env.reset(seed=0)
            wrapped = GenerativeWrapper(env, set_state)
            # Alternate, so that both meet the machine in the same mood.
            turns = [
                (
                    seconds(bare, 1) / len(pairs) * 1e9,
                    nanoseconds(VARIANTS["practical"], wrapped, len(pairs), 1),
                )
                for _ in range(2 if QUICK else 5)
            ]
            peer, ours = np.min(turns, axis=0)
            yield name, peer, ours, ours / peer

    table("On a Python env", ("env", "set and step, ns", "learning, ns", "ratio"), rows())


BENCHMARKS = against_the_bare_loop, against_ppo, many_actions, memory, on_a_python_env
