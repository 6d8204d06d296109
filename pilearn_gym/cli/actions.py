"""The commands `solve`, `evaluate`, `diagnose`, `compare` and `list`."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.cli.display import COSTS_AS_REWARDS, Units, print_table, show
from pilearn_gym.cli.options import (
    can_steer,
    check_outputs,
    is_file,
    make_env,
    open_problem,
    require_file,
)
from pilearn_gym.envs.registry import PROBLEMS
from pilearn_gym.exact import solvers
from pilearn_gym.exact.assumptions import diagnostics
from pilearn_gym.exact.total_reward import UnboundedError
from pilearn_gym.experiments import comparing
from pilearn_gym.experiments.plots import plot_policy
from pilearn_gym.experiments.results import to_json
from pilearn_gym.files.policies import read_policy_file, write_policy, write_schedule
from pilearn_gym.mdp.model import TabularMDP

_TOY_TEXT = "Taxi", "FrozenLake", "FrozenLake8x8", "CliffWalking", "Blackjack"


def solve(options: Namespace) -> int:
    """Show the optimal value and policy. Of a horizon's policy, the first step is printed."""
    check_outputs(options)
    env, has_costs = open_problem(options)
    mdp, units = TabularMDP.from_env(env), Units(has_costs)
    how = {name: getattr(options, name) for name in ("method", "horizon", "tolerance")}
    solution = solvers.solve(mdp, options.gamma, **how, n_jobs=options.jobs)
    policy, labels = _write_optimal(options, mdp, solution), (mdp.state_labels, mdp.action_labels)
    if options.plot:
        plot_policy(solution, env, options.plot)
    facts, rows, columns = _describe(options, mdp, solution, units)
    facts["tolerance"] = options.tolerance
    if options.horizon:
        rows["Horizon"] = f"{options.horizon:,} steps. --policy writes the actions of them all"
    if options.horizon and options.json:
        facts["policy_by_step"] = {
            str(state): [mdp.action_labels[action] for action in actions]
            for state, actions in zip(mdp.state_labels, solution.policy.T.tolist(), strict=True)
        }
    rows["Optimum"] = f"{units.value(solution.value):.10g}"
    if options.tolerance:
        rows["Optimum"] += f" (within a relative error of {options.tolerance:g})"
    show(options, facts, rows, policy, labels, columns)
    return 0


def evaluate(options: Namespace) -> int:
    """Show a given policy's value beside the optimum, and where it spends its time."""
    require_file(options.policy_file)
    env, has_costs = open_problem(options)
    mdp, units, horizon = TabularMDP.from_env(env), Units(has_costs), options.horizon
    policy = read_policy_file(options.policy_file, mdp, options.encoding)
    if policy.ndim == 3 and (horizon := horizon or len(policy)) != len(policy):
        raise ValueError(f"--horizon is {horizon}, but the policy has {len(policy)} steps.")
    result = solvers.evaluate(mdp, policy, options.gamma, horizon=horizon)
    facts, rows, columns = _describe(options, mdp, result, units)
    rows[units.words("value").title()] = f"{units.value(result.value):.10g}"
    try:
        best = facts["optimum"] = solvers.solve(mdp, result.gamma, horizon=horizon).value
    except UnboundedError:
        best = facts["optimum"] = np.inf
    rows["Optimum"] = f"{units.value(best):.10g}"
    columns["visits" if result.bias is None else "share of time"] = result.occupancy
    if options.json:
        facts["occupancy"] = _by_state(mdp, result.occupancy)
    first = policy[0] if policy.ndim == 3 else policy
    show(options, facts, rows, first, (mdp.state_labels, mdp.action_labels), columns)
    return 0


def _describe(
    options: Namespace, mdp: TabularMDP, result: solvers.Solution, units: Units
) -> tuple[dict[str, Any], dict[str, str], dict[str, NDArray[Any]]]:
    """Return what is said of any result: facts for JSON, rows of text, and columns by state."""
    facts: dict[str, Any] = {"problem": options.problem, "objective": result.objective}
    facts |= {"gamma": result.gamma, "horizon": result.horizon, **units.facts(result.value)}
    for name in ("state_values", "bias", "mu") if options.json else ():
        if (array := getattr(result, name)) is not None:
            facts[name] = _by_state(mdp, array)
    columns = {units.words("value"): result.state_values}
    if result.bias is not None:
        gains, bias = result.state_values, result.bias
        # One gain for all states is the value above. Rounding error would clutter the biases.
        columns = {} if np.allclose(gains, gains[0], rtol=1e-9, atol=0) else columns
        columns["bias"] = np.where(np.abs(bias) > 1e-12 * np.abs(bias).max(), bias, 0)
    rows = {"Problem": options.problem, "Objective": units.words(result.objective)}
    return facts, rows, {title: units.value(column) for title, column in columns.items()}


def _by_state(mdp: TabularMDP, array: NDArray[Any]) -> dict[str, Any]:
    return dict(zip(map(str, mdp.state_labels), array.tolist(), strict=True))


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
    table = open_problem(options) if is_file(options.problem) else None
    comparison = comparing.compare(
        table.env if table else partial(make_env, options),
        agents,
        total_timesteps=options.samples,
        seeds=options.seeds,
        gamma=options.gamma,
        settings=settings,
        uniform_starts=not options.env_starts,
        n_jobs=options.jobs,
    )
    comparison = replace(comparison, env=options.problem)
    if table and table.has_costs and not options.json:
        print(COSTS_AS_REWARDS)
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
        write_schedule(options.policy, steps, mdp.state_labels, mdp.action_labels)
    return first
