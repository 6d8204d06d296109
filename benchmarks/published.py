"""Published test beds, learned from their simulators and scored on their exact tables."""

import itertools
import time

import joblib
import numpy as np

from benchmarks.report import QUICK, table
from pilearn_gym import PiLearningAgent, evaluate, solve
from pilearn_gym.envs import CrissCross, FourQueues, LostSales

SAMPLES_A_PAIR = 2000


def excess(mdp, policy, optimum):
    """Percent above the optimal cost."""
    return max(100 * (evaluate(mdp, policy).value / optimum - 1), 0.0)


def _lost_sales(demand, penalty, lead_time):
    env = LostSales(lead_time, penalty, demand)
    mdp, pairs = env.table(), int(env.mask.sum())
    optimum = solve(mdp).value
    agent = PiLearningAgent(seed=0).learn(env, SAMPLES_A_PAIR * pairs, progress_bar=False)
    rule, ours = (excess(mdp, policy, optimum) for policy in (env.rule_of_thumb(), agent.policy))
    return demand, penalty, lead_time, pairs, f"{-optimum:.2f}", rule, ours


def lost_sales():
    instances = itertools.product(("poisson", "geometric"), (4, 9, 19, 39), (2, 3, 4)[: 3 - QUICK])
    rows = joblib.Parallel(n_jobs=-1)(joblib.delayed(_lost_sales)(*each) for each in instances)
    for name, summary in ("mean", np.mean), ("worst", np.max):
        rows.append(
            (f"**{name}**", *[""] * 4, *summary([row[5:] for row in rows if row[1]], axis=0))
        )
    header = "demand", "p", "L", "pairs", "optimum", "best base stock, %", "π, %"
    table(f"Zipkin's lost sales, {SAMPLES_A_PAIR:,} steered samples a pair", header, rows)


def networks():
    def rows():
        for name, env in (
            ("FourQueues", FourQueues((15,) * 4 if QUICK else (38, 25, 25, 38))),
            ("CrissCross BH", CrissCross(regime="BH", cap=40 if QUICK else 100)),
        ):
            mdp, samples = env.table(), min(10**9, 300 * int(env.mask.sum()))
            solve(type(env)().table())  # compile both
            PiLearningAgent().learn(env, 10 * int(env.mask.sum()), progress_bar=False)
            began = time.perf_counter()
            optimum = solve(mdp).value
            solved = time.perf_counter()
            agent = PiLearningAgent(seed=0).learn(env, samples, progress_bar=False)
            times = solved - began, time.perf_counter() - solved
            costs = (excess(mdp, each, optimum) for each in (env.rule_of_thumb(), agent.policy))
            yield (
                name,
                len(env.mask),
                f"{-optimum:.4f}",
                *costs,
                samples,
                *times,
                times[1] / times[0],
            )

    header = "network", "states", "optimum", "best rule, %", "π, %", "samples"
    table("Queueing networks, steered", (*header, "`solve`, s", "π, s", "ratio"), rows())


BENCHMARKS = lost_sales, networks
