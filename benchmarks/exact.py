"""The exact solver against its peers, reading files, and starting up."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import sparse

from benchmarks.report import seconds, table
from pilearn_gym import evaluate, solve
from pilearn_gym._compat import without_warnings
from pilearn_gym.envs import problems

TIGHT = 1e-8
PATIENCE = 60  # seconds

# Each peer takes a model and a tolerance (None for its default). It returns the seconds of its
# solve alone, with the model already in its own format, and its policy.


def mdpsolver(mdp, tolerance):
    import mdpsolver

    shape = *mdp.mask.shape, -1
    model = mdpsolver.model()
    model.mdp(
        rewards=mdp.expected_rewards.tolist(),
        tranMatProbs=mdp.probabilities.reshape(shape).tolist(),
        tranMatColumns=mdp.next_states.reshape(shape).tolist(),
    )
    options = {"tolerance": tolerance} if tolerance else {}
    return seconds(partial(model.solve, criterion="average", **options), 1), model.getPolicy()


def pymdptoolbox(mdp, tolerance):
    from mdptoolbox import mdp as toolbox

    P, A = mdp.transition_matrix(), mdp.n_actions
    options = {"epsilon": tolerance, "max_iter": 10**7} if tolerance else {}
    # Its input check makes the matrices dense, which 100,000 states do not allow.
    with mock.patch("mdptoolbox.util.check"), without_warnings():
        matrices = [sparse.csr_matrix(P[a::A]) for a in range(A)]
        solver = toolbox.RelativeValueIteration(matrices, mdp.expected_rewards.copy(), **options)
    return seconds(solver.run, 1), solver.policy


def stormpy(mdp, tolerance):
    import stormpy
    from stormpy import datastructures, models

    P = mdp.transition_matrix()
    builder = datastructures.SparseMatrixBuilder(
        force_dimensions=False, has_custom_row_grouping=True
    )
    for row in range(P.shape[0]):
        if row % mdp.n_actions == 0:
            builder.new_row_group(row)
        for k in range(P.indptr[row], P.indptr[row + 1]):
            builder.add_next_value(row, int(P.indices[k]), P.data[k])
    labels = models.StateLabeling(mdp.n_states)
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    rewards = models.SparseRewardModel(
        optional_state_action_reward_vector=mdp.expected_rewards.ravel().tolist()
    )
    model = models.SparseMdp(models.SparseModelComponents(builder.build(), labels, {"r": rewards}))
    (question,) = stormpy.parse_properties("Rmax=? [LRA]")
    began = time.perf_counter()
    scheduler = stormpy.model_checking(model, question, extract_scheduler=True).get_scheduler()
    elapsed = time.perf_counter() - began
    return elapsed, [
        scheduler.get_choice(s).get_deterministic_choice() for s in range(mdp.n_states)
    ]


MODELS = {
    "Garnet, 100,000 states": partial(problems.garnet, 10**5, 4),
    "ServiceRate in heavy traffic, 1,001 states": partial(
        problems.service_rate, 1000, 0.45, (0.4, 0.45, 0.5)
    ),
}


def race(name, peer, tight):
    """Alternate with the peer, so that both meet the machine in the same mood."""
    mdp = MODELS[name]()
    best, ours, theirs = solve(mdp).value, [], []
    while len(theirs) < 5 and sum(theirs) < 5:
        elapsed, policy = peer(mdp, TIGHT * np.ptp(mdp.rewards) if tight else None)
        theirs.append(elapsed)
        ours.append(seconds(partial(solve, mdp)))
    loss = max(0.0, (best - evaluate(mdp, policy).value) / abs(best))
    return min(ours), min(theirs), min(theirs) / min(ours), loss


def solvers():
    def rows():
        for name in MODELS:
            for peer, tight in ((mdpsolver, 0), (pymdptoolbox, 0), (pymdptoolbox, 1), (stormpy, 0)):
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    try:
                        result = pool.apply_async(race, (name, peer, tight)).get(PATIENCE)
                    except multiprocessing.TimeoutError:
                        result = "", f"stopped after {PATIENCE}", "", ""
                yield name, peer.__name__, "1e-8" if tight else "default", *result

    header = "model", "peer", "tolerance", "`solve`, s", "peer, s", "ratio", "peer's relative loss"
    table("Average-reward solvers", header, rows())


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

    with tempfile.TemporaryDirectory() as folder:
        paths = {rows: Path(folder, f"{rows}.csv") for rows in (10**6, 10**7)}
        for rows, path in paths.items():
            problems.garnet(rows // 20, 4, 5).write(path)
        # Both sizes get as many rows in all, and so meet as much of the machine's noise.
        before, large, after = (
            [read(10**k) for _ in range(n)] for k, n in ((6, 5), (7, 1), (6, 5))
        )
    small, large = np.mean(before + after, axis=0), np.array(large[0])
    rows = (10**6, *small), (10**7, *large), ("ratio", *(large / small))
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


BENCHMARKS = solvers, reading_csv, start_up
