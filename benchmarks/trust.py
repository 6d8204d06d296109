"""Whether the report flags the poor policies, leaves the good ones alone, and knows their value."""

import itertools
from typing import NamedTuple

import joblib
import numpy as np

from benchmarks import unseen
from benchmarks.report import QUICK, table
from benchmarks.trajectories import OnlyEpisodes
from pilearn_gym import PiLearningAgent, TabularEnv, evaluate, solve
from pilearn_gym._warnings import without_warnings
from pilearn_gym.exact.solvers import GapScale
from tests import unbounded

BUDGETS = {  # samples a pair, or along trajectories in all. None is the default
    "steered": (5, 30, 300, None),
    "independent": (5, 30, 300, None),
    "trajectories": (3000, 30_000, None),
}
LARGE_BUDGETS = {"steered": (30, 100, None), "independent": (30, 100, None)}
EPISODE = 2000  # steps, so that a walk gets out of an absorbing state


class Run(NamedTuple):
    problem: str
    access: str
    budget: int | None
    seed: int
    gap: float
    told: float  # the report's gap
    reasons: tuple[str, ...]
    covered: bool  # by the report's value ± 2 errors


def _learn(case, access, budget, seed):
    """Return the report, and the policy on the states of the case's table."""
    mdp, agent = case.mdp, PiLearningAgent(gamma=case.gamma, steer=access == "steered", seed=seed)
    if access != "trajectories":
        env = case.simulator() if case.simulator else mdp
        agent.learn(env, budget and budget * int(mdp.mask.sum()), progress_bar=False)
        return agent.report, agent.policy
    if case.unbounded:
        make, observations = case.unbounded
        actions = agent.learn(make(), budget, progress_bar=False).predict(observations)[0]
    else:
        agent.learn(OnlyEpisodes(TabularEnv(mdp), EPISODE), budget, progress_bar=False)
        actions = agent.predict(np.arange(mdp.n_states), action_masks=mdp.mask)[0]
    return agent.report, np.eye(mdp.n_actions)[actions]


def _runs(name):
    case = (unseen.SMALL | unseen.LARGE)[name]()
    scale, runs, is_large = GapScale(case.mdp, case.gamma), [], name in unseen.LARGE
    for access, budgets in (LARGE_BUDGETS if is_large else BUDGETS).items():
        for budget in budgets:
            is_slow = is_large or (budget is None and access != "trajectories" and case.simulator)
            for seed in range(1 if is_slow or QUICK else 4):
                with without_warnings():
                    report, policy = _learn(case, access, budget, seed)
                    value = evaluate(case.mdp, policy, scale.gamma).value
                covered = abs(report.value - value) <= 2 * report.error + 1e-6 * abs(scale.optimum)
                verdict = scale.gap(value), report.gap, report.reasons, covered
                runs.append(Run(name, access, budget, seed, *verdict))
    return runs


def all_runs():
    names = [*unseen.SMALL, *(() if QUICK else unseen.LARGE)]
    found = joblib.Parallel(n_jobs=-1, batch_size=1)(joblib.delayed(_runs)(name) for name in names)
    return list(itertools.chain(*found))


def _share(flags):
    return f"{sum(flags)} of {len(flags)}" + (f" ({np.mean(flags):.1%})" if flags else "")


def the_report(runs=None):
    runs = runs or all_runs()

    def row(name, some):
        settled = [run for run in some if not run.reasons]
        good = [run for run in some if run.gap < 0.01]
        return (
            name,
            len(some),
            sum(run.gap > 0.1 for run in settled),
            _share([run.gap < 0.03 for run in settled]),
            _share([bool(run.reasons) for run in good]),
            _share([bool(run.reasons) for run in good if run.budget is None]),
            _share([run.covered for run in settled]),
        )

    rows = [row(access, [run for run in runs if run.access == access]) for access in BUDGETS]
    header = "access", "runs", "settled, gap over 0.1", "settled, gap under 0.03"
    header += "good, flagged", "good, flagged at the default budget", "settled, value covered"
    table("The report, on held-out problems", header, [*rows, row("**all**", runs)])

    def flagged(access, budget):
        some = [run for run in runs if (run.access, run.budget) == (access, budget)]
        good, poor = [r for r in some if r.gap < 0.01], [r for r in some if r.gap > 0.03]
        shares = (_share([bool(run.reasons) for run in each]) for each in (good, poor))
        return access, budget or "default", *shares

    rows = (flagged(access, budget) for access in BUDGETS for budget in BUDGETS[access])
    table("Flagged, by budget", ("access", "budget", "gap under 0.01", "gap over 0.03"), rows)
    wrong = (run[:5] for run in runs if not run.reasons and run.gap > 0.03)
    table("Settled with a gap over 0.03", ("problem", "access", "budget", "seed", "gap"), wrong)


def _uncapped(name, seed):
    make, mdp, observations = unbounded.PROBLEMS[name]
    with without_warnings():
        agent = PiLearningAgent(seed=seed).learn(make(), progress_bar=False)
        cost = evaluate(mdp, agent.predict(observations)[0]).value / solve(mdp).value
    return 100 * (cost - 1), agent.report.settled, agent.num_timesteps, agent.report.states_met


def no_cap():
    def rows():
        for name in unbounded.PROBLEMS:
            jobs = (joblib.delayed(_uncapped)(name, seed) for seed in range(2 if QUICK else 12))
            excess, settled, steps, states = zip(*joblib.Parallel(n_jobs=-1)(jobs), strict=True)
            yield name, round(max(*excess, 0.0), 4), _share(settled), max(steps), max(states)

    header = "problem", "worst cost, % above the optimum", "settled", "most steps", "most states"
    table("Envs with no cap, at the default budget", header, rows())


BENCHMARKS = the_report, no_cap
