"""Threads for kernels that release the GIL, or the workers of an executor."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from numba import config
from threadpoolctl import threadpool_limits

Task = TypeVar("Task")
Result = TypeVar("Result")

# An executor does not say how many workers it has. A result takes up to 20 MB.
_AHEAD_ON_EXECUTOR = 32


def thread_map(
    function: Callable[[Task], Result], tasks: Iterable[Task], executor: Executor | None = None
) -> Iterator[Result]:
    """``map`` on ``NUMBA_NUM_THREADS`` threads or an executor, holding few results at a time.

    numba's own thread pool is avoided, as it is not safe under Dask workers or after a fork.
    """
    threads: int = getattr(config, "NUMBA_NUM_THREADS", 1)
    if executor is not None:
        yield from _in_order(executor, partial(_on_one_thread, function), tasks, _AHEAD_ON_EXECUTOR)
    elif threads == 1:
        yield from map(function, tasks)
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from _in_order(pool, function, tasks, 2 * threads)


def _in_order(
    pool: Executor, function: Callable[[Task], Result], tasks: Iterable[Task], ahead: int
) -> Iterator[Result]:
    running: deque[Future[Result]] = deque()
    for task in tasks:
        running.append(pool.submit(function, task))
        if len(running) > ahead:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def _on_one_thread(function: Callable[[Task], Result], task: Task) -> Result:
    """A worker sums in the same order as this process does only if its BLAS has one thread too."""
    with threadpool_limits(1):
        return function(task)
