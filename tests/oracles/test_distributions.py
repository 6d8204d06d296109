"""A steered draw keeps its true distribution, whichever method a simulator calls."""

import copy
import math

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pilearn_gym import SimulatorEnv
from pilearn_gym.oracles.steering import quantiles
from pilearn_gym.oracles.steering.bits import SteeredBits
from pilearn_gym.oracles.steering.generator import BatchGenerator, SteeredGenerator
from pilearn_gym.oracles.steering.sequence import new_point
from tests.oracles.drawing import draw, opened

# Method, arguments, and the law that NumPy documents. These take one number, so they come out even.
EVEN = [
    ("random", (), stats.uniform()),
    ("uniform", (-1.0, 3.0), stats.uniform(-1, 4)),
    ("integers", (2, 9), stats.randint(2, 9)),
    ("normal", (1.0, 2.0), stats.norm(1, 2)),
    ("standard_normal", (), stats.norm()),
    ("lognormal", (0.5, 0.4), stats.lognorm(0.4, scale=math.exp(0.5))),
    ("exponential", (3.0,), stats.expon(scale=3)),
    ("standard_exponential", (), stats.expon()),
    ("weibull", (1.5,), stats.weibull_min(1.5)),
    ("pareto", (3.0,), stats.lomax(3)),
    ("rayleigh", (2.0,), stats.rayleigh(scale=2)),
    ("gamma", (0.6, 2.0), stats.gamma(0.6, scale=2)),
    ("chisquare", (3.0,), stats.chi2(3)),
    ("beta", (2.0, 0.7), stats.beta(2, 0.7)),
    ("geometric", (1 / 6,), stats.geom(1 / 6)),
    ("poisson", (5,), stats.poisson(5)),
    ("poisson", (3000.0,), stats.poisson(3000)),
    ("binomial", (12, 0.8), stats.binom(12, 0.8)),
    ("binomial", (5000, 0.3), stats.binom(5000, 0.3)),
    ("negative_binomial", (3, 0.4), stats.nbinom(3, 0.4)),
]
OTHER = [
    ("laplace", (0.0, 2.0), stats.laplace(0, 2)),
    ("logistic", (1.0, 2.0), stats.logistic(1, 2)),
    ("triangular", (0.0, 1.0, 4.0), stats.triang(0.25, 0, 4)),
    ("standard_gamma", (2.5,), stats.gamma(2.5)),
    ("standard_t", (4.0,), stats.t(4)),
    ("wald", (1.0, 1.0), stats.invgauss(1)),
    ("zipf", (4.0,), stats.zipf(4)),
]
CASES = EVEN + OTHER
N = 3000
CHANCE, STEERED = 1.95 / math.sqrt(N), 6 / N  # Kolmogorov's bound at 0.1%, and an even sample's


def distance(values, law):
    """The largest gap between a sample's distribution function and the law's, at its quantiles."""
    points = law.ppf(np.linspace(0.01, 0.99, 99))
    return np.abs((np.asarray(values)[:, None] <= points).mean(axis=0) - law.cdf(points)).max()


def plain(state, action, rng):
    name, arguments, _ = CASES[action]
    return 0, getattr(rng, name)(*arguments)


def on_batches(states, actions, rng):
    name, arguments, _ = CASES[actions[0]]
    return states, getattr(rng, name)(*arguments, size=len(states))


def compiled():
    """One simulator with a branch for each case, so that it is compiled once."""
    lines = ["def simulate(state, action, rng):"]
    for action, (name, arguments, _) in enumerate(CASES):
        lines.append(f"    if action == {action}: return 0, float(rng.{name}{arguments})")
    exec("\n".join([*lines, "    return 0, 0.0"]), scope := {})
    return numba.njit(scope["simulate"])


@pytest.fixture(scope="module", params=["plain", "vectorized", "compiled"])
def env(request):
    simulate = {"plain": plain, "vectorized": on_batches}.get(request.param) or compiled()
    return SimulatorEnv(simulate, 1, len(CASES), vectorized=request.param == "vectorized")


@pytest.mark.parametrize("action", range(len(CASES)), ids=[case[0] for case in CASES])
def test_a_pairs_samples_follow_the_law(env, action):
    law = CASES[action][2]
    steered = draw(opened(env), N, action=action).rewards
    assert distance(steered, law) < (STEERED if action < len(EVEN) else CHANCE)
    independent = draw(opened(env, steered=False), N, action=action).rewards
    assert STEERED < distance(independent, law) < CHANCE or law.dist.name == "zipf"


def test_a_single_sample_follows_the_law_over_keys(env):
    oracle, samples, actions = opened(env), [], np.arange(len(CASES))
    calls = actions[:, None] if env.vectorized else [actions]  # a call of `on_batches` has one case
    for key in range(keys := 100 if env.vectorized else 300):
        oracle.point, oracle.visits[:] = new_point(key, True), 7
        samples.append(np.concatenate([draw(oracle, a.size, action=a).rewards for a in calls]))
    for column, (name, _, law) in zip(np.transpose(samples), CASES, strict=True):
        assert distance(column, law) < 1.95 / math.sqrt(keys), name


@pytest.mark.parametrize(
    ("pick", "law"),
    [
        (lambda rng: rng.choice(3, p=[0.25, 0.5, 0.25]), stats.binom(2, 0.5)),
        (lambda rng: rng.choice([4, 5, 6]), stats.randint(4, 7)),
        (lambda rng: rng.choice(6, 2, replace=False)[1], stats.randint(0, 6)),
        (lambda rng: rng.permutation(5)[0], stats.randint(0, 5)),
        (lambda rng: rng.multinomial(9, [0.2, 0.3, 0.5])[1], stats.binom(9, 0.3)),
        (lambda rng: rng.dirichlet([1, 2, 3])[1], stats.beta(2, 4)),
        (lambda rng: rng.hypergeometric(7, 13, 12), stats.hypergeom(20, 7, 12)),
        (lambda rng: rng.multivariate_normal([0, 0], np.eye(2)).sum(), stats.norm(0, 2**0.5)),
        (lambda rng: rng.random(dtype=np.float32), stats.uniform()),
        (lambda rng: rng.standard_normal(dtype=np.float32), stats.norm()),
        (lambda rng: rng.integers(5, dtype=np.int8), stats.randint(0, 5)),
        (lambda rng: rng.bytes(1)[0], stats.randint(0, 256)),
        (lambda rng: rng.poisson([1, 2, 3]).sum(), stats.poisson(6)),
        (lambda rng: rng.normal(size=(2, 2)).sum(), stats.norm(0, 2)),
        (lambda rng: (rng.random(40) < 0.3).sum(), stats.binom(40, 0.3)),
        (lambda rng: next(k for k in range(1, 999) if rng.random() < 0.1), stats.geom(0.1)),
        (lambda rng: rng.binomial(rng.poisson(8), 0.5), stats.poisson(4)),
        (lambda rng: stats.poisson.rvs(4, random_state=rng), stats.poisson(4)),
        (lambda rng: rng.spawn(1)[0].random(), stats.uniform()),
        (lambda rng: np.random.default_rng(rng.integers(2**63)).random(), stats.uniform()),
        (lambda rng: np.random.Generator(rng.bit_generator.jumped()).random(), stats.uniform()),
        (lambda rng: np.random.Generator(rng.bit_generator.advance(3)).random(), stats.uniform()),
        (lambda rng: copy.deepcopy(rng).normal(), stats.norm()),
    ],
)
@pytest.mark.slow
def test_other_ways_to_draw(pick, law):
    env = SimulatorEnv(lambda state, action, rng: (0, pick(rng)), 1, 1)
    assert distance(draw(opened(env), N).rewards, law) < CHANCE


@pytest.mark.parametrize("vectorized", [False, True])
def test_scipys_qmc_takes_the_generator_and_differs_from_sample_to_sample(vectorized):
    def simulate(state, action, rng):
        numbers = stats.qmc.LatinHypercube(1, seed=rng).random(np.size(state))
        return state, numbers.reshape(np.shape(state))

    oracle = opened(SimulatorEnv(simulate, 1, 1, vectorized=vectorized))
    rewards = np.concatenate([draw(oracle, size).rewards for size in range(2, 26)])
    assert np.unique(rewards).size == rewards.size
    assert stats.kstest(rewards, "uniform").pvalue > 1e-3
    assert not oracle.doubts


def test_jumps_are_a_function_of_the_state_as_numpys_are():
    for bits in np.random.PCG64(0), SteeredBits(new_point(0, True)):
        first, again, farther = (bits.jumped(n).random_raw() for n in (1, 1, 2))
        bits.random_raw()
        assert first == again not in (farther, bits.jumped().random_raw())


def test_parameters_may_be_a_pandas_series():
    series = pytest.importorskip("pandas").Series

    def simulate(states, actions, rng):
        high, size = series(np.full(len(states), 2.0), index=states), (2, len(states))
        method = [rng.uniform, rng.normal, rng.integers][actions[0]]
        return states, method(0, high, size)[1]

    oracle = opened(SimulatorEnv(simulate, 1, 3, vectorized=True))
    for action, law in enumerate([stats.uniform(0, 2), stats.norm(0, 2), stats.randint(0, 2)]):
        assert distance(draw(oracle, N, action=action).rewards, law) < STEERED


def test_other_ways_to_draw_in_compiled_code():
    @numba.njit(numba.float64(numba.typeof(np.random.default_rng(0))))
    def with_a_fixed_signature(rng):
        return rng.normal()

    @numba.njit
    def simulate(state, action, rng):
        if action == 0:
            return 0, rng.normal(scale=2.0, size=(2, 2)).sum()
        if action == 1:
            return 0, float(rng.poisson(2, 3).sum())
        if action == 2:
            return 0, float((rng.random(40) < 0.3).sum())
        if action == 3:
            return 0, float(rng.permutation(5)[0])
        return 0, with_a_fixed_signature(rng)

    laws = stats.norm(0, 4), stats.poisson(6), stats.binom(40, 0.3), stats.randint(0, 5), stats.norm
    oracle = opened(SimulatorEnv(simulate, 1, 5))
    for action, law in enumerate(laws):
        assert distance(draw(oracle, N, action=action).rewards, law) < CHANCE

    stock_only = numba.njit(lambda state, action, rng: (0, rng.random(dtype=np.float32)))
    assert (
        distance(draw(opened(SimulatorEnv(stock_only, 1, 1)), N).rewards, stats.uniform) < STEERED
    )


@pytest.mark.parametrize(
    ("pick", "law", "bound"),
    [
        (lambda rng, n: rng.choice(3, n, p=[0.25, 0.5, 0.25]), stats.binom(2, 0.5), STEERED),
        (lambda rng, n: rng.choice([4, 5, 6], n), stats.randint(4, 7), STEERED),
        (lambda rng, n: rng.poisson(np.full(n, 4)), stats.poisson(4), STEERED),
        (lambda rng, n: rng.integers(np.full(n, 4), endpoint=True), stats.randint(0, 5), STEERED),
        (lambda rng, n: rng.normal(size=(n, 4)).sum(axis=1), stats.norm(0, 2), CHANCE),
        (lambda rng, n: rng.normal(size=(4, n)).sum(axis=0), stats.norm(0, 2), CHANCE),
        (lambda rng, n: rng.normal(size=4 * n).reshape(n, 4).sum(axis=1), stats.norm(0, 2), CHANCE),
        (lambda rng, n: [rng.poisson(4) for _ in range(n)], stats.poisson(4), CHANCE),
    ],
)
def test_other_ways_to_draw_for_a_batch(pick, law, bound):
    env = SimulatorEnv(lambda s, a, rng: (s, pick(rng, len(s))), 1, 1, vectorized=True)
    assert distance(draw(oracle := opened(env), N).rewards, law) < bound
    assert not oracle.doubts


def test_the_numbers_of_one_sample_are_independent():
    numbers = np.array(
        [SteeredGenerator(SteeredBits(new_point(key, True))).random(20) for key in range(N)]
    )
    assert np.abs(np.corrcoef(numbers.T) - np.eye(20)).max() < 4.5 / math.sqrt(N)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(u=st.floats(1e-9, 1 - 1e-9), scale=st.floats(-2, 7), p=st.floats(0.001, 0.999))
def test_counts_are_scipys_quantiles(u, scale, p):
    size = 10**scale
    for code, parameters, law in (
        (quantiles.POISSON, (size, 0.0), stats.poisson(size)),
        (quantiles.BINOMIAL, (float(int(size)), p), stats.binom(int(size), p)),
        (quantiles.NEGATIVE_BINOMIAL, (size, p), stats.nbinom(size, p)),
        (quantiles.GEOMETRIC, (p, 0.0), stats.geom(p)),
    ):
        k = quantiles.quantile(code, u, *parameters)
        assert law.cdf(k - 1) - 1e-7 <= u <= law.cdf(k) + 1e-7


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *[("poisson", (0,)), ("binomial", (0, 0.5)), ("binomial", (7, 1)), ("binomial", (7, 0))],
        *[("geometric", (1,)), ("normal", (3, 0)), ("exponential", (0,)), ("gamma", (0,))],
        *[("negative_binomial", (2, 1)), ("weibull", (0,)), ("poisson", ([0, 0],))],
        *[("poisson", (0, 0)), ("poisson", (np.int32(0),)), ("normal", (np.array(2.0), 0))],
        *[("poisson", (-1,)), ("poisson", (np.nan,)), ("binomial", (3, 1.5)), ("geometric", (0,))],
        *[("normal", (0, -1)), ("beta", (0, 1)), ("poisson", ([1, 2], 3)), ("gamma", ([1, -1],))],
    ],
)
def test_edge_cases_are_numpys(name, arguments):
    def outcome(rng):
        try:
            value = getattr(rng, name)(*arguments)
        except ValueError:
            return "refused"
        return type(value), np.asarray(value).dtype, np.asarray(value).tolist()

    point = new_point(0, True)
    batch = BatchGenerator(SteeredBits(point), point, np.arange(2, dtype=np.uint64), math.inf)
    for rng in SteeredGenerator(SteeredBits(point)), batch:
        assert outcome(rng) == outcome(np.random.default_rng(0))
