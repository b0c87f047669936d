"""Share a kernel's independent tasks among ``torch.get_num_threads()`` threads.

These are Python threads around kernels that release the GIL. Numba's own threading layers are
global to the process, and each fails either after a fork or when two threads call at once.
"""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache

import torch

# Waking a thread takes about a third of this, so less work is not worth handing over.
_SMALLEST_SHARE_SECONDS = 1.5e-4
# Python handles Ctrl-C only between shares.
_LARGEST_SHARE_SECONDS = 0.05
# Several shares each let a thread that starts late, or shares its core, take fewer.
_SHARES_PER_THREAD = 4


def run_tasks(work: Callable[[int, int], object], tasks: int, seconds: float) -> None:
    """Call ``work(first, last)`` on ranges that together cover ``range(tasks)`` once.

    The ranges depend on the thread count, so no task's result may depend on its range.

    Args:
        work: Does the tasks from ``first`` up to, but not including, ``last``.
        tasks: The number of tasks.
        seconds: A rough estimate of the time for all of them on one thread.

    Example:
        >>> done = []
        >>> run_tasks(lambda first, last: done.extend(range(first, last)), 5, seconds=1.0)
        >>> sorted(done)
        [0, 1, 2, 3, 4]
    """
    worthwhile = int(seconds / _SMALLEST_SHARE_SECONDS)
    threads = max(1, min(torch.get_num_threads(), tasks, worthwhile))
    count = 1 if threads == 1 else threads * min(_SHARES_PER_THREAD, worthwhile // threads)
    count = min(tasks, max(count, int(seconds / _LARGEST_SHARE_SECONDS)))
    shares = deque((tasks * n // count, tasks * (n + 1) // count) for n in range(count))

    def drain() -> None:
        while True:
            try:
                first, last = shares.popleft()
            except IndexError:
                return
            work(first, last)

    helpers: list[Future[None]] = []
    try:
        # A process that is exiting, or at its limit of threads, starts no more of them.
        with suppress(RuntimeError):
            for _ in range(threads - 1):
                helpers.append(_pool(os.getpid()).submit(drain))
        drain()
    finally:
        shares.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return a pool for each process, since a forked child inherits none of the threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"kernode-{process}")
