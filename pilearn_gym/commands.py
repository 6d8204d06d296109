"""What each `pilearn` command does and prints."""

import json
import math
import os
import sys
import time
import warnings
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.agent import Agent
from pilearn_gym.agents.rollout import estimate_value
from pilearn_gym.envs.codec import Codec
from pilearn_gym.envs.registry import PROBLEMS
from pilearn_gym.envs.tabular import TabularEnv
from pilearn_gym.envs.wrappers import ContinuingWrapper
from pilearn_gym.experiments import comparing
from pilearn_gym.experiments.curve import LearningCurve
from pilearn_gym.experiments.entrants import OUR_AGENTS
from pilearn_gym.experiments.extras import require_extra
from pilearn_gym.experiments.plots import PLOT_SUFFIXES, plot_agent
from pilearn_gym.experiments.results import RESULT_SUFFIXES
from pilearn_gym.experiments.task import paper_constants, table_of
from pilearn_gym.mdp import diagnostics, solvers
from pilearn_gym.mdp.csv_writer import write_policy
from pilearn_gym.mdp.env_table import Env
from pilearn_gym.mdp.model import TabularMDP
from pilearn_gym.mdp.objective import describe_objective
from pilearn_gym.mdp.transitions import Label, Labels

INTERRUPTED = 130

_MOST_STATES_SHOWN = 25
_TOY_TEXT = "Taxi-v4", "FrozenLake-v1", "FrozenLake8x8-v1", "CliffWalking-v1", "Blackjack-v1"


def learn(options: Namespace) -> int:
    """Learn, then show the policy's value beside the optimum. Ctrl-C keeps what was learned."""
    _check_outputs(options)
    env = _make_env(options)
    mdp = table_of(env)
    agent = _make_agent(options, mdp)
    curve = _GeometricCurve(mdp, every=int(mdp.mask.sum())) if mdp and options.plot else None
    began, stop = time.perf_counter(), None
    try:
        with _workers(options):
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
            stop.add_note(f"The agent was saved to {options.save}.")
        raise stop

    facts: dict[str, Any] = {"problem": options.problem, "agent": _agent_name(options)}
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
    _show(options, facts, rows, policy, labels)
    return INTERRUPTED if stop else 0


def solve(options: Namespace) -> int:
    """Show the optimal value and policy."""
    _check_outputs(options)
    mdp = TabularMDP.from_env(_make_env(options))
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
    _show(options, facts, rows, policy, labels, solution.state_values)
    return 0


def diagnose(options: Namespace) -> int:
    """Show whether the paper's assumptions hold."""
    _check_outputs(options)
    mdp = TabularMDP.from_env(_make_env(options))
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
    _check_outputs(options)
    settings: dict[str, dict[str, Any]] = {}
    for name, value in options.agent_set or ():
        agent, dot, setting = name.partition(".")
        if not dot:
            raise ValueError(
                f"--agent-set takes AGENT.NAME=VALUE, such as ppo.gamma=0.95; got {name}."
            )
        settings.setdefault(agent, {})[setting] = value
    comparison = comparing.compare(
        _make_env(options) if _is_file(options.problem) else partial(_make_env, options),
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
    _print_table(list(summaries.items()))
    print(f"\nAny env with finite spaces works too, such as {', '.join(_TOY_TEXT)}.")
    return 0


class _GeometricCurve(LearningCurve):
    def __call__(self, agent: Any) -> None:
        super().__call__(agent)
        self.every = math.ceil(1.3 * agent.num_timesteps)


def _is_file(problem: str) -> bool:
    return problem not in gym.registry and (
        os.path.exists(problem) or Path(problem).suffix.lower() in (".csv", ".npz", ".tsv", ".txt")
    )


def _make_env(options: Namespace) -> Env:
    problem, arguments = options.problem, dict(options.set or ())
    if _is_file(problem):
        if arguments:
            raise ValueError("--set is for envs. A file has no arguments.")
        if not os.path.isfile(problem):
            raise ValueError(f"There is no file {problem}.")
        env: Env = TabularEnv(TabularMDP.read(problem, encoding=options.encoding))
    else:
        if (short := problem.removesuffix("-v0")) in PROBLEMS:
            problem = f"pilearn/{short}-v0"
        try:
            env = gym.make(problem, **arguments)
        except gym.error.Error as error:
            raise ValueError(f"No file or env {problem!r}: {error} See pilearn list.") from None
        except KeyError as error:
            raise ValueError(f"{problem} does not know {error}. Check --set.") from None
        except TypeError as error:
            cause = str(error).partition(" was raised from")[0]
            raise ValueError(f"{problem} does not take these arguments: {cause}") from None
    return ContinuingWrapper(env) if options.continuing else env


def _agent_name(options: Namespace) -> str:
    by_variant = "pi-paper" if options.variant == "paper" else "pi"
    if options.variant and options.agent not in (None, "pi", by_variant):
        raise ValueError(f"--variant {options.variant} does not go with --agent {options.agent}.")
    return by_variant if options.agent in (None, "pi") else str(options.agent)


def _make_agent(options: Namespace, mdp: TabularMDP | None) -> Agent:
    name = _agent_name(options)
    settings = {"gamma": options.gamma, "reward_range": options.reward_range, "seed": options.seed}
    if name == "pi-paper":
        constants, note = paper_constants(mdp, options.gamma, options.tau, options.t_mix)
        if note and "stand-in" in note and options.epsilon is not None:
            raise ValueError(
                f"--epsilon needs true values of --tau and --t-mix, or --gamma. {note}"
            )
        if mdp and options.epsilon and options.gamma is None and not mdp.terminates:
            _check_constants(mdp, constants["tau"], constants["t_mix"])
        if note:
            print(note, file=sys.stderr)
        settings |= constants
    elif options.tau or options.t_mix:
        raise ValueError("--tau and --t-mix are for --variant paper. The others need neither.")
    return OUR_AGENTS[name](**settings)


def _check_constants(mdp: TabularMDP, tau: float, t_mix: float) -> None:
    found = diagnostics.diagnose(mdp)
    if tau < 0.99 * found.tau_bounds.lower or t_mix < found.t_mix_bounds.lower:
        warnings.warn(
            f"This model's tau is {found.tau_bounds} and its t_mix is {found.t_mix_bounds}. The "
            "values given are lower, so the theorems' guarantee does not hold.",
            stacklevel=2,
        )


def _workers(options: Namespace) -> Any:
    if options.delta is None:
        return nullcontext()
    import joblib  # slow to import

    return joblib.parallel_config(n_jobs=options.jobs)


def _check_outputs(options: Namespace) -> None:
    """Refuse a path that cannot be written before the work, not after it."""
    suffixes = {
        "save": None,
        "policy": (".csv", ".txt", ""),
        "plot": PLOT_SUFFIXES,
        "out": RESULT_SUFFIXES,
    }
    taken = {Path(options.problem).resolve()}
    for name, allowed in suffixes.items():
        if (given := getattr(options, name, None)) is None:
            continue
        path = Path(given).resolve()
        folder = next(parent for parent in path.parents if parent.exists())
        if allowed and path.suffix.lower() not in allowed:
            raise ValueError(
                f"--{name} {given}: the name must end in {' or '.join(filter(None, allowed))}."
            )
        if path in taken:
            raise ValueError(f"--{name} {given} would overwrite the model or another output.")
        if path.is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"--{name} {given} cannot be written.")
        if name == "plot":
            require_extra("plot", "--plot")
        taken.add(path)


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


def _show(
    options: Namespace,
    facts: dict[str, Any],
    rows: dict[str, str],
    policy: NDArray[Any],
    labels: tuple[Labels, Labels],
    values: NDArray[Any] | None = None,
) -> None:
    """Print JSON, or the rows and, for a small problem, its policy."""
    states, actions = labels
    is_random = bool(np.count_nonzero(policy) > len(policy))

    def taken(row: NDArray[Any]) -> list[tuple[Label, float]]:
        return [(actions[a], float(row[a])) for a in np.flatnonzero(row).tolist()]

    if options.json:
        choices: Any = (actions[a] for a in policy.argmax(axis=1))
        if is_random:
            choices = ({str(action): chance for action, chance in taken(row)} for row in policy)
        print(
            json.dumps(
                facts | {"policy": dict(zip(map(str, states), choices, strict=True))}, indent=2
            )
        )
        return
    _print_table(list(rows.items()))
    if len(states) > _MOST_STATES_SHOWN:
        return
    table = [("state", "action", "value" if values is not None else "")]
    for i, row in enumerate(policy):
        chosen = (f"{action}" + f" ({chance:.0%})" * is_random for action, chance in taken(row))
        table.append(
            (str(states[i]), ", ".join(chosen), "" if values is None else f"{values[i]:.6g}")
        )
    print()
    _print_table(table)


def _print_table(rows: list[Any]) -> None:
    rows = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
