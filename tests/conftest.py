import gc
import os
from dataclasses import replace

import gymnasium as gym
from hypothesis import settings

# The tests run in parallel, and small matrices gain nothing from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# An older Gymnasium has these envs under earlier ids. See also versions.py.
for new, old in ("Taxi-v4", "Taxi-v3"), ("CliffWalking-v1", "CliffWalking-v0"):
    if new not in gym.registry:
        gym.registry[new] = replace(gym.registry.pop(old), id=new)


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all of torch and Numba
