"""The thread pool, and the meaning of `n_jobs`.

Work is cut into fixed blocks, so that the number of threads never changes a result.
"""

import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Result = TypeVar("Result")

# A sweep carries nothing across the edge of a block, so blocks are few and large.
_SMALLEST_BLOCK = 2**17
_MOST_BLOCKS = 16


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


def block_edges(n_states: int) -> NDArray[np.int64]:
    """Cut the states into a power of two of equal blocks.

    >>> block_edges(1000).tolist(), block_edges(300_000).tolist()
    ([0, 1000], [0, 150000, 300000])
    """
    count = min(1 << (max(n_states // _SMALLEST_BLOCK, 1).bit_length() - 1), _MOST_BLOCKS)
    return np.arange(count + 1, dtype=np.int64) * n_states // count


class Threads:
    """The caller's thread and `count − 1` more, which start when needed and end with this."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(self.count - 1) if count > 1 else None

    @classmethod
    def for_jobs(cls, n_jobs: int | None) -> "Threads":
        """Read `n_jobs` as `count_threads` does, but take None as 1."""
        return cls(1 if n_jobs is None else count_threads(n_jobs))

    def map(self, work: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
        """Return `work` of each item, in order. The caller's thread takes its share of them."""
        items, results = list(items), {}

        def run(first: int, last: int) -> None:
            for k in range(first, last):
                results[k] = work(items[k])

        self.share(run, len(items))
        return [results[k] for k in range(len(items))]

    def share(self, work: Callable[[int, int], Result], n_blocks: int) -> Result:
        """Call `work(first, last)` on runs of blocks that cover all. Return the first's result."""
        runs = min(self.count, n_blocks)
        if self._pool is None or runs <= 1:
            return work(0, n_blocks)
        cuts = [run * n_blocks // runs for run in range(runs + 1)]
        others = [self._pool.submit(work, cuts[run], cuts[run + 1]) for run in range(1, runs)]
        try:
            result = work(0, cuts[1])
        finally:  # even after an error, no thread may still be writing
            wait(others)
        for other in others:
            other.result()
        return result

    def share_rows(self, work: Callable[[int, int], None], n_rows: int) -> None:
        """Call `work(begin, end)` on runs of rows that cover all, where no row needs another."""
        runs = min(self.count, max(n_rows // _SMALLEST_BLOCK, 1))
        self.share(lambda first, last: work(first * n_rows // runs, last * n_rows // runs), runs)

    def close(self) -> None:
        """Wait for the threads to finish, and end them."""
        if self._pool:
            self._pool.shutdown()

    def __enter__(self) -> "Threads":
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()


ONE_THREAD = Threads()
