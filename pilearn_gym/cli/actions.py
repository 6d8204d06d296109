"""The commands `solve`, `diagnose`, `compare` and `list`."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.cli.display import print_table, show
from pilearn_gym.cli.options import can_steer, check_outputs, is_file, make_env
from pilearn_gym.envs.registry import PROBLEMS
from pilearn_gym.exact import solvers
from pilearn_gym.exact.assumptions import diagnostics
from pilearn_gym.experiments import comparing
from pilearn_gym.experiments.plots import plot_policy
from pilearn_gym.experiments.results import to_json
from pilearn_gym.files.tables.labels import as_cell
from pilearn_gym.files.tables.writer import write_policy, write_rows
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.objective import describe_objective

_TOY_TEXT = "Taxi", "FrozenLake", "FrozenLake8x8", "CliffWalking", "Blackjack"


def solve(options: Namespace) -> int:
    """Show the optimal value and policy. Of a horizon's policy, the first step is printed."""
    check_outputs(options)
    mdp = TabularMDP.from_env(env := make_env(options))
    how = {name: getattr(options, name) for name in ("method", "horizon", "tolerance")}
    solution = solvers.solve(mdp, options.gamma, **how, n_jobs=options.jobs)
    policy, labels = _write_optimal(options, mdp, solution), (mdp.state_labels, mdp.action_labels)
    if options.plot:
        plot_policy(solution, env, options.plot)
    facts: dict[str, Any] = {"problem": options.problem, "gamma": solution.gamma}
    facts |= {"horizon": options.horizon, "tolerance": options.tolerance, "value": solution.value}
    if options.json:
        names = [str(label) for label in mdp.state_labels]
        for name in ("state_values", "bias", "mu"):
            if (array := getattr(solution, name)) is not None:
                facts[name] = dict(zip(names, array.tolist(), strict=True))
        if options.horizon:
            facts["policy_by_step"] = {
                name: [mdp.action_labels[action] for action in actions]
                for name, actions in zip(names, solution.policy.T.tolist(), strict=True)
            }
    rows = {"Problem": options.problem, "Objective": describe_objective(solution.gamma)}
    if options.horizon:
        rows["Horizon"] = f"{options.horizon:,} steps. --policy writes the actions of them all"
    rows["Optimum"] = f"{solution.value:.10g}"
    if options.tolerance:
        rows["Optimum"] += f" (within a relative error of {options.tolerance:g})"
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
        if isinstance(bounds, diagnostics.Bounds):
            facts[name] = bounds._asdict() | {"kind": bounds.kind}
    if options.policy:
        _write_optimal(options, mdp, solvers.solve(mdp))
    print(to_json(facts) if options.json else diagnosis.report(epsilon))
    return 0


def compare(options: Namespace) -> int:
    """Run a comparison, and show what finished."""
    check_outputs(options)
    agents = [name for names in options.agents for name in names.split(",") if name]
    settings: dict[str, dict[str, Any]] = {
        name: {"steer": False} for name in agents if not options.steer and can_steer(name)
    }
    for name, value in options.agent_set or ():
        agent, dot, setting = name.partition(".")
        if not dot:
            raise ValueError(
                f"--agent-set takes AGENT.NAME=VALUE, such as ppo.gamma=0.95; got {name}."
            )
        settings.setdefault(agent, {})[setting] = value
    comparison = comparing.compare(
        make_env(options) if is_file(options.problem) else partial(make_env, options),
        agents,
        total_timesteps=options.samples,
        seeds=options.seeds,
        gamma=options.gamma,
        settings=settings,
        uniform_starts=not options.env_starts,
        n_jobs=options.jobs,
    )
    comparison = replace(comparison, env=options.problem)
    print(to_json(comparison.to_dict()) if options.json else comparison)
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
        print(to_json(summaries))
        return 0
    print_table(list(summaries.items()))
    newest = {spec.name: name for name, spec in gym.registry.items() if not spec.namespace}
    others = ", ".join(newest[name] for name in _TOY_TEXT)
    print(f"\nAny env with finitely many states and actions works too, such as {others}.")
    return 0


def _write_optimal(options: Namespace, mdp: TabularMDP, solution: solvers.Solution) -> NDArray[Any]:
    """Write the policy if that was asked for, and return its first step as (S, A) flags."""
    steps = np.atleast_2d(solution.policy)
    first = steps[0][:, None] == np.arange(mdp.n_actions)
    if options.policy and solution.policy.ndim == 1:
        write_policy(options.policy, first, mdp.state_labels, mdp.action_labels)
    elif options.policy:
        states = [as_cell(label) for label in mdp.state_labels]
        actions = [as_cell(label) for label in mdp.action_labels]
        rows = (
            (step, state, actions[action])
            for step, chosen in enumerate(steps)
            for state, action in zip(states, chosen.tolist(), strict=True)
        )
        header = [("step", "state", "action")]
        write_rows(options.policy, chain(header, rows), str([states, actions]).isascii())
    return first
