"""The `pilearn` command: its arguments, and how it reports mistakes."""

import argparse
import ast
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from pilearn_gym import __version__
from pilearn_gym.agents import NAMED
from pilearn_gym.agents.pi_learning import VARIANTS
from pilearn_gym.cli import actions, learning
from pilearn_gym.experiments.entrants import NAMES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pilearn: error: {message}. See {self.prog} --help.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # π or a label may not fit the console
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return int(options.run(options))
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return learning.INTERRUPTED
        except BrokenPipeError:  # as when piped into `head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError, ImportError, ArithmeticError) as error:
            _say("error", error)
        except Exception as error:  # the user's env can raise anything
            _say(f"error: {type(error).__name__}", error)
    return 1


def _say(kind: str, message: object) -> None:
    text = " ".join([str(message), *getattr(message, "__notes__", ())])
    plain = re.sub(r"\x1b\[\d+m|WARN: ", "", text).replace("normalise=True", "--normalise")
    plain = re.sub(r"(?<=[ ])(gamma|sheet)=(?=\S)", r"--\1 ", plain)
    print(f"pilearn: {kind}: {' '.join(plain.split())}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pilearn", description="Learn, solve and compare on tabular MDPs.")
    parser.add_argument("--version", action="version", version=f"pilearn-gym {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str, takes_problem: bool = True) -> Any:
        subparser = subparsers.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        subparser.set_defaults(run=run)
        add = subparser.add_argument
        add("--json", action="store_true", help="print JSON")
        if takes_problem:
            add(
                "problem",
                metavar="ENV_OR_FILE",
                help="an env id, or a .csv, .xlsx, .ods or .npz model",
            )
            add("--set", **_SETTING, help="an argument for the env, such as is_rainy=True")
            add("--continuing", action="store_true", help="restart on termination: reward per step")
            add("--encoding", help="a CSV file's code page, such as cp1251")
            add("--sheet", help="the sheet of a workbook that holds several models")
            add("--normalise", action="store_true", help="scale a file's probabilities to sum to 1")
        if name in ("learn", "solve", "evaluate", "compare"):
            add(
                "--gamma",
                type=float,
                help="discount, or 1 for none (default: average reward; 0.99 if it ends)",
            )
        if name in ("learn", "solve", "diagnose"):
            add("--policy", metavar="FILE.csv", help="write the learned or optimal policy")
        if name in ("learn", "compare"):
            add("--no-steer", dest="steer", action="store_false", help="draw samples independently")
        return add

    add = command("learn", learning.learn, "Learn a policy from samples.")
    add("--samples", type=_count, help="the samples to draw; with --epsilon, the most to draw")
    add("--seed", type=int, help="fixes the result")
    add("--variant", choices=VARIANTS, help="of pi learning (default: practical)")
    add("--agent", choices=NAMED, metavar="NAME", help=f"one of {', '.join(NAMED)}")
    add("--epsilon", type=float, help="stop once proven within this much of optimal")
    add("--delta", type=float, help="the probability that the proof may be wrong")
    add("--reward-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="if there is no table")
    add("--tau", type=float, help="for the paper variant (default: worked out)")
    add("--t-mix", type=float, help="for the paper variant (default: worked out)")
    add("--alpha", type=float, help="the paper variant's primal step size; voids its theorems")
    add("--beta", type=float, help="the paper variant's dual step size; voids its theorems")
    add("--jobs", type=_jobs, help="workers; -1 for all cores (default: 1; all for Theorem 3)")
    add("--exact", action="store_true", help="build a simulator's table, to score the policy")
    add("--save", metavar="FILE.zip", help="save the agent")
    add("--plot", metavar="FILE.png", help="plot the learning curve, the policy and its values")

    add = command("solve", actions.solve, "Find the optimal policy of a table exactly.")
    add("--method", choices=("policy-iteration", "lp"), default="policy-iteration")
    add("--horizon", type=_count, metavar="N", help="the best N steps; undiscounted unless --gamma")
    add("--tolerance", type=float, help="stop once the value is proven within this relative error")
    add("--jobs", type=_jobs, help="threads; -1 for all cores (default: 1)")
    add("--plot", metavar="FILE.png", help="plot the policy and its values")

    add = command("evaluate", actions.evaluate, "Find a given policy's value exactly.")
    add(
        "--policy",
        dest="policy_file",
        required=True,
        metavar="FILE.csv",
        help="a table with the columns state and action",
    )
    add("--horizon", type=_count, metavar="N", help="N steps; undiscounted unless --gamma")

    add = command("diagnose", actions.diagnose, "Check the paper's assumptions on a table.")
    add("--epsilon", type=float, help="for Theorem 2's count (default: 1%% of the reward range)")

    add = command("compare", actions.compare, "Compare agents on equal samples.")
    add("--agents", nargs="+", metavar="NAME", default=_RIVALS, help=f"any of {', '.join(NAMES)}")
    add("--samples", type=_count, default=20_000, help="for each run (default: %(default)s)")
    add("--seeds", type=_count, default=3, help="runs of each agent (default: %(default)s)")
    add("--agent-set", **_SETTING, help="an agent's setting, such as ppo.gamma=0.95")
    add(
        "--env-starts", action="store_true", help="start trajectories as the env does, not anywhere"
    )
    add("--jobs", type=_jobs, default=-1, help="workers (default: all cores)")
    add("--out", metavar="FILE", help="write the runs as .csv or .json")
    add("--plot", metavar="FILE.png", help="plot the gap against samples and seconds")

    command("list", actions.list_envs, "List the envs.", takes_problem=False)
    return parser


def _count(text: str) -> int:
    """Read 200000, 200_000 or 2e5."""
    try:
        if (number := float(text)) >= 1 and number.is_integer():
            return int(number)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")


def _jobs(text: str) -> int:
    if not re.fullmatch(r"-?0*[1-9]\d*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a count of workers, or -1 for all cores")
    return int(text)


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    try:
        return name, ast.literal_eval({"true": "True", "false": "False"}.get(value.lower(), value))
    except (ValueError, SyntaxError):
        return name, value


_SETTING: dict[str, Any] = {"type": _setting, "action": "append", "metavar": "NAME=VALUE"}
_RIVALS = ["pi", "pi-trajectory", "ppo", "dqn", "a2c"]
