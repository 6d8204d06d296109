"""Marks for the tests of what the oldest supported Gymnasium lacks."""

import inspect

import gymnasium as gym
import pytest
from gymnasium.envs.toy_text import CliffWalkingEnv, TaxiEnv


def _needs(is_there, feature):
    return pytest.mark.skipif(not is_there, reason=f"this Gymnasium has no {feature}")


def _needs_argument(env, name):
    return _needs(name in inspect.signature(env).parameters, name)


needs_rainy_taxi = _needs_argument(TaxiEnv, "is_rainy")
needs_fickle_taxi = _needs_argument(TaxiEnv, "fickle_passenger")
needs_slippery_cliff = _needs_argument(CliffWalkingEnv, "is_slippery")
needs_sticky_action = _needs(hasattr(gym.wrappers, "StickyAction"), "StickyAction")
