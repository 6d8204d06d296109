"""Work on the states in fixed blocks, so that the number of threads never changes a result."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Result = TypeVar("Result")

# A sweep carries nothing across the edge of a block, so blocks are few and large.
_SMALLEST_BLOCK = 2**17
_MOST_BLOCKS = 16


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
        self.count = min(count, _MOST_BLOCKS)
        self._pool = ThreadPoolExecutor(self.count - 1) if count > 1 else None

    @classmethod
    def for_jobs(cls, n_jobs: int | None) -> "Threads":
        """Read `n_jobs` as joblib does, where -1 is every core, but take None as 1."""
        if n_jobs is None:
            return cls()
        if not isinstance(n_jobs, Integral) or n_jobs == 0:
            raise ValueError(f"n_jobs must be a whole number other than 0; got {n_jobs!r}.")
        from joblib import cpu_count

        return cls(int(n_jobs if n_jobs > 0 else max(cpu_count() + 1 + n_jobs, 1)))

    def share(self, work: Callable[[int, int], Result], n_blocks: int) -> Result:
        """Call `work(first, last)` on runs of blocks that cover all. Return the first's result."""
        runs = min(self.count, n_blocks)
        if self._pool is None or runs == 1:
            return work(0, n_blocks)
        cuts = [run * n_blocks // runs for run in range(runs + 1)]
        others = [self._pool.submit(work, cuts[run], cuts[run + 1]) for run in range(1, runs)]
        result = work(0, cuts[1])
        for other in others:
            other.result()
        return result

    def share_rows(self, work: Callable[[int, int], None], n_rows: int) -> None:
        """Call `work(begin, end)` on runs of rows that cover all, where no row needs another."""
        runs = min(self.count, max(n_rows // _SMALLEST_BLOCK, 1))
        self.share(lambda first, last: work(first * n_rows // runs, last * n_rows // runs), runs)

    def __enter__(self) -> "Threads":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._pool:
            self._pool.shutdown()


ONE_THREAD = Threads()
