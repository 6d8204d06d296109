"""How good a policy the same number of samples buys."""

from functools import partial

import joblib
import numpy as np

from benchmarks import models
from benchmarks.report import geometric_mean, table
from pilearn_gym import PiLearningAgent, compare, evaluate
from pilearn_gym.agents import ModelBasedAgent
from pilearn_gym.exact.solvers import GapScale
from pilearn_gym.experiments.entrants import OUR_AGENTS

SEEDS = 32
FLOOR = 0.001  # added to gaps, so that a problem that both sides solve counts as a tie
PLUG_IN = partial(ModelBasedAgent, sampling="uniform")


def mean_gaps(make, mdp, samples_a_pair, seeds=SEEDS):
    scale, pairs, gaps = GapScale(mdp), int(mdp.mask.sum()), []
    for seed in range(seeds):
        agent = make(seed=seed)
        for n in samples_a_pair:
            agent.learn(mdp, n * pairs - agent.num_timesteps, progress_bar=False)
            gaps.append(scale.gap(evaluate(mdp, agent.policy).value))
    return np.reshape(gaps, (seeds, -1)).mean(axis=0)


def over(problems, make, samples_a_pair, seeds=SEEDS):
    jobs = (
        joblib.delayed(mean_gaps)(make, mdp, samples_a_pair, seeds) for mdp in problems.values()
    )
    return np.array(joblib.Parallel(n_jobs=-1)(jobs))


def _ratios(title, problems, ours, theirs, header):
    ratios = (ours + FLOOR) / (theirs + FLOOR)
    rows = [
        (
            name,
            *(
                cell
                for a, b, c in zip(*row, strict=True)
                for cell in (f"{a:.4f}", f"{b:.4f}", f"{c:.2f}")
            ),
        )
        for name, *row in zip(problems, ours, theirs, ratios, strict=True)
    ]
    means = (cell for mean in geometric_mean(ratios) for cell in ("", "", f"**{mean:.2f}**"))
    table(title, ("problem", *header), [*rows, ("**geometric mean**", *means)])


def _against_the_plug_in(title, problems):
    gaps = (over(problems, make, (300, 3000)) for make in (PiLearningAgent, PLUG_IN))
    header = "π at 300", "plug-in", "ratio", "π at 3,000", "plug-in", "ratio"
    _ratios(title, problems, *gaps, header)


def against_the_plug_in():
    _against_the_plug_in("Against the uniform plug-in", models.built_in() | models.others())


def long_horizons():
    _against_the_plug_in("Long horizons", models.long_horizons())


def adaptive_sampling():
    problems = models.built_in()
    gaps = over(problems, ModelBasedAgent, (100, 300), 64), over(problems, PLUG_IN, (300, 900), 64)
    header = (
        "adaptive at 100",
        "uniform at 300",
        "ratio",
        "adaptive at 300",
        "uniform at 900",
        "ratio",
    )
    _ratios("Adaptive against uniform sampling", problems, *gaps, header)


def all_agents():
    def rows():
        problems = models.built_in()
        for name, make in OUR_AGENTS.items():
            make = partial(make, tau=100, t_mix=10) if name == "pi-paper" else make
            # One budget a run: the paper variant's step sizes depend on it.
            gaps = np.hstack([over(problems, make, [n], 16) for n in (300, 3000)])
            yield f"`{name}`", *(f"{gap:.4f}" for gap in geometric_mean(gaps + FLOOR))

    table("All agents", ("agent", "300 samples a pair", "3,000 samples a pair"), rows())


def against_sb3():
    def rows():
        for name in ("Garnet", "AccessControl", "RiverSwim"):
            result = compare(
                f"pilearn/{name}-v0", agents, total_timesteps=20_000, seeds=4, n_jobs=-1
            )
            if name == "AccessControl":
                result.plot("docs/comparison.png")
            gaps = [np.mean([run.gap for run in result.by_agent()[agent]]) for agent in agents]
            ratio = f"{gaps[0] / min(gaps[2:]):.3f}" if min(gaps[2:]) > 1e-9 else "tie at 0"
            yield name, *(f"{gap:.4f}" for gap in gaps), ratio

    agents = "pi", "pi-trajectory", "ppo", "dqn", "a2c"
    header = "problem", *(f"`{agent}`" for agent in agents), "`pi` / best of SB3"
    table("Against Stable-Baselines3, 20,000 samples", header, rows())


BENCHMARKS = against_the_plug_in, long_horizons, adaptive_sampling, all_agents, against_sb3
