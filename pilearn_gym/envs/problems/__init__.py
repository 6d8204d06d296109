"""The built-in problems. Costs are negative rewards.

Each is registered as `pilearn/NAME-v0`, with its arguments as keywords of `gym.make`.
"""

from collections.abc import Callable
from typing import Any

from pilearn_gym.envs.problems.access_control import access_control
from pilearn_gym.envs.problems.criss_cross import CrissCross
from pilearn_gym.envs.problems.forest import forest
from pilearn_gym.envs.problems.four_queues import FourQueues
from pilearn_gym.envs.problems.garnet import garnet
from pilearn_gym.envs.problems.lost_sales import LostSales
from pilearn_gym.envs.problems.maintenance import maintenance
from pilearn_gym.envs.problems.river_swim import jump_river_swim, river_swim
from pilearn_gym.envs.problems.service_rate import service_rate

PROBLEMS: dict[str, Callable[..., Any]] = {
    "RiverSwim": river_swim,
    "JumpRiverSwim": jump_river_swim,
    "AccessControl": access_control,
    "ServiceRate": service_rate,
    "Maintenance": maintenance,
    "Forest": forest,
    "Garnet": garnet,
    "FourQueues": FourQueues,
    "CrissCross": CrissCross,
    "LostSales": LostSales,
}

__all__ = [problem.__name__ for problem in PROBLEMS.values()]
