"""How good a policy the same number of samples buys."""

from functools import partial

import joblib
import numpy as np

from benchmarks import models
from benchmarks.report import QUICK, geometric_mean, table
from pilearn_gym import PiLearningAgent, TabularEnv, evaluate
from pilearn_gym._warnings import without_warnings
from pilearn_gym.agents import NAMED, ModelBasedAgent
from pilearn_gym.exact.solvers import GapScale

FLOOR = 0.001  # added to gaps, so that a problem that both sides solve counts as a tie
STEERED = "pi", "model-based"
PLUG_IN = partial(ModelBasedAgent, sampling="uniform")


def mean_gaps(make, mdp, samples_a_pair, seeds):
    """A small problem's mean rests on rare mistakes, so it gets more seeds."""
    env, scale, pairs, gaps = TabularEnv(mdp), GapScale(mdp), int(mdp.mask.sum()), []
    seeds = (seeds or (96 if pairs < 100 else 24 if pairs < 1000 else 8)) // (8 if QUICK else 1)
    for seed in range(seeds):
        agent = make(seed=seed)
        for n in samples_a_pair:
            with without_warnings():
                agent.learn(env, n * pairs - agent.num_timesteps, progress_bar=False)
            gaps.append(scale.gap(evaluate(mdp, agent.policy, scale.gamma).value))
    return np.reshape(gaps, (seeds, -1)).mean(axis=0) + FLOOR


def over(problems, make, samples_a_pair, seeds=None):
    jobs = (
        joblib.delayed(mean_gaps)(make, mdp, samples_a_pair, seeds) for mdp in problems.values()
    )
    return np.array(joblib.Parallel(n_jobs=-1)(jobs))


def _against_the_plug_in(title, problems):
    theirs = over(problems, PLUG_IN, (100, 300, 1000, 3000))
    independent = over(problems, partial(PiLearningAgent, steer=False), (100, 300, 3000))
    steered = over(problems, PiLearningAgent, (100, 300))
    ratios = np.hstack([independent / theirs[:, [0, 1, 3]], steered / theirs[:, 2:]])
    rows = [(name, *(f"{x:.2f}" for x in row)) for name, row in zip(problems, ratios, strict=True)]
    for name, summary in ("geometric mean", geometric_mean(ratios)), ("worst", ratios.max(axis=0)):
        rows.append((f"**{name}**", *(f"**{x:.2f}**" for x in summary)))
    header = "100", "300", "3,000", "steered 100 against 1,000", "steered 300 against 3,000"
    table(title, ("problem", *header), rows)


def tuned_on():
    _against_the_plug_in("Against the uniform plug-in, tuned on", models.tuned_on())


def held_out():
    _against_the_plug_in("Against the uniform plug-in, held out", models.held_out())


def all_agents():
    def rows():
        problems = models.built_in()
        unsteered = {f"{name}, steer=False": partial(NAMED[name], steer=False) for name in STEERED}
        for name, make in (NAMED | unsteered).items():
            make = partial(make, tau=100, t_mix=10) if name == "pi-paper" else make
            # One budget a run: the paper variant's step sizes depend on it.
            gaps = np.hstack([over(problems, make, [n], 8) for n in (300, 3000)])
            cells = (f"{gap:.4f}" for gap in geometric_mean(gaps))
            yield f"`{name}`", "steered" if name in STEERED else "independent", *cells

    table("All agents", ("agent", "draws", "300 samples a pair", "3,000 samples a pair"), rows())


BENCHMARKS = tuned_on, held_out, all_agents
