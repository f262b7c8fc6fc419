"""Threads over kernels that release the GIL, with results that do not depend on their number."""

import numbers
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import chain, islice
from typing import Any, Self, TypeVar

import numpy as np

from pimix._types import Floats

Item = TypeVar("Item")
Result = TypeVar("Result")

BLOCK = 16_384
"""Rows in a block. It fixes the order of addition, and bounds the wait after Ctrl-C."""

_MOST_STREAMS = 6  # one thread that reads or writes a file can feed no more


@cache
def _allowed_cores() -> int:
    import joblib

    return int(joblib.cpu_count())


def check_jobs(n_jobs: int | None) -> None:
    """Refuse a number of jobs that has no meaning."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}.")


def job_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs`: None is every allowed core, and negative numbers count back from that."""
    if n_jobs is None:
        return _allowed_cores()
    return int(n_jobs) if n_jobs > 0 else max(1, _allowed_cores() + 1 + int(n_jobs))


def streamed(task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield each item's result in order, from a few threads that stay only just ahead."""
    items = iter(items)
    first = list(islice(items, 2))
    if len(first) < 2:
        yield from map(task, first)
        return
    threads = min(os.cpu_count() or 1, _MOST_STREAMS)
    with ThreadPoolExecutor(threads, thread_name_prefix="pimix") as pool:
        waiting: deque[Future[Result]] = deque()
        for item in chain(first, items):
            waiting.append(pool.submit(task, item))
            if len(waiting) > threads + 1:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


class Workers:
    """The threads of one fit. They start on first use, and none outlives the `with` block."""

    def __init__(self, n_jobs: int | None = 1) -> None:
        check_jobs(n_jobs)
        self._n_jobs = n_jobs
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def map(
        self, task: Callable[[Item], Result], items: Sequence[Item], rows: int = BLOCK
    ) -> list[Result]:
        """Apply `task` to each item, in parallel if each has enough `rows` to repay a thread."""
        threads = job_count(self._n_jobs) if len(items) > 1 and rows >= BLOCK else 1
        if threads == 1:
            return [task(item) for item in items]
        if self._pool is None:
            self._pool = ThreadPoolExecutor(threads - 1, thread_name_prefix="pimix")
        results: dict[int, Result] = {}
        waiting, lock, stopped = iter(range(len(items))), threading.Lock(), threading.Event()

        def drain() -> None:
            try:
                while not stopped.is_set():
                    with lock:
                        index = next(waiting, None)
                    if index is None:
                        return
                    results[index] = task(items[index])
            except BaseException:
                stopped.set()
                raise

        helpers = [self._pool.submit(drain) for _ in range(min(threads, len(items)) - 1)]
        drain()  # the caller works too, and so sees Ctrl-C between items
        for helper in helpers:
            helper.result()
        return [results[index] for index in range(len(items))]

    def run(
        self, first: Callable[[], Item], second: Callable[[], Result], rows: int
    ) -> tuple[Item, Result]:
        """Return the results of two tasks."""
        results: list[Any] = self.map(lambda task: task(), [first, second], rows)
        return results[0], results[1]

    def each_block(self, kernel: Callable[[int, int], object], rows: int) -> None:
        """Call `kernel(start, stop)` on every block of rows."""
        self.map(lambda start: kernel(start, min(start + BLOCK, rows)), range(0, rows, BLOCK))

    def block_sum(
        self, kernel: Callable[[int, int, Floats], object], rows: int, size: int
    ) -> Floats:
        """Return the sum, in block order, of what `kernel(start, stop, out)` adds into `out`."""
        if rows <= BLOCK:
            total = np.zeros(size)
            kernel(0, rows, total)
            return total
        block = BLOCK * (1 + rows * size // (BLOCK * 4_000_000))  # bounds the memory of the sums
        starts = range(0, rows, block)
        sums = np.zeros((len(starts), size))
        self.map(lambda at: kernel(at, min(at + block, rows), sums[at // block]), starts)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(sums.sum(axis=0))
