"""How many workers a call has."""

import sys

import numpy as np


def count_workers(n_jobs: int | None) -> int:
    """Read `n_jobs` as joblib does. None is one, unless `joblib.parallel_config` says otherwise."""
    whole = isinstance(n_jobs, int | np.integer) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (whole and n_jobs):
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for one on each core; got {n_jobs!r}."
        )
    if n_jobs is not None and n_jobs > 0:
        return int(n_jobs)
    if n_jobs is None and "joblib" not in sys.modules:
        return 1
    import joblib  # slow to import, and rarely needed

    if n_jobs is None:
        backend, n_jobs = joblib.parallel.get_active_backend()
        if backend.nesting_level:  # this is a worker already
            return 1
        n_jobs = n_jobs or backend.default_n_jobs
    return max(1, joblib.effective_n_jobs(n_jobs))


def count_threads(n_jobs: int | None) -> int:
    """Return the workers that this machine has cores for."""
    if (workers := count_workers(n_jobs)) == 1:
        return 1
    import joblib

    return min(workers, joblib.cpu_count())
