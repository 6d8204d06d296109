"""Learning and solving on two cores, and on a local Dask cluster."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import joblib
import numba
import numpy as np
from scipy import stats

from benchmarks.report import QUICK, seconds, table
from pilearn_gym import PiLearningAgent, SimulatorEnv, TabularMDP, evaluate, solve
from pilearn_gym.agents.allocation import GROWTH
from pilearn_gym.agents.sampler import _ROUND_TRIPS, _SECONDS_ON_WORKERS
from pilearn_gym.envs import FourQueues
from pilearn_gym.exact.solvers import GapScale
from pilearn_gym.oracles.workers import Processes

SHELF, ORDERS, DEMAND = 15, 6, 3
WAIT = 0.02  # seconds
WORKERS, TURNS = (4, 1) if QUICK else (16, 5)


def trade(stock, order, demand):
    stock = min(stock + order, SHELF)
    left = max(stock - demand, 0)
    return left, 4.0 * (stock - left) - order - 2 * (order > 0) - 0.3 * left


def shop(delay):
    def simulate(stock, order, rng):
        delay()
        return trade(stock, order, rng.poisson(DEMAND))

    return SimulatorEnv(simulate, SHELF + 1, ORDERS)


def shop_table():
    chances = list(enumerate(stats.poisson.pmf(np.arange(40), DEMAND)))
    return TabularMDP.from_function(
        lambda stock, order: [(p, *trade(stock, order, demand)) for demand, p in chances],
        start=0,
        actions=range(ORDERS),
    )


def learn(env, samples, n_jobs):
    return PiLearningAgent(seed=0).learn(env, samples, n_jobs=n_jobs, progress_bar=False)


def timed(work, *arguments):
    began = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - began, result


def add_up(count):
    return sum(k * k for k in range(count))


@numba.njit(nogil=True)
def stream(out, a, b):
    for _ in range(100):
        for i in range(out.size):
            out[i] = a[i] + 3 * b[i]


@numba.njit(nogil=True)
def churn(values):
    """Keep a core's arithmetic busy on what fits in its first cache."""
    for _ in range(10**7):
        for i in range(values.size):
            values[i] = values[i] * 3 + (values[i] >> 7)


def on_threads(loop, halves, n_jobs):
    with ThreadPoolExecutor(n_jobs) as pool:
        list(pool.map(lambda half: loop(*half), halves))


def two_workers():
    def row(name, work, warm_up=None):
        """Alternate, so that both meet the machine in the same mood."""
        (warm_up or work)(2)
        times, results = np.empty((TURNS, 2)), set()
        for turn, n_jobs in itertools.product(range(TURNS), (1, 2)):
            times[turn, n_jobs - 1], result = timed(work, n_jobs)
            results.add(result and joblib.hash(result.q_values))
        (alone, shared), ratios = np.median(times, axis=0), times[:, 0] / times[:, 1]
        same = "" if result is None else "yes" if len(results) == 1 else "NO"
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        return name, alone, shared, np.median(ratios), spread, same

    def rows():
        count = int(10**5 * 1e-3 / seconds(partial(add_up, 10**5), 20))
        busy, samples = shop(partial(add_up, count)), 2000 if QUICK else 15_000
        learn(busy, 200, 1)
        yield "starting two workers, once", "", timed(learn, busy, 200, 2)[0], "", "", ""
        yield row(
            f"`learn`, Python simulator of 1 ms, {samples:,} samples",
            partial(learn, busy, samples),
            partial(learn, busy, 200),
        )

        queues, small = FourQueues((22,) * 4 if QUICK else (38, 25, 25, 38)), FourQueues((12,) * 4)
        name, samples = f"FourQueues, {len(queues.mask):,} states", 2 * 10**7 if QUICK else 10**9
        learn(queues, 1000, 1)
        yield row(
            f"`learn`, {name}, {samples:,} samples",
            partial(learn, queues, samples),
            partial(learn, small, 10**7),
        )
        mdp = queues.table()
        yield row(
            f"`solve`, {name}", lambda n: solve(mdp, n_jobs=n), lambda _: solve(small.table())
        )

        arrays = [np.ones((3, 10**7)) for _ in "12"]
        yield row("bare loop over 480 MB: memory bandwidth", partial(on_threads, stream, arrays))
        words = [np.ones((1, 1024), np.int64) for _ in "12"]
        yield row("bare loop in the cache: arithmetic", partial(on_threads, churn, words))

    header = "work", "one worker, s", "two workers, s", "speed-up", "range", "same result"
    table("Two workers", header, rows())


def with_batches(work, *arguments):
    """Return the seconds that `work` takes, those of each batch sent to workers, and its result."""
    ask, batches = Processes.ask, []

    def timed_ask(*arguments):
        elapsed, answers = timed(ask, *arguments)
        batches.append(elapsed)
        return answers

    with mock.patch.object(Processes, "ask", timed_ask):
        elapsed, result = timed(work, *arguments)
    return elapsed, batches, result


def _forecast(workers, overhead, samples, pairs):
    """A batch ends with each round, and when its time is up."""
    rounds = 1 + np.log(samples / (8 * pairs)) / np.log1p(GROWTH)
    work = samples * WAIT / workers
    batches = rounds + work / (max(_SECONDS_ON_WORKERS, _ROUND_TRIPS * overhead) - overhead)
    return samples * WAIT / (work + batches * overhead)


def dask_cluster():
    from distributed import Client, LocalCluster

    mdp, samples = shop_table(), 400 if QUICK else 6000
    scale, waiting, instant = GapScale(mdp), shop(partial(time.sleep, WAIT)), shop(int)

    def gap(agent):
        return scale.gap(evaluate(mdp, agent.policy[list(mdp.state_labels)]).value)

    def overhead(n_jobs):
        """The simulator takes no time, so all that a batch takes is overhead."""
        elapsed, batches, _ = with_batches(learn, instant, 6000, n_jobs)
        between = (elapsed - sum(batches)) / len(batches)
        return n_jobs, len(batches), 1e3 * batches[0], 1e3 * np.median(batches), 1e3 * between

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=WORKERS, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        learn(instant, 2000, 1)
        client.run(add_up, 0)  # imports the package
        learn(instant, 2000, WORKERS)  # loads compiled code
        shared, batches, agent = with_batches(learn, waiting, samples, WORKERS)
        overheads = [overhead(n_jobs) for n_jobs in (2, 4, 8, 16) if n_jobs <= WORKERS]
    alone, single = timed(learn, waiting, samples, 1)

    rows = (1, samples, "", alone, 1.0, gap(single))
    rows = rows, (WORKERS, samples, len(batches), shared, alone / shared, gap(agent))
    header = "workers", "samples", "batches", "seconds", "speed-up", "gap"
    table("A simulator that waits 20 ms, on a local Dask cluster", header, rows)
    header = "workers", "batches", "first batch, with the env, ms", "median batch, ms"
    table("Dask's overhead", (*header, "planning and counting, ms a batch"), overheads)

    counts, _, _, batch, between = np.transpose(overheads)
    each, fixed = np.polyfit(counts, batch + between, 1)
    rows = (
        (n, cost, *(_forecast(n, cost / 1e3, size, mdp.mask.sum()) for size in (10**5, 10**6)))
        for n in (16, 64, 128, 256, 512)
        for cost in [fixed + each * n]
    )
    header = "workers", "overhead, ms a batch", "speed-up, 100,000 samples", "1,000,000 samples"
    table(f"Extrapolated from {fixed:.0f} ms a batch and {each:.1f} ms a worker", header, rows)


BENCHMARKS = two_workers, dask_cluster
