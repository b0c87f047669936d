"""Share a kernel's independent tasks among ``torch.get_num_threads()`` threads.

These are Python threads around kernels that release the GIL. Numba's own threading layers are
global to the process, and each fails either after a fork or when two threads call at once.
A kernel that takes a ``Team`` runs on torch's own threads instead, where those can be had.
"""

import ctypes
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch

# Waking a thread takes about a third of this, so less work is not worth handing over.
_SMALLEST_SHARE_SECONDS = 1.5e-4
# Python handles Ctrl-C only between shares.
LARGEST_SHARE_SECONDS = 0.05
# Several shares each let a thread that starts late, or shares its core, take fewer.
_SHARES_PER_THREAD = 4
# Torch's threads may be asleep at first. Once awake, they take up work within microseconds.
_SMALLEST_TEAM_SHARE_SECONDS, _SMALLEST_REPEATED_SHARE_SECONDS = 7.5e-5, 8e-6
_TEAM_SHARES_PER_THREAD = 64
_FIRST_PROCESS = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40


class Team(NamedTuple):
    """Has ``threads`` claim the tasks from ``first`` up to ``last``, ``chunk`` at a time.

    Attributes:
        launcher: The address of ``GOMP_parallel``, if there are several threads.
        pool: All of torch's threads. To launch fewer would end the others.
    """

    first: Any
    last: Any
    chunk: Any
    threads: Any = 1
    launcher: Any = 0
    pool: Any = 1


def team_for(first: int, last: int, seconds: float, repeated: bool = False) -> Team:
    """Return a team for tasks that take one thread ``seconds``.

    If they are ``repeated``, each thread takes one range, which then stays in its core's cache.
    """
    pool, tasks, launcher = torch.get_num_threads(), last - first, _launcher(os.getpid())
    smallest = _SMALLEST_REPEATED_SHARE_SECONDS if repeated else _SMALLEST_TEAM_SHARE_SECONDS
    threads = min(pool, tasks, int(seconds / smallest))
    if threads < 2 or not launcher:
        return Team(first, last, tasks)
    shares = threads * (1 if repeated else _TEAM_SHARES_PER_THREAD)
    return Team(first, last, -(-tasks // shares), threads, launcher, pool)


def run_teams(work: Callable[[Team], object], tasks: int, seconds: float) -> None:
    """Call ``work`` with teams that together cover ``range(tasks)`` once, as ``run_tasks`` does."""
    if not _launcher(os.getpid()):
        run_tasks(lambda first, last: work(Team(first, last, last - first)), tasks, seconds)
        return
    threads = torch.get_num_threads()
    rounds = max(1, int(seconds / (threads * LARGEST_SHARE_SECONDS)))
    size = -(-tasks // (rounds * threads)) * threads
    for first in range(0, tasks, size):
        work(team_for(first, min(first + size, tasks), seconds / rounds))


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
    count = min(tasks, max(count, int(seconds / LARGEST_SHARE_SECONDS)))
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
def _launcher(process: int) -> int:
    """Return the address of torch's ``GOMP_parallel``, or 0 if it has none that is safe to call."""
    with suppress(OSError, AttributeError, ValueError, IndexError):
        # A forked child would wait for ever on the threads that its parent started.
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        if process == _FIRST_PROCESS and not flags & _FORKED_WITHOUT_EXEC:
            library = ctypes.CDLL(str(Path(torch.__file__).with_name("lib") / "libtorch_cpu.so"))
            return ctypes.cast(library.GOMP_parallel, ctypes.c_void_p).value or 0
    return 0


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return a pool for each process, since a forked child inherits none of the threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"kernode-{process}")
