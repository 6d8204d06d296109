"""The progress bar and callbacks of a run, Stable-Baselines3's included."""

import inspect
import re
import sys
from collections.abc import Iterator
from numbers import Real
from typing import Any

from tqdm import tqdm

from pilearn_gym.agents.progress_log import Logger as Logger
from pilearn_gym.agents.progress_log import ProgressLog
from pilearn_gym.agents.sampler import Observer, Stopped
from pilearn_gym.agents.sb3_habits import refuse_unknown
from pilearn_gym.mdp.checks import require_count

_NEVER = 1 << 62
_PERIOD_NAME = re.compile(r"freq|interval|every|period|^n_steps$")
_PERIODIC = (
    "CallbackList",
    "CheckpointCallback",
    "EvalCallback",
    "EveryNTimesteps",
    "LogEveryNTimesteps",
    "MaskableEvalCallback",
)
# A "rollout" is PPO's 2,048 samples, or a quarter of the run so far, so a long run has few.
_ROLLOUT, _ROLLOUT_GROWTH = 2048, 4
_NO_STEPS = (
    "samples are drawn in compiled batches, and need not form episodes. Count samples with "
    "num_timesteps, and play episodes with EvalCallback."
)


class Monitor(Observer):
    """Keeps the agent's count of samples, and runs the bar, the log and the callbacks.

    SB3's callbacks count their calls, and users read that count as samples. Calling them at every
    sample would take a thousand times as long as learning, so the count is moved on in strides that
    end on every multiple of their frequencies.
    """

    def __init__(
        self,
        agent: Any,
        callback: Any,
        progress_bar: bool | None,
        *,
        log_interval: int | None = None,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool | None = None,
        use_masking: bool = True,
        **unknown: Any,
    ) -> None:
        known = *inspect.signature(agent.learn).parameters, *inspect.signature(Monitor).parameters
        refuse_unknown("learn", unknown, known)
        if not use_masking:
            raise ValueError("An env's masks are always obeyed. To ignore them, take them off it.")
        self._log_interval = 1 if log_interval is None else log_interval
        require_count(1, log_interval=self._log_interval)
        self._agent, self._base, self._spent = agent, agent.num_timesteps, 0
        self._run_name = tb_log_name or type(agent).__name__.removesuffix("Agent")
        self._resets = bool(reset_num_timesteps)
        self._callbacks = list(callback) if isinstance(callback, list | tuple) else [callback]
        self._callbacks = [_adapt(each) for each in self._callbacks if each is not None]
        if any(_is_sb3(each, "StopTrainingOnMaxEpisodes") for each in self._each_step()):
            raise ValueError(f"StopTrainingOnMaxEpisodes has no meaning here: {_NO_STEPS}")
        self._show_bar = sys.stderr.isatty() if progress_bar is None else progress_bar
        self._bar: Any = None
        self._log: ProgressLog | None = None
        self._called_at = self._rollouts = self._logged_at = 0
        self._stride = self._due = self._rollout_end = _NEVER

    def begin(self, total: int, description: str) -> None:
        """Start the bar, the log and the callbacks, or tell them of a new total."""
        if self._show_bar:
            if self._bar is None:
                self._bar = tqdm(unit=" samples", unit_scale=True, dynamic_ncols=True)
            self._bar.total, self._bar.desc = total, description
        if self._log is not None:
            return
        agent = self._agent
        self._n_envs = int(getattr(agent._env, "num_envs", 1))
        if self._resets:
            self._base = 0
            self.count(self._spent)
        self._log = agent._progress = ProgressLog(agent)
        self._log.open(self._run_name, new_run=self._base == 0)
        names = _Locals(self=agent, total_timesteps=self._base + total, tb_log_name=self._run_name)
        for callback in self._callbacks:
            callback.init_callback(agent)
            callback.on_training_start(names, {})
        if not all(map(_only_acts_on_its_period, self._each_step())):
            self._stride = (100 if total <= 100_000 else 1000) * self._n_envs
        if self._log.is_read or any(hasattr(each, "on_rollout_end") for each in self._callbacks):
            self._start_rollout()
        self._schedule()

    def samples_until_due(self) -> int:
        """Return how many samples may pass before the next `report`."""
        return max(1, min(self._due, self._rollout_end) - self._spent)

    def count(self, spent: int) -> None:
        """Take the number of samples drawn so far."""
        self._agent.num_timesteps = self._base + spent
        if self._bar is not None:
            if spent > self._bar.total:  # a run with no budget has gone on
                self._bar.total *= 2
            self._bar.update(spent - self._bar.n)
        self._spent = spent

    def report(self, spent: int) -> None:
        """Count the samples, and call the callbacks and write the log if they are due."""
        self.count(spent)
        if spent >= self._due and not self._call():
            raise Stopped
        if spent >= self._rollout_end:
            self._end_rollout(last=False)
            self._start_rollout()

    def end(self) -> None:
        """Give the callbacks their last calls, and the log its last line."""
        if self._log is None:
            return
        if self._spent // self._n_envs > self._called_at // self._n_envs:
            self._call()
        self._end_rollout(last=True)
        for bar in self._sb3_bars():
            bar.total = bar.n = self._spent
        self._tell("on_training_end")
        if getattr(self._agent, "verbose", 0) and getattr(self._agent, "report", None) is not None:
            print(self._agent.report)

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        """Take down the bar."""
        self._agent._progress = None
        if self._bar is not None:
            self._bar.close()

    def _start_rollout(self) -> None:
        self._rollout_end = self._spent + max(_ROLLOUT, self._spent // _ROLLOUT_GROWTH)
        self._tell("on_rollout_start")

    def _end_rollout(self, last: bool) -> None:
        self._tell("on_rollout_end")
        self._rollouts += 1
        due = last or self._rollouts % self._log_interval == 0
        if due and self._log and self._log.is_read and self._spent > self._logged_at:
            self._logged_at = self._spent
            self._log.dump(last)

    def _tell(self, event: str) -> None:
        for callback in self._callbacks:
            if hasattr(callback, event):
                getattr(callback, event)()

    def _call(self) -> bool:
        for callback in self._each_step():
            width = self._samples_a_call(callback)
            callback.n_calls += self._spent // width - self._called_at // width - 1
        for bar in self._sb3_bars():  # its own call adds one step
            bar.update(self._spent - self._n_envs - bar.n)
        self._called_at = self._spent
        verdicts = [callback.on_step() for callback in self._callbacks]
        self._schedule()
        return all(verdicts)

    def _schedule(self) -> None:
        waits = [self._stride - self._spent % self._stride]
        for callback in self._each_step():
            if hasattr(callback, "last_time_trigger"):  # EveryNTimesteps counts from its last event
                waits.append(
                    callback.last_time_trigger + callback.n_steps - self._base - self._spent
                )
                continue
            width = self._samples_a_call(callback)
            for name in filter(_PERIOD_NAME.search, [*vars(callback), *vars(type(callback))]):
                period = getattr(callback, name)
                if isinstance(period, Real) and 1 <= float(period) < _NEVER:
                    calls = int(float(period)) - callback.n_calls % int(float(period))
                    waits.append(calls * width - self._spent % width)
        self._due = self._spent + max(1, min(waits)) if self._callbacks else _NEVER

    def _samples_a_call(self, callback: Any) -> int:
        """SB3 calls a callback once for each step of a whole vector env."""
        return 1 if isinstance(callback, FunctionCallback) else self._n_envs

    def _sb3_bars(self) -> list[Any]:
        return [each.pbar for each in self._each_step() if _is_sb3(each, "ProgressBarCallback")]

    def _each_step(self, callbacks: list[Any] | None = None) -> Iterator[Any]:
        """Yield the callbacks that SB3 would call at every step: lists are opened, events not."""
        for callback in self._callbacks if callbacks is None else callbacks:
            yield callback
            yield from self._each_step(getattr(callback, "callbacks", []))


class _Locals(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise KeyError(f"A callback's locals have no {name}: {_NO_STEPS}")


class FunctionCallback:
    """A plain function as a callback: `f(agent)`, or SB3's `f(locals, globals)`. False stops.

    If it has an attribute `every`, it is called each time that many more samples have been drawn.
    """

    def __init__(self, function: Any) -> None:
        self._function, self.n_calls = function, 0
        self.every = getattr(function, "every", None)
        try:
            inspect.signature(function).bind(None)
            self._takes_agent = True
        except TypeError:
            self._takes_agent = False
        except ValueError:  # a built-in, such as print
            self._takes_agent = True

    def init_callback(self, agent: Any) -> None:
        """Remember the agent."""
        self._agent = agent

    def on_training_start(self, local_names: dict[str, Any], global_names: dict[str, Any]) -> None:
        """Choose the function's arguments."""
        self._arguments = (self._agent,) if self._takes_agent else (local_names, global_names)

    def on_step(self) -> bool:
        """Call the function, and say whether to go on."""
        self.n_calls += 1
        verdict = self._function(*self._arguments)
        self.every = getattr(self._function, "every", None)
        return verdict is None or bool(verdict)


def _adapt(callback: Any) -> Any:
    if hasattr(callback, "init_callback") and not isinstance(callback, type):
        return callback
    if callable(callback) and not isinstance(callback, type):
        return FunctionCallback(callback)
    raise ValueError(
        f"callback must be a function, a Stable-Baselines3 callback or a list; got {callback!r}."
    )


def _only_acts_on_its_period(callback: Any) -> bool:
    if isinstance(callback, FunctionCallback):
        return callback.every is not None
    return _is_from_sb3(type(callback)) and type(callback).__name__ in _PERIODIC


def _is_sb3(callback: Any, name: str) -> bool:
    return any(kind.__name__ == name and _is_from_sb3(kind) for kind in type(callback).__mro__)


def _is_from_sb3(kind: type) -> bool:
    return kind.__module__.startswith(("stable_baselines3", "sb3_contrib"))
