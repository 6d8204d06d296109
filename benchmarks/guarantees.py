"""How often the guarantees fail, judged by exact values, and what they cost."""

import contextlib
import io

import joblib
import numpy as np

from benchmarks import models
from benchmarks.report import QUICK, table
from pilearn_gym import PiLearningAgent, TabularMDP, diagnose, estimate_value, evaluate, solve
from pilearn_gym._warnings import without_warnings
from pilearn_gym.agents import NAMED
from pilearn_gym.envs import problems

DELTA = 0.05
CERTIFICATES, RUNS, SEEDS = (24, 10, 2) if QUICK else (300, 200, 8)


def in_parallel(function, arguments):
    return np.array(joblib.Parallel(n_jobs=-1)(map(joblib.delayed(function), arguments)))


def is_false(agent, mdp):
    proof, value = agent.certificate, evaluate(mdp, agent.policy, agent.gamma).value
    optimum = solve(mdp, agent.gamma).value
    return proof.lower > value + 1e-9 or proof.upper < optimum - 1e-9  # for the solver's rounding


def _certify(seed):
    make, gamma, epsilon = [
        (lambda: problems.garnet(8, 3, 8, seed), None, 0.02),
        (lambda: problems.garnet(20, 4, 2, seed), None, 0.05),
        (lambda: problems.garnet(10, 3, 3, seed), 0.9, 0.3),
        (lambda: models.forked(problems.garnet(6, 4, 3, seed), noise=1), None, 0.03),
        (lambda: models.forked(problems.garnet(10, 2, 3, seed), stay=0.8), None, 0.05),
        (problems.jump_river_swim, None, 0.02),
        (problems.access_control, None, 0.3),
        (problems.maintenance, None, 0.05),
        (lambda: models.toy_text("FrozenLake-v1"), 0.99, 0.05),
        (lambda: models.toy_text("CliffWalkingSlippery-v1"), 1, 30),
        (lambda: problems.garnet(30, 3, 30, seed), 0.95, 0.5),
        (lambda: models.gamblers_ruin(6, 0.45), None, 0.1),
    ][seed % 12]
    mdp = make()
    with without_warnings():
        agent = PiLearningAgent(seed=seed, gamma=gamma).learn(
            mdp, 5 * 10**7, epsilon=epsilon, delta=DELTA
        )
    return agent.certificate.certified, is_false(agent, mdp)


def nearly_uniform(seed, n_states, n_actions):
    """τ is within 1.4, and t_mix is 1: where Theorem 2's formula has the least slack."""
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.full(n_states, 300 if seed % 2 else 1e9), (n_states, n_actions))
    R = rng.random((n_states, n_actions))
    mdp = TabularMDP.from_arrays(P, (R - R.min()) / np.ptp(R), action_axis=1)
    found = diagnose(mdp)
    return mdp, PiLearningAgent(variant="paper", tau=found.tau, t_mix=found.t_mix, seed=seed)


def _shortfall(mdp, agent, samples=None, **guarantee):
    with without_warnings():
        agent.learn(mdp, samples, **guarantee)
    return solve(mdp).value - evaluate(mdp, agent.policy).value


def _theorem_2(seed):
    mdp, agent = nearly_uniform(seed, *[(2, 2), (4, 3), (8, 4), (2, 10), (1, 20)][seed % 5])
    return _shortfall(mdp, agent, epsilon=0.05) / 0.05


def _theorem_3(seed):
    mdp, agent = nearly_uniform(seed, *[(2, 2), (3, 2), (2, 3)][seed % 3])
    with contextlib.redirect_stderr(io.StringIO()):
        return is_false(agent.learn(mdp, epsilon=0.15, delta=DELTA), mdp)


def _lemma_3(seed):
    flip = 0.3 / 2 ** (seed % 5)
    mdp = TabularMDP.from_arrays([[1 - flip, flip], [flip, 1 - flip]], [0, 1])
    estimate = estimate_value(mdp, [0, 0], epsilon=0.02, t_mix=diagnose(mdp).t_mix, seed=seed)
    return abs(estimate.value - 0.5) > 0.02


def failure_rates():
    def rows():
        closed, false = in_parallel(_certify, range(CERTIFICATES)).sum(axis=0)
        note = f"{closed} closed; one model in 12 is multichain, and cannot"
        yield "Certificate", CERTIFICATES, int(false), DELTA, note
        shortfalls = in_parallel(_theorem_2, range(RUNS))
        yield (
            "Theorem 2",
            RUNS,
            int((shortfalls > 1).sum()),
            "1/3",
            f"worst shortfall {shortfalls.max():.2f} ε",
        )
        yield "Lemma 3", RUNS, int(in_parallel(_lemma_3, range(RUNS)).sum()), DELTA, ""
        yield "Theorem 3", RUNS, int(in_parallel(_theorem_3, range(RUNS)).sum()), DELTA, ""

    table("Failures", ("guarantee", "runs", "failures", "allowed rate", "note"), rows())


def _close(case):
    name, gamma, epsilon, seed = case
    mdp = models.toy_text(name)
    with without_warnings():
        agent = PiLearningAgent(seed=seed, gamma=gamma).learn(mdp, epsilon=epsilon, delta=DELTA)
    return agent.certificate.certified, is_false(agent, mdp), agent.num_timesteps


def gymnasiums_problems():
    def rows():
        for case in [("FrozenLake-v1", 0.99, 0.05), ("Taxi-v4", 0.99, 1), ("Taxi-v4", 1, 1)]:
            closed, false, samples = in_parallel(_close, [(*case, k) for k in range(SEEDS)]).T
            yield *case, SEEDS, closed.sum(), false.sum(), int(np.median(samples)), samples.max()

    header = "problem", "γ", "ε", "seeds", "closed", "false", "median samples", "most"
    table("Certificates at the default cap", header, rows())


def certificate_cost():
    mdp = problems.garnet(8, 3, 8, seed=97)
    found = diagnose(mdp)
    rate = (found.tau * found.t_mix / 0.01) ** 2 * 24
    agents = [
        PiLearningAgent(seed=seed).learn(mdp, epsilon=0.01, delta=DELTA)
        for seed in range(4 * SEEDS)
    ]
    samples = [agent.num_timesteps for agent in agents]
    row = found.tau, found.t_mix, rate, float(np.median(samples)), max(samples), rate / max(samples)
    header = "τ", "t_mix", "τ²t²SA/ε²", "median samples", f"most of {len(agents)} seeds", "ratio"
    table("The cost of certifying ε = 0.01", header, [row])


def convergence():
    def rows():
        for T in (10**5, 10**6, 10**7, 10**8)[: 2 if QUICK else None]:
            agent = PiLearningAgent(variant="paper", tau=found.tau, t_mix=found.t_mix, seed=0)
            ours = _shortfall(mdp, agent, T)
            peer = np.mean(
                [
                    _shortfall(mdp, NAMED["model-based-uniform"](seed=seed), T // 1000)
                    for seed in range(4 * SEEDS)
                ]
            )
            yield T, ours, ours * T**0.5, agent.duality_gap(mdp), peer

    mdp = problems.garnet(8, 3, 8, seed=97)
    found = diagnose(mdp)
    header = "T", "g* − g", "(g* − g)·√T", "duality gap", "the plug-in's g* − g at T/1,000"
    table("The paper variant's rate", header, rows())


BENCHMARKS = failure_rates, gymnasiums_problems, certificate_cost, convergence
