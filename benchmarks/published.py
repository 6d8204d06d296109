"""Published test beds, learned from their simulators and scored on their exact tables."""

import itertools
import time

import joblib
import numpy as np

from benchmarks.report import QUICK, table
from pilearn_gym import PiLearningAgent, evaluate, solve
from pilearn_gym._warnings import without_warnings
from pilearn_gym.envs import CrissCross, FourQueues, LostSales

SAMPLES_A_PAIR = 2000


def excess(mdp, policy, optimum):
    """Percent above the optimal cost."""
    return round(max(100 * (evaluate(mdp, policy).value / optimum - 1), 0.0), 4)


def _lost_sales(demand, penalty, lead_time):
    env = LostSales(lead_time, penalty, demand)
    mdp, pairs = env.table(), int(env.mask.sum())
    optimum = solve(mdp).value
    with without_warnings():
        agent = PiLearningAgent(seed=0).learn(env, SAMPLES_A_PAIR * pairs, progress_bar=False)
    # Finding the best level takes many exact evaluations, which is slow on the largest instances.
    rule = excess(mdp, env.rule_of_thumb(), optimum) if lead_time < 4 else ""
    ours = excess(mdp, agent.policy, optimum)
    return demand, penalty, lead_time, pairs, f"{-optimum:.2f}", rule, ours


def lost_sales():
    largest_first = (4, 3, 2)[QUICK:], ("geometric", "poisson"), (39, 19, 9, 4)
    jobs = (joblib.delayed(_lost_sales)(d, p, L) for L, d, p in itertools.product(*largest_first))
    rows = joblib.Parallel(n_jobs=-1, batch_size=1)(jobs)[::-1]
    ours = [row[-1] for row in rows]
    rows += [("**mean**", *[""] * 5, np.mean(ours)), ("**worst**", *[""] * 5, max(ours))]
    header = "demand", "p", "L", "pairs", "optimum", "best base stock, %", "π, %"
    table(f"Zipkin's lost sales, {SAMPLES_A_PAIR:,} steered samples a pair", header, rows)


def _network(name, env):
    mdp, pairs = env.table(), int(env.mask.sum())
    solve(type(env)().table())  # compile both
    PiLearningAgent().learn(env, 1000, progress_bar=False)
    began = time.perf_counter()
    optimum = solve(mdp).value
    solving, rule = time.perf_counter() - began, excess(mdp, env.rule_of_thumb(), optimum)
    for samples in (250 * pairs,) if QUICK else (5 * 10**8, 10**9):
        began = time.perf_counter()
        agent = PiLearningAgent(seed=0).learn(env, samples, progress_bar=False)
        learning = time.perf_counter() - began
        costs = f"{-optimum:.4f}", rule, excess(mdp, agent.policy, optimum)
        yield name, len(env.mask), samples, *costs, solving, learning, learning / solving


def networks():
    rows = itertools.chain(
        _network("FourQueues", FourQueues((15,) * 4 if QUICK else (38, 25, 25, 38))),
        _network("CrissCross BH", CrissCross(regime="BH", cap=40 if QUICK else 100)),
    )
    header = "network", "states", "samples", "optimum", "best rule, %", "π, %"
    table("Queueing networks, steered", (*header, "`solve`, s", "π, s", "ratio"), rows)


BENCHMARKS = lost_sales, networks
