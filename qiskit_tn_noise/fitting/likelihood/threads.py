"""Threads for kernels that release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from numba import config

Task = TypeVar("Task")
Result = TypeVar("Result")


def thread_map(function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """``map`` on ``NUMBA_NUM_THREADS`` threads, holding only a few results at a time.

    numba's own thread pool is avoided, as it is not safe under Dask workers or after a fork.
    """
    threads: int = getattr(config, "NUMBA_NUM_THREADS", 1)
    if threads == 1:
        yield from map(function, tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Result]] = deque()
        for task in tasks:
            running.append(pool.submit(function, task))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
