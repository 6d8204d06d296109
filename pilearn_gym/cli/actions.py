"""What each command does."""

import json
import math
import time
from argparse import Namespace
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compat import add_note
from pilearn_gym.agents.guarantees.rollout import estimate_value
from pilearn_gym.cli.display import print_table, show
from pilearn_gym.cli.options import (
    agent_name,
    check_outputs,
    is_file,
    make_agent,
    make_env,
    workers,
)
from pilearn_gym.envs.env_table import Env
from pilearn_gym.envs.registry import PROBLEMS
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.exact import solvers
from pilearn_gym.exact.assumptions import diagnostics
from pilearn_gym.experiments import comparing
from pilearn_gym.experiments.curve import LearningCurve
from pilearn_gym.experiments.plots import plot_agent
from pilearn_gym.experiments.source import table_of
from pilearn_gym.files.tables.writer import write_policy
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.objective import describe_objective
from pilearn_gym.mdp.transitions import Labels

INTERRUPTED = 130

_TOY_TEXT = "Taxi-v4", "FrozenLake-v1", "FrozenLake8x8-v1", "CliffWalking-v1", "Blackjack-v1"


def learn(options: Namespace) -> int:
    """Learn, then show the policy's value beside the optimum. Ctrl-C keeps what was learned."""
    check_outputs(options)
    env = make_env(options)
    mdp = table_of(env)
    agent = make_agent(options, mdp)
    curve = _GeometricCurve(mdp, every=int(mdp.mask.sum())) if mdp and options.plot else None
    began, stop = time.perf_counter(), None
    try:
        with workers(options):
            agent.learn(
                env, options.samples, epsilon=options.epsilon, delta=options.delta, callback=curve
            )
    except (KeyboardInterrupt, Exception) as error:
        if not (agent.num_timesteps and hasattr(agent, "policy")):
            raise
        stop = error
    seconds = time.perf_counter() - began

    labels, policy = _labels(env, mdp), agent.policy
    if options.save:
        agent.save(options.save)
    if options.policy:
        write_policy(options.policy, policy, *labels)
    if options.plot:
        plot_agent(agent, curve, options.plot)
    if isinstance(stop, Exception):
        if options.save:
            add_note(stop, f"The agent was saved to {options.save}.")
        raise stop

    facts: dict[str, Any] = {"problem": options.problem, "agent": agent_name(options)}
    facts |= {"gamma": agent.gamma, "access": agent.access}
    facts |= {"samples": agent.num_timesteps, "seconds": seconds, "interrupted": stop is not None}
    rows = {"Problem": options.problem, "Agent": repr(agent)}
    rows |= {"Objective": describe_objective(agent.gamma), "Access": str(agent.access)}
    rows["Samples"] = f"{agent.num_timesteps:,} in {seconds:.2f} s" + ", interrupted" * bool(stop)
    if mdp:
        value = solvers.evaluate(mdp, policy, agent.gamma).value
        scale = solvers.GapScale(mdp, agent.gamma)
        facts |= {"value": value, "optimum": scale.optimum, "gap": scale.gap(value)}
        rows |= {"Value": f"{value:.6g} (exact)", "Optimum": f"{scale.optimum:.6g}"}
        rows["Gap"] = f"{facts['gap']:.4f} (0 is optimal, 1 is acting at random)"
    else:
        estimate = estimate_value(env, policy, gamma=agent.gamma, seed=options.seed)
        facts |= {"value": estimate.value, "interval": [estimate.lower, estimate.upper]}
        rows["Value"] = (
            f"{estimate.value:.6g} ± {estimate.upper - estimate.value:.2g} (simulated, 95%)"
        )
    if proof := agent.certificate:
        facts["certificate"] = asdict(proof) | {"certified": proof.certified}
        rows["Certificate"] = (
            f"value ≥ {proof.lower:.6g}, optimum ≤ {proof.upper:.6g}, with confidence "
            f"{1 - proof.delta:g}: {'' if proof.certified else 'not '}within {proof.epsilon:g}"
        ) + " (by Theorem 3, if tau and t_mix are right)" * (facts["agent"] == "pi-paper")
    show(options, facts, rows, policy, labels)
    return INTERRUPTED if stop else 0


def solve(options: Namespace) -> int:
    """Show the optimal value and policy."""
    check_outputs(options)
    mdp = TabularMDP.from_env(make_env(options))
    solution = solvers.solve(mdp, options.gamma, method=options.method)
    policy, labels = _write_optimal(options, mdp, solution), (mdp.state_labels, mdp.action_labels)
    facts: dict[str, Any] = {
        "problem": options.problem,
        "gamma": solution.gamma,
        "value": solution.value,
    }
    if options.json:
        for name in ("state_values", "bias", "mu"):
            if (array := getattr(solution, name)) is not None:
                facts[name] = dict(zip(map(str, labels[0]), array.tolist(), strict=True))
    rows = {"Problem": options.problem, "Objective": describe_objective(solution.gamma)}
    rows["Optimum"] = f"{solution.value:.10g}"
    show(options, facts, rows, policy, labels, solution.state_values)
    return 0


def diagnose(options: Namespace) -> int:
    """Show whether the paper's assumptions hold."""
    check_outputs(options)
    mdp = TabularMDP.from_env(make_env(options))
    diagnosis = diagnostics.diagnose(mdp)
    epsilon = diagnosis.usual_epsilon if options.epsilon is None else options.epsilon
    facts = vars(diagnosis) | {"epsilon": epsilon, "theorem_2_samples": diagnosis.samples(epsilon)}
    for name, bounds in facts.items():
        if isinstance(bounds, diagnostics.Bounds):  # JSON has no infinity
            ends = {end: x if x < math.inf else None for end, x in bounds._asdict().items()}
            facts[name] = ends | {"kind": bounds.kind}
    if options.policy:
        _write_optimal(options, mdp, solvers.solve(mdp))
    print(json.dumps(facts, indent=2) if options.json else diagnosis.report(epsilon))
    return 0


def compare(options: Namespace) -> int:
    """Run a comparison, and show what finished."""
    check_outputs(options)
    settings: dict[str, dict[str, Any]] = {}
    for name, value in options.agent_set or ():
        agent, dot, setting = name.partition(".")
        if not dot:
            raise ValueError(
                f"--agent-set takes AGENT.NAME=VALUE, such as ppo.gamma=0.95; got {name}."
            )
        settings.setdefault(agent, {})[setting] = value
    comparison = comparing.compare(
        make_env(options) if is_file(options.problem) else partial(make_env, options),
        [name for names in options.agents for name in names.split(",") if name],
        total_timesteps=options.samples,
        seeds=options.seeds,
        gamma=options.gamma,
        settings=settings,
        uniform_starts=not options.env_starts,
        n_jobs=options.jobs,
    )
    comparison = replace(comparison, env=options.problem)
    print(json.dumps(comparison.to_dict(), indent=2) if options.json else comparison)
    if options.out:
        comparison.write(options.out)
    if options.plot and comparison.runs:
        comparison.plot(options.plot)
    return 1 if comparison.failures else 0


def list_envs(options: Namespace) -> int:
    """Show the built-in problems."""
    summaries = {
        f"pilearn/{name}-v0": (problem.__doc__ or "").splitlines()[0]
        for name, problem in PROBLEMS.items()
    }
    if options.json:
        print(json.dumps(summaries, indent=2))
        return 0
    print_table(list(summaries.items()))
    print(f"\nAny env with finite spaces works too, such as {', '.join(_TOY_TEXT)}.")
    return 0


class _GeometricCurve(LearningCurve):
    def __call__(self, agent: Any) -> None:
        super().__call__(agent)
        self.every = math.ceil(1.3 * agent.num_timesteps)


def _labels(env: Env, mdp: TabularMDP | None) -> tuple[Labels, Labels]:
    if mdp:
        return mdp.state_labels, mdp.action_labels
    codecs = Codec.of(env.observation_space, "observation"), Codec.of(env.action_space, "action")
    return codecs[0].labels(), codecs[1].labels()


def _write_optimal(options: Namespace, mdp: TabularMDP, solution: solvers.Solution) -> NDArray[Any]:
    policy = solution.policy[:, None] == np.arange(mdp.n_actions)
    if options.policy:
        write_policy(options.policy, policy, mdp.state_labels, mdp.action_labels)
    return policy
