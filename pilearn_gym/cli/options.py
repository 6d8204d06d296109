"""From a command's options to its env, agent and output files."""

import inspect
import os
import sys
import warnings
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from pilearn_gym.agents import NAMED
from pilearn_gym.agents.agent import Agent
from pilearn_gym.envs.description import Env
from pilearn_gym.envs.registry import PROBLEMS
from pilearn_gym.envs.tabular import TabularEnv
from pilearn_gym.envs.wrappers import ContinuingWrapper
from pilearn_gym.exact.assumptions import diagnostics
from pilearn_gym.experiments.extras import require_extra
from pilearn_gym.experiments.plots import PLOT_SUFFIXES
from pilearn_gym.experiments.results import RESULT_SUFFIXES
from pilearn_gym.experiments.task import paper_constants
from pilearn_gym.files.models import read_model
from pilearn_gym.mdp.model import TabularMDP

_MODEL_SUFFIXES = ".csv", ".npz", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"


def is_file(problem: str) -> bool:
    """Whether the problem is meant as a file, not an env id."""
    return problem not in gym.registry and (
        os.path.exists(problem) or Path(problem).suffix.lower() in _MODEL_SUFFIXES
    )


class OpenedProblem(NamedTuple):
    """What the options name, and whether its values are to be shown as costs."""

    env: Env
    has_costs: bool


def open_problem(options: Namespace) -> OpenedProblem:
    """Read the file or make the env that the options name."""
    problem, arguments, has_costs = options.problem, dict(options.set or ()), False
    if is_file(problem):
        if arguments:
            raise ValueError("--set is for envs. A file has no arguments.")
        require_file(problem)
        mdp, has_costs = read_model(problem, options.encoding, options.sheet, options.normalise)
        env: Env = TabularEnv(mdp)
    elif options.sheet or options.normalise:
        raise ValueError(f"--sheet and --normalise are for files, and {problem} is none.")
    else:
        env = _make(problem, arguments)
    return OpenedProblem(ContinuingWrapper(env) if options.continuing else env, has_costs)


def make_env(options: Namespace) -> Env:
    """Make the env that the options name."""
    return open_problem(options).env


def require_file(path: str) -> None:
    """Refuse a path with no file."""
    if not os.path.isfile(path):
        raise ValueError(f"There is no file {path}.")


def _make(name: str, arguments: dict[str, Any]) -> Env:
    if (short := name.removesuffix("-v0")) in PROBLEMS:
        name = f"pilearn/{short}-v0"
    if ":" in name and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for the module that registers it
    try:
        return gym.make(name, **arguments)
    except gym.error.Error as error:
        raise ValueError(f"No file or env {name!r}: {error} See pilearn list.") from None
    except KeyError as error:
        raise ValueError(f"{name} does not know {error}. Check --set.") from None
    except TypeError as error:
        cause = str(error).partition(" was raised from")[0]
        raise ValueError(f"{name} does not take these arguments: {cause}") from None


def agent_name(options: Namespace) -> str:
    """Return the name that --agent and --variant agree on."""
    by_variant = "pi" if options.variant in (None, "practical") else f"pi-{options.variant}"
    if options.variant and options.agent not in (None, "pi", by_variant):
        raise ValueError(f"--variant {options.variant} does not go with --agent {options.agent}.")
    return by_variant if options.agent in (None, "pi") else str(options.agent)


def make_agent(options: Namespace, mdp: TabularMDP | None) -> Agent:
    """Make the agent, and work out the paper's constants if it needs them."""
    name = agent_name(options)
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
        settings |= constants | {"alpha": options.alpha, "beta": options.beta}
    elif options.tau or options.t_mix:
        raise ValueError("--tau and --t-mix are for --variant paper. The others need neither.")
    elif (options.alpha, options.beta) != (None, None):
        raise ValueError("--alpha and --beta are step sizes of --variant paper only.")
    if not options.steer and can_steer(name):
        settings["steer"] = False
    return NAMED[name](**settings)


def can_steer(name: str) -> bool:
    """Whether the agent of this name has the setting `steer`."""
    make = NAMED.get(name.lower().replace("_", "-").replace("pi-trajectory", "pi"))
    return make is not None and "steer" in inspect.signature(make).parameters


def _check_constants(mdp: TabularMDP, tau: float, t_mix: float) -> None:
    found = diagnostics.diagnose(mdp)
    if tau < 0.99 * found.tau_bounds.lower or t_mix < found.t_mix_bounds.lower:
        warnings.warn(
            f"This model's tau is {found.tau_bounds} and its t_mix is {found.t_mix_bounds}. The "
            "values given are lower, so the theorems' guarantee does not hold.",
            stacklevel=2,
        )


def workers(options: Namespace) -> Any:
    """Return the context in which Theorem 3's trials run: on every core, unless --jobs says."""
    if options.delta is None or agent_name(options) != "pi-paper":
        return nullcontext()
    import joblib  # slow to import

    return joblib.parallel_config(n_jobs=-1 if options.jobs is None else options.jobs)


def check_outputs(options: Namespace) -> None:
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
