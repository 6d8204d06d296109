"""The `pilearn/…` ids."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from pilearn_gym.envs import problems
from pilearn_gym.envs.finite import FiniteEnv
from pilearn_gym.envs.four_queues import FourQueues
from pilearn_gym.envs.tabular import TabularEnv

TIME_LIMIT = 1000

PROBLEMS: dict[str, Callable[..., Any]] = {
    "RiverSwim": problems.river_swim,
    "JumpRiverSwim": problems.jump_river_swim,
    "AccessControl": problems.access_control,
    "ServiceRate": problems.service_rate,
    "Maintenance": problems.maintenance,
    "Forest": problems.forest,
    "Garnet": problems.garnet,
    "FourQueues": FourQueues,
}


def make_problem(problem: str, render_mode: str | None = None, **parameters: Any) -> FiniteEnv:
    """Build a built-in problem's env. `gym.make` calls this."""
    if PROBLEMS[problem] is FourQueues:
        return FourQueues(**parameters, render_mode=render_mode)
    return TabularEnv(PROBLEMS[problem](**parameters), render_mode)


def register_problems() -> None:
    """Register every problem, with a time limit that only truncates."""
    for name in PROBLEMS:
        gym.register(
            f"pilearn/{name}-v0",
            entry_point=f"{__name__}:make_problem",
            max_episode_steps=TIME_LIMIT,
            kwargs={"problem": name},
        )
