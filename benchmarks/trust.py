"""Whether the report flags the poor policies, and leaves the good ones alone."""

import itertools
from typing import NamedTuple

import joblib
import numpy as np

from benchmarks import models
from benchmarks.report import QUICK, table
from benchmarks.trajectories import OnlyEpisodes
from pilearn_gym import PiLearningAgent, TabularEnv, evaluate
from pilearn_gym._compat import without_warnings
from pilearn_gym.exact.solvers import GapScale

BUDGETS = {  # samples a pair, or along trajectories in all. None is the default
    "steered": (5, 30, 300, None),
    "independent": (5, 30, 300, None),
    "trajectories": (3000, 30_000, None),
}
EPISODE = 2000  # steps, so that a walk gets out of an absorbing state


class Run(NamedTuple):
    access: str
    default_budget: bool
    gap: float
    settled: bool
    misjudged: float  # the reported value's error, as a gap


def learn(mdp, access, budget, seed):
    env = TabularEnv(mdp)
    if access == "trajectories":
        env = OnlyEpisodes(env, EPISODE)
    elif budget:
        budget *= int(mdp.mask.sum())
    with without_warnings():
        agent = PiLearningAgent(seed=seed, steer=access == "steered")
        return agent.learn(env, budget, progress_bar=False)


def judge(mdp, agent, access, budget):
    scale, report = GapScale(mdp), agent.report
    # In a state that a walk never met, the policy's first action may be barred.
    policy = np.where((agent.policy * mdp.mask).any(axis=1), agent.policy.argmax(axis=1), -1)
    value = evaluate(mdp, np.where(policy < 0, mdp.mask.argmax(axis=1), policy)).value
    misjudged = abs(report.value - value) / (scale.optimum - scale.uniform)
    return Run(access, budget is None, scale.gap(value), report.settled, misjudged)


def _run(mdp, access, budget, seed):
    return judge(mdp, learn(mdp, access, budget, seed), access, budget)


def _share(flags):
    return f"{sum(flags)} of {len(flags)}" + (f" ({np.mean(flags):.1%})" if flags else "")


def the_report():
    cases = itertools.product(models.held_out().values(), BUDGETS, range(1 if QUICK else 2))
    runs = joblib.Parallel(n_jobs=-1)(
        joblib.delayed(_run)(mdp, access, budget, seed)
        for mdp, access, seed in cases
        for budget in BUDGETS[access]
        if budget or access != "trajectories" or not (QUICK or seed)  # these take the longest
    )

    def row(name, some):
        return (
            name,
            len(some),
            _share([not run.settled for run in some if run.gap > 0.1]),
            _share([not run.settled for run in some if run.default_budget and run.gap < 0.01]),
            _share([run.misjudged <= 0.05 for run in some if run.settled]),
        )

    rows = [row(access, [run for run in runs if run.access == access]) for access in BUDGETS]
    header = "access", "runs", "gap over 0.1, flagged", "default budget and gap under 0.01, flagged"
    table(
        "The report, on held-out problems",
        (*header, "settled, value within 0.05"),
        [*rows, row("**all**", runs)],
    )


BENCHMARKS = (the_report,)
