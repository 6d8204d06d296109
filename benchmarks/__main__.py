"""Run all benchmarks, or those named: `python -m benchmarks memory against_ppo`."""

import sys
import warnings

from benchmarks import exact, guarantees, loading, parallel, samples, scale, speed

BENCHMARKS = {
    benchmark.__name__: benchmark
    for module in (samples, speed, exact, loading, guarantees, scale, parallel)
    for benchmark in module.BENCHMARKS
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from {', '.join(BENCHMARKS)}.")
    warnings.filterwarnings("ignore", "(.*samples cannot try all|The cap of)")
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
