"""The progress bar and callbacks of a run, Stable-Baselines3's included."""

import inspect
import re
import sys
from collections.abc import Iterator
from numbers import Real
from typing import Any

from tqdm import tqdm

from pilearn_gym.agents.sampling.sampler import Observer, Stopped

_NEVER = 1 << 62
_PERIOD_NAME = re.compile(r"freq|interval|every|period|^n_steps$")


class Logger:
    """Keeps the latest of what callbacks record. Any Stable-Baselines3 logger can replace it."""

    def __init__(self) -> None:
        self.name_to_value: dict[str, Any] = {}

    def record(self, key: str, value: Any, exclude: Any = None) -> None:
        """Keep a value."""
        self.name_to_value[key] = value

    def dump(self, step: int = 0) -> None:
        """Do nothing: there is no output to write to."""


class Monitor(Observer):
    """Keeps the agent's count of samples, and runs the bar and the callbacks.

    SB3's callbacks count their calls, and users read that count as samples. Calling them at every
    sample would take a thousand times as long as learning, so the count is moved on in strides that
    end on every multiple of their frequencies.
    """

    def __init__(self, agent: Any, callback: Any, progress_bar: bool | None) -> None:
        self._agent, self._base, self._spent = agent, agent.num_timesteps, 0
        self._callbacks = list(callback) if isinstance(callback, list | tuple) else [callback]
        self._callbacks = [_adapt(each) for each in self._callbacks if each is not None]
        self._show_bar = sys.stderr.isatty() if progress_bar is None else progress_bar
        self._bar: Any = None
        self._started = False
        self._called_at = 0
        self._stride = self._due = _NEVER

    def begin(self, total: int, description: str) -> None:
        """Start the bar and the callbacks, or tell them of a new total."""
        if self._show_bar:
            self._bar = self._bar or tqdm(unit=" samples", unit_scale=True, dynamic_ncols=True)
            self._bar.total, self._bar.desc = total, description
        if not self._started:
            self._started = True
            for callback in self._callbacks:
                callback.init_callback(self._agent)
                callback.on_training_start({"self": self._agent, "total_timesteps": total}, {})
            if not all(map(_only_acts_on_its_period, self._each_step())):
                self._stride = 100 if total <= 100_000 else 1000
            self._schedule()

    def samples_until_due(self) -> int:
        """Return how many samples may pass before the next `report`."""
        return max(1, self._due - self._spent)

    def count(self, spent: int) -> None:
        """Take the number of samples drawn so far."""
        self._agent.num_timesteps = self._base + spent
        if self._bar is not None:
            self._bar.update(spent - self._bar.n)
        self._spent = spent

    def report(self, spent: int) -> None:
        """Count the samples, and call the callbacks if they are due."""
        self.count(spent)
        if spent >= self._due and not self._call():
            raise Stopped

    def end(self) -> None:
        """Give the callbacks their last calls."""
        if self._spent > self._called_at:
            self._call()
        for callback in self._callbacks:
            callback.on_training_end()

    def close(self) -> None:
        """Take down the bar."""
        if self._bar is not None:
            self._bar.close()

    def _call(self) -> bool:
        for callback in self._each_step():
            callback.n_calls += self._spent - self._called_at - 1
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
            for name in filter(_PERIOD_NAME.search, [*vars(callback), *vars(type(callback))]):
                period = getattr(callback, name)
                if isinstance(period, Real) and 1 <= float(period) < _NEVER:
                    waits.append(int(float(period)) - callback.n_calls % int(float(period)))
        self._due = self._called_at + max(1, min(waits)) if self._callbacks else _NEVER

    def _each_step(self, callbacks: list[Any] | None = None) -> Iterator[Any]:
        """Yield the callbacks that SB3 would call at every step: lists are opened, events not."""
        for callback in self._callbacks if callbacks is None else callbacks:
            yield callback
            yield from self._each_step(getattr(callback, "callbacks", []))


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

    def on_training_end(self) -> None:
        """Do nothing."""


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
    kind = type(callback)
    known = "CallbackList", "EvalCallback", "CheckpointCallback", "EveryNTimesteps"
    return kind.__name__ in known and kind.__module__.startswith("stable_baselines3")
