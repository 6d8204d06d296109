"""The progress of a run, written to the screen, to TensorBoard or to an SB3 logger."""

import math
import time
from collections import defaultdict
from numbers import Integral, Real
from typing import Any

# A value estimate can cost a planning step. It is left out while it has taken more than this
# share of the run, beyond a first second.
_MOST_TIME_ESTIMATING = 0.1


class Logger:
    """Keeps the latest of what is recorded. It stands in for SB3's logger, which needs torch."""

    dir = None
    output_formats = ()

    def __init__(self) -> None:
        self.name_to_value: dict[str, Any] = {}
        self.name_to_count: dict[str, int] = defaultdict(int)  # since the last dump
        self.prints = False
        self._unprinted: set[str] = set()

    def record(self, key: str, value: Any, exclude: Any = None) -> None:
        """Keep a value."""
        self.name_to_value[key] = value
        if "stdout" not in (exclude or ()):
            self._unprinted.add(key)

    def record_mean(self, key: str, value: float | None, exclude: Any = None) -> None:
        """Keep the mean of the values given since the last `dump`."""
        if value is not None:
            count = self.name_to_count[key] = self.name_to_count[key] + 1
            mean = self.name_to_value[key] if count > 1 else 0.0
            self.record(key, mean + (value - mean) / count, exclude)

    def dump(self, step: int = 0) -> None:
        """Print what is new on one line, if the agent is verbose."""
        if self._unprinted:
            self.log(
                *(f"{key}={_brief(self.name_to_value[key])}" for key in sorted(self._unprinted))
            )
        self._unprinted.clear()
        self.name_to_count.clear()

    def log(self, *words: Any, level: int = 0) -> None:
        """Print, if the agent is verbose."""
        if self.prints:
            print(*words, sep="  ", flush=True)

    info = warn = error = log

    def _do_nothing(self, *_: Any) -> None:
        """There is no folder, file or level."""

    debug = set_level = get_dir = close = _do_nothing


class ProgressLog:
    """Records the samples, the speed and the policy's estimated value in an agent's logger."""

    def __init__(self, agent: Any) -> None:
        self._agent, self._first = agent, agent.num_timesteps
        self._began, self._estimating = time.perf_counter(), 0.0

    @property
    def is_read(self) -> bool:
        """Whether the records go anywhere."""
        logger = self._agent.logger
        return logger.prints if isinstance(logger, Logger) else True

    def open(self, run_name: str, new_run: bool) -> None:
        """Give the agent the logger that its settings ask for, unless the user has set one."""
        agent = self._agent
        if not hasattr(agent, "_default_logger"):
            return
        if agent.logger is agent._default_logger and agent.tensorboard_log is not None:
            agent.logger.close()
            agent.logger = agent._default_logger = _tensorboard_logger(agent, run_name, new_run)
        if isinstance(agent.logger, Logger):
            agent.logger.prints = agent.verbose >= 1

    def dump(self, last: bool = False) -> None:
        """Write the present progress, under SB3's names where it has them."""
        agent, logger = self._agent, self._agent.logger
        now = time.perf_counter()
        seconds = max(now - self._began, 1e-9)
        affordable = last or self._estimating < 1 + _MOST_TIME_ESTIMATING * seconds
        if self.is_read and agent.num_timesteps and affordable:
            value = agent._estimated_value()
            self._estimating += time.perf_counter() - now
            if value is not None and math.isfinite(value):
                logger.record("train/estimated_value", float(value))
        logger.record("time/fps", int((agent.num_timesteps - self._first) / seconds))
        logger.record("time/time_elapsed", int(seconds), exclude="tensorboard")
        logger.record("time/total_timesteps", agent.num_timesteps, exclude="tensorboard")
        logger.dump(step=agent.num_timesteps)


def _tensorboard_logger(agent: Any, run_name: str, new_run: bool) -> Any:
    try:
        from stable_baselines3.common.utils import configure_logger

        return configure_logger(agent.verbose, agent.tensorboard_log, run_name, new_run)
    except ImportError as error:
        raise ImportError(
            'tensorboard_log needs two more packages: pip install "pilearn-gym[sb3]" tensorboard'
        ) from error


def _brief(value: Any) -> str:
    is_fraction = isinstance(value, Real) and not isinstance(value, Integral)
    return f"{float(value):.6g}" if is_fraction else str(value)
