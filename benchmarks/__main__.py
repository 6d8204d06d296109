"""Run all benchmarks, or those named: `python -m benchmarks memory against_ppo`."""

import sys
import time
import warnings

from benchmarks import (
    components,
    exact,
    guarantees,
    loading,
    parallel,
    primal_dual,
    published,
    samples,
    scale,
    simulators,
    speed,
    stable_baselines,
    trajectories,
    trust,
)
from pilearn_gym import UnsettledWarning

LEARNING = (
    published,
    samples,
    primal_dual,
    stable_baselines,
    trajectories,
    simulators,
    trust,
    guarantees,
)
TIMING = speed, scale, parallel, exact, components, loading
BENCHMARKS = {each.__name__: each for module in LEARNING + TIMING for each in module.BENCHMARKS}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from {', '.join(BENCHMARKS)}.")
    warnings.filterwarnings("ignore", "The cap of")
    warnings.simplefilter("ignore", UnsettledWarning)
    for name in sys.argv[1:] or BENCHMARKS:
        began = time.perf_counter()
        BENCHMARKS[name]()
        print(f"({name} took {time.perf_counter() - began:.0f} s)", file=sys.stderr)
