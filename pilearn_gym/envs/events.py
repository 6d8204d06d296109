"""A simulation that calls for its decisions, as a Gymnasium env that is stepped."""

import gc
import math
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from greenlet import GreenletExit, getcurrent, greenlet
from greenlet import error as GreenletError
from numpy.typing import NDArray

from pilearn_gym.envs.outcomes import as_number
from pilearn_gym.envs.spaces.hashables import Hashables, action_space_of, label_of, require_hashable

_MOST_EXITS = 100  # that a model may catch before it is given up
_ARRAY_SPACES = gym.spaces.Box, gym.spaces.MultiDiscrete, gym.spaces.MultiBinary


class EventEnv(gym.Env[Any, Any]):
    """An env made from a discrete-event model, such as one in SimPy, Ciw or salabim.

    `model(decide, rng)` runs a whole simulation, and wherever there is a choice it calls

        action = decide(state, time=now, total=reward_so_far, allowed=None)

    A step lasts from one call to the next. Its reward is the rise in `total`, and its duration the
    rise in `time`. If `model` returns, the episode is truncated; `reset` starts it afresh.

    Args:
        model: `rng` is a NumPy `Generator`, seeded by `reset`.
        actions: a sequence of hashable values. `allowed` lists those that may be taken now.
        observation_space: by default a state is any hashable value. Networks need a real space.

    >>> def model(decide, rng):
    ...     stock = 0
    ...     for day in range(0, 100, 7):
    ...         stock += decide(stock, time=day, total=-0.5 * day)
    >>> env = EventEnv(model, [0, 10])
    >>> env.reset()[0], env.step(10)
    (0, (10, -3.5, False, False, {'duration': 7.0}))
    """

    duration_key = "duration"

    def __init__(
        self,
        model: Callable[[Callable[..., Any], np.random.Generator], Any],
        actions: Iterable[Any],
        observation_space: gym.Space[Any] | None = None,
    ) -> None:
        if not callable(model):
            raise ValueError(f"model must be a function (decide, rng); got {model!r}.")
        if callable(actions) and not isinstance(actions, Iterable):
            raise ValueError("actions must list them all. Narrow them with decide(allowed=...).")
        if not (observation_space is None or isinstance(observation_space, gym.Space)):
            raise ValueError(f"Expected a Gymnasium space or None; got {observation_space!r}.")
        self.model, self.action_space = model, (space := action_space_of(actions))
        self.observation_space = Hashables() if observation_space is None else observation_space
        self.actions = self.allowed = space.labels
        self._numbers = {action: number for number, action in enumerate(self.actions)}
        self._run: _Run | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Stop any simulation under way, and run a new one up to its first decision."""
        super().reset(seed=seed)
        self.close()
        self._run = run = _Run(self.model, self.np_random)
        self._stop = weakref.finalize(self, run.stop)  # a suspended greenlet is never collected
        self._is_array = isinstance(self.observation_space, _ARRAY_SPACES)
        self._time, self._total = -math.inf, 0.0
        if self._advance(None) is None:
            advice = "Run the simulation inside it, as with env.run(until=...)."
            raise ValueError(f"The model returned before it called decide. {advice}")
        return self._observation(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Run up to the next decision. In place of a masked action, the first allowed is taken.

        The step in which the model returns stays in its state, takes no time and pays nothing.
        """
        if self._run is None:
            raise gym.error.ResetNeeded("The model is not running. Call env.reset() first.")
        try:
            action = self.actions[self._numbers[action]]
        except (KeyError, TypeError):
            if (action := label_of(action, self.action_space)) not in self.actions:
                raise ValueError(f"{action!r} is not among the actions {self.actions}.") from None
        if self.allowed is not self.actions and action not in self.allowed:
            action = self.allowed[0]
        rise = self._advance(action)
        reward, duration = rise or (0.0, 0.0)
        state = self._observation() if self._is_array else self._state
        return state, reward, False, rise is None, {"duration": duration}

    def action_masks(self) -> NDArray[np.bool_]:
        """Return which actions are allowed now."""
        return np.array([action in self.allowed for action in self.actions])

    def close(self) -> None:
        """Stop the simulation. Its `finally` clauses run."""
        if self._run:
            self._run = None
            self._stop()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_run": None, "_stop": None}  # a running model cannot be copied

    def _advance(self, action: Any) -> tuple[float, float] | None:
        """Return the reward and the time up to the next decision, or None if the model returns."""
        assert self._run is not None
        try:
            if (call := self._run.resume(action)) is None:
                self.close()
                return None
            state, time, total, allowed = call
            if type(time) is not float or type(total) is not float:
                time, total = as_number(time), as_number(total)
            reward, duration = total - self._total, time - self._time
            if not (duration >= 0 and math.isfinite(time + total)):
                raise self._bad_call(*call[:3])
            self.allowed = self.actions if allowed is None else self._checked(state, allowed)
            self._state, self._time, self._total = state, time, total
        except BaseException:
            self.close()
            raise
        return reward, duration

    def _observation(self) -> Any:
        space, state = self.observation_space, self._state
        if not self._is_array:
            return require_hashable(state, "A state") if isinstance(space, Hashables) else state
        with suppress(TypeError, ValueError):
            array = np.array(state, space.dtype).reshape(space.shape or ())
            if array.dtype.kind == "f" or array.ravel().tolist() == np.ravel(state).tolist():
                return array
        raise ValueError(f"The state {state!r} is not in the observation space, {space}.")

    def _checked(self, state: Any, allowed: Any) -> tuple[Any, ...]:
        try:
            listed = tuple(allowed)
            known = tuple([self.actions[self._numbers[action]] for action in listed])
            # [True, False] would pass for the actions 1 and 0.
            are_flags = isinstance(listed[0], bool | np.bool_) and type(known[0]) is not bool
            if not are_flags:
                return known
        except (LookupError, TypeError):
            pass
        raise ValueError(
            f"In state {state!r}, allowed must list one or more of the actions {self.actions}, and "
            f"not flags; got {allowed!r}."
        )

    def _bad_call(self, state: Any, time: Any, total: Any) -> ValueError:
        if not math.isfinite(as_number(time) + as_number(total)):
            return ValueError(
                f"In state {state!r}, time and total must be finite numbers; got {time!r} and "
                f"{total!r}."
            )
        return ValueError(
            f"In state {state!r}, time went back from {self._time} to {time}. Give the "
            "simulation's clock, not the time since the last decision."
        )


class _Run:
    """One call of a model, on a greenlet of its own. A model may have more, as salabim's have."""

    def __init__(self, model: Callable[..., Any], rng: np.random.Generator) -> None:
        def run(_: Any) -> None:
            model(self.decide, rng)

        self._root = self._waiting = greenlet(run)
        self._caller, self._exits = getcurrent(), 0

    def resume(self, action: Any) -> Any:
        """Return the arguments of the next call of `decide`, or None if the model returns."""
        if (caller := getcurrent()) is not self._caller:
            self._root.parent = self._caller = caller  # where its end, or an exception, arrives
        return self._waiting.switch(action)

    def decide(self, state: Any, time: float, total: float, allowed: Any = None) -> Any:
        """Return the action to take in a state, at a time, with this reward in total so far."""
        if 0 < self._exits < _MOST_EXITS:  # the model has caught the last one
            self._exits += 1
            raise GreenletExit
        self._waiting = getcurrent()
        return self._caller.switch((state, time, total, allowed))

    def stop(self) -> None:
        """Unwind all of the model's greenlets, by raising `GreenletExit` in each."""
        self._exits, self._caller = 1, getcurrent()
        family = [self._waiting]
        while family[-1] is not self._root and family[-1].parent is not None:
            family.append(family[-1].parent)
        family = family if family[-1] is self._root else [self._waiting, self._root]
        if len(family) > 1:  # only the garbage collector knows a greenlet's children
            family[:0] = [each for each in gc.get_referrers(*family) if isinstance(each, greenlet)]
        for each in reversed(family):
            if each:
                with suppress(GreenletError):  # it belongs to another thread, and ends with that
                    each.parent = self._caller
                    each.throw()
