"""Marks for the tests of what the oldest supported Gymnasium lacks."""

import inspect

import pytest
from gymnasium.envs.toy_text import TaxiEnv


def _taxi_needs(argument):
    is_missing = argument not in inspect.signature(TaxiEnv).parameters
    return pytest.mark.skipif(is_missing, reason=f"this Gymnasium's Taxi has no {argument}")


needs_rainy_taxi = _taxi_needs("is_rainy")
needs_fickle_taxi = _taxi_needs("fickle_passenger")
