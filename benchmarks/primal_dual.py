"""The model-free variant against Differential Q-learning, and what each part of it earns."""

from functools import partial

import joblib
import numpy as np

from benchmarks import models
from benchmarks.report import QUICK, geometric_mean, table
from benchmarks.samples import FLOOR
from pilearn_gym import TabularEnv, evaluate
from pilearn_gym._warnings import without_warnings
from pilearn_gym.agents import NAMED
from pilearn_gym.agents.primal_dual.model_free import Constants
from pilearn_gym.agents.primal_dual.model_free_learner import ModelFreeLearner, ModelFreeMethod
from pilearn_gym.exact.solvers import GapScale

ABLATIONS = {
    "as it is": {},
    "no TD step": {"td": 0.0},
    "no sweep": {"sweep": 0.0},
    "only the sweep": {"sweep": 1.0},
    "no gain": {"gain": 0.0},
    "no γₜ": {"horizon": 1e6},
    "steps that never shrink": {"patience": 1e12},
    "no floor on π": {"pi_floor": 1e-30},
    "no flow into ξⱼ": {"flow": 0.0},
    "no step on hᵢ − hⱼ": {"primal": 0.0},
}


class Ablated(ModelFreeLearner):
    def __init__(self, changes, problem):
        super().__init__(problem)
        self.rule = self.rule._replace(constants=Constants(**changes))


def ablated(changes, seed):
    agent = NAMED["pi-model-free"](seed=seed)
    agent._method = ModelFreeMethod(partial(Ablated, changes))
    return agent


def _mean_gaps(makers, mdp, samples_a_pair, most_seeds):
    """Return (agent, budget) gaps. Smaller problems rest on rarer mistakes, so get more seeds."""
    env, scale, pairs = TabularEnv(mdp), GapScale(mdp), int(mdp.mask.sum())
    seeds = 1 if QUICK else np.clip(200 * most_seeds // pairs, 1 + most_seeds // 8, most_seeds)
    gaps = np.zeros((len(makers), len(samples_a_pair), seeds))
    for k, seed in np.ndindex(len(makers), seeds):
        agent = makers[k](seed=seed)
        for column, n in enumerate(samples_a_pair):
            with without_warnings():
                agent.learn(env, n * pairs - agent.num_timesteps, progress_bar=False)
            gaps[k, column, seed] = scale.gap(evaluate(mdp, agent.policy, scale.gamma).value)
    return gaps.mean(axis=2) + FLOOR


def _over(problems, makers, samples_a_pair, most_seeds):
    job = partial(joblib.delayed(_mean_gaps), makers)
    jobs = (job(mdp, samples_a_pair, most_seeds) for mdp in problems.values())
    return np.array(joblib.Parallel(n_jobs=-1)(jobs))


def model_free():
    problems, makers = models.held_out(), [NAMED["pi-model-free"], NAMED["differential-q"]]
    gaps = _over(problems, makers, (300, 3000), 16)
    rows = [
        (name, *(cell for a, b in pair.T for cell in (f"{a:.4f}", f"{b:.4f}", f"{a / b:.2f}")))
        for name, pair in [*zip(problems, gaps, strict=True), ("**mean**", geometric_mean(gaps))]
    ]
    header = (f"{x}, {n}" for n in ("300", "3,000") for x in ("model-free", "Q", "ratio"))
    table("Against Differential Q-learning, held out", ("problem", *header), rows)


def model_free_parts():
    makers = [partial(ablated, changes) for changes in ABLATIONS.values()]
    gaps = geometric_mean(_over(models.tuned_on(), makers, (1000,), 6))[:, 0]
    rows = [
        (name, f"{g:.4f}", f"{g / gaps[0]:.2f}") for name, g in zip(ABLATIONS, gaps, strict=True)
    ]
    table("The model-free variant's parts, 1,000 samples a pair", ("", "gap", "ratio"), rows)


BENCHMARKS = model_free, model_free_parts
