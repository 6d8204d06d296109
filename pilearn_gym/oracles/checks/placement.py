"""Finding a way to set an env's state that holds up under experiment.

An experiment that the budget cuts short finds no fault.
"""

import math
import pickle
from collections import Counter
from contextlib import suppress
from functools import partial
from types import MethodType

import gymnasium as gym
import numpy as np

from pilearn_gym._warnings import warn
from pilearn_gym.envs.description import shallow_copy
from pilearn_gym.envs.spaces import Codec
from pilearn_gym.oracles.checks.memory import replay, wait_for_a_clock
from pilearn_gym.oracles.checks.probe import Probe

_WALK, _MOST_STEPS, _REPEATS = 16, 2000, 8
_REPLAYS, _DRAWS = 64, 16
_ACCEPT, _REJECT = 1e-5, 1e6  # the stakes at which a bet ends
_REPLAY_SHARE = 0.1  # of the budget, while nothing looks wrong


def find_placement(probe: Probe) -> str | None:
    """Give the probe's oracle a `put` that works, and name it. Return None if there is none."""
    oracle, env = probe.oracle, probe.oracle.described
    oracle.reread_at = math.inf  # a `put` that does not work gives wrong masks
    access = _through_setter(probe) if env.setter else _through_reset(probe) or _through_s(probe)
    oracle.reread_at = 0
    if access and not probe.findings.doubts:
        replay(probe)
        if access != "reset" and not env.needs_no_reset:  # a reset winds a clock back
            wait_for_a_clock(probe)
    return access


def _through_reset(probe: Probe) -> str | None:
    reset = probe.oracle.env.reset
    probe.oracle.put = lambda observation: reset(options={"state": observation})
    works = _reset_reaches_every_state(probe) and _placing_matters(probe) and _is_faithful(probe)
    return "reset" if works else None


def _through_setter(probe: Probe) -> str | None:
    oracle, env = probe.oracle, probe.oracle.described
    outside = env.layers[: [layer.wrapper for layer in env.layers].index(env.setter)]
    if any("observations" in layer.changes for layer in outside):
        # Such a wrapper may rename or remember observations, so it has to see each reset.
        if _through_reset(probe):
            return "setter"
        raise ValueError(
            "set_state does not set the state as seen through the wrappers around "
            "GenerativeWrapper. Check the setter, and make GenerativeWrapper the outermost wrapper."
        )
    oracle.put = MethodType(env.setter.set_state, env.core)  # quicker than a partial
    if env.mask_method:
        oracle.read_masks_through_put()
    if not _placing_matters(probe):
        raise ValueError(
            "set_state does not set the state: the env's steps come out the same whichever state "
            "is set. It is given env.unwrapped, and must change what step() reads."
        )
    if not _is_faithful(probe):
        raise ValueError(
            "set_state does not set the state that the observation shows: steps after it go "
            "elsewhere than steps after really getting there. It must set all that step() reads. "
            "A reset() that seeds the generator with a constant has the same effect."
        )
    return "setter"


def _through_s(probe: Probe) -> str | None:
    """Set a toy-text env's `s` beneath its wrappers, if the observations tell what `s` is."""
    oracle, env = probe.oracle, probe.oracle.described
    if not (hasattr(env.core, "P") and hasattr(env.core, "s")):
        return None
    inner = Codec.of(env.core.observation_space, "observation")
    if inner.kind != "Discrete" or inner.grows or inner.size != oracle.states.size:
        return None
    values = shown = list(range(inner.starts[0], inner.starts[0] + inner.size))
    for layer in reversed(env.layers):
        if isinstance(layer.wrapper, gym.ObservationWrapper):
            shown = list(map(shallow_copy(layer.wrapper).observation, shown))
    value_of = dict(zip(map(oracle.number, shown), values, strict=True))
    if len(value_of) < inner.size:
        return None
    oracle.put, oracle.argument_of = partial(setattr, env.core, "s"), value_of.__getitem__
    shows_s = all(value_of[oracle.state] == env.core.s for _ in probe.walk(_WALK))
    if not (shows_s and _placing_matters(probe)):
        return None
    if env.mask_method:
        oracle.read_masks_through_put(keep_doubted=False)
    return "toy-text state"


def _reset_reaches_every_state(probe: Probe) -> bool:
    """Whether `place`, a reset, returns each state asked for. It also reads their masks."""
    oracle = probe.oracle
    for state in range(oracle.states.size):
        try:
            observation, info = oracle.place(state)
            reached = oracle.number(observation)
        except Exception as error:  # the env has no such option, or gives it another meaning
            if state > 1:
                warn(
                    f"reset(options=...) refused state {oracle.states.decode(state)} with "
                    f"{error!r}, so it is not used. Let it accept every state; "
                    "action_masks() can mask all actions in an impossible one."
                )
            return False
        if reached != state:
            return False
        oracle.note_mask(state, info)
    return True


def _is_faithful(probe: Probe) -> bool:
    """Whether the steps of a real walk can be repeated from placed states.

    With a right setter, the real outcome and `_DRAWS` placed ones are exchangeable. A bet that the
    real one stands alone is then fair, and multiplies its stake by a million with a probability of
    one in a million at most, whatever the env.
    """
    oracle, findings, stake = probe.oracle, probe.findings, 1.0
    room = _REPLAY_SHARE * findings.left
    enough = oracle.spent + room
    for real in list(probe.walk(min(_REPLAYS, room / 2))):
        if findings.left < _DRAWS or (oracle.spent > enough and stake <= 1):
            break
        seen: Counter[int] = Counter()
        while real.next_state not in seen and seen.total() < _DRAWS:
            oracle.restart()
            seen[probe.step_from(real.state, real.action).next_state] += 1
        odds = (_DRAWS + 1) / (list(seen.values()).count(1) + 1)
        stake *= 0.5 + 0.5 * odds * (real.next_state not in seen)
        if not _ACCEPT < stake < _REJECT:
            break
    return stake < _REJECT


def _placing_matters(probe: Probe) -> bool:
    """Whether, from the same seed, some action turns out differently in two placed states."""
    oracle, rng = probe.oracle, probe.rng
    if oracle.doubted or not oracle.known.all():
        list(probe.walk(_WALK))  # to learn the masks of a few states
    # An env with a generator of its own differs at random. If no attribute shows that a state was
    # set, demand next states that stay apart over several tries.
    tries = 1 if _placing_changes_an_attribute(probe) else _REPEATS

    def outcome(state: int, action: int, seed: int) -> object:
        oracle.restart(seed)
        trial = probe.step_from(state, action)
        return trial.outcome if tries == 1 else trial.next_state

    compared, last_step = False, oracle.spent + _MOST_STEPS
    for action in rng.permutation(oracle.actions.size).tolist():
        states = rng.permutation(np.flatnonzero(oracle.mask[:, action])).tolist()
        seed, first = int(rng.integers(2**31)), None
        for state in states if len(states) > 1 else ():
            if probe.findings.left < tries:
                return True
            if oracle.spent > last_step:
                return False
            outcomes = {outcome(state, action, seed) for _ in range(tries)}
            if first is not None and first.isdisjoint(outcomes):
                return True
            first, compared = outcomes | (first or set()), True
    return not compared


def _placing_changes_an_attribute(probe: Probe) -> bool:
    attributes = vars(probe.oracle.described.core)
    names = [name for name in attributes if name not in ("P", "mdp", "spec")]
    states = np.flatnonzero(probe.oracle.mask.any(axis=1))

    def snapshot(state: int) -> list[bytes]:
        probe.oracle.place(state)
        images = []
        for name in names:
            with suppress(Exception):  # whatever cannot be pickled is left out
                images.append(pickle.dumps(attributes[name]))
        return images

    return snapshot(int(states[0])) != snapshot(int(states[-1]))
