"""Reading files, and starting up."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.report import QUICK, seconds, table
from pilearn_gym.envs import problems

_READ = """
import sys, time
from pilearn_gym import TabularMDP

def peak():  # getrusage would report the parent's peak, which a child inherits
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024

before, began = peak(), time.perf_counter()
TabularMDP.read(sys.argv[1])
print(time.perf_counter() - began, peak() - before)
"""


def reading_csv():
    def read(rows):
        output = subprocess.check_output([sys.executable, "-c", _READ, paths[rows]])
        return [float(figure) for figure in output.split()]

    few, many = (10**5, 10**6) if QUICK else (10**6, 10**7)
    with tempfile.TemporaryDirectory() as folder:
        paths = {rows: Path(folder, f"{rows}.csv") for rows in (few, many)}
        for rows, path in paths.items():
            problems.garnet(rows // 20, 4, 5).write(path)
        # Both sizes get as many rows in all, and so meet as much of the machine's noise.
        before, large, after = (
            [read(rows) for _ in range(n)] for rows, n in ((few, 5), (many, 1), (few, 5))
        )
    small, large = np.mean(before + after, axis=0), np.array(large[0])
    rows = (few, *small), (many, *large), ("ratio", *(large / small))
    table("Reading a CSV file", ("rows", "seconds", "peak memory, MB"), rows)


def start_up():
    def rows():
        with tempfile.TemporaryDirectory() as cache:

            def run(*arguments, repeats=3):
                environment = os.environ | {"NUMBA_CACHE_DIR": cache}
                call = partial(
                    subprocess.check_output, [sys.executable, *arguments], env=environment
                )
                return seconds(call, repeats)

            peer = run("-c", "import gymnasium, numba, scipy.sparse")
            for name, problem, repeats in (
                ("first run, compile included", "Taxi-v4", 1),
                ("later runs", "Taxi-v4", 3),
                ("later runs", "pilearn/Forest-v0", 3),
            ):
                elapsed = run("-m", "pilearn_gym", "learn", problem, repeats=repeats)
                yield f"`pilearn learn {problem}`, {name}", elapsed, elapsed / peer
            yield "importing Gymnasium, Numba and SciPy", peer, 1.0

    table("Start-up", ("command", "seconds", "ratio"), rows())


BENCHMARKS = reading_csv, start_up
