"""The `pilearn/…` ids."""

from typing import Any

import gymnasium as gym

from pilearn_gym.envs.finite import FiniteEnv
from pilearn_gym.envs.problems import PROBLEMS
from pilearn_gym.envs.tabular import TabularEnv

TIME_LIMIT = 1000


def make_problem(problem: str, render_mode: str | None = None, **parameters: Any) -> FiniteEnv:
    """Build a built-in problem's env. `gym.make` calls this."""
    make = PROBLEMS[problem]
    if isinstance(make, type):
        return make(**parameters, render_mode=render_mode)
    return TabularEnv(make(**parameters), render_mode)


# With this, `gym.make` adds the wrappers that give "human", "ansi_list" and "rgb_array_list".
make_problem.metadata = FiniteEnv.metadata  # type: ignore[attr-defined]


def register_problems() -> None:
    """Register every problem, with a time limit that only truncates."""
    for name in PROBLEMS:
        gym.register(
            f"pilearn/{name}-v0",
            entry_point=f"{__name__}:make_problem",
            max_episode_steps=TIME_LIMIT,
            kwargs={"problem": name},
        )
