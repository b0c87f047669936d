"""Keep torch's idle threads off the cores that a kernel needs.

After an operation on a large tensor they spin for milliseconds, waiting for the next. A kernel
that starts then has only one core to itself, and takes up to twice as long.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

# Torch shares an elementwise operation among its threads above this size.
_PARALLEL_VALUES = 2**15
# The threads take about a twentieth of this to start again.
_LEAST_SECONDS = 4e-3
_SOFT = 1


def rest_idlers(computed: Tensor, seconds: float) -> None:
    """Send OpenMP's threads to rest, if torch has just ``computed`` a tensor that woke them.

    That condition also spares a forked child, whose inherited team would never answer.
    """
    woken = torch.get_num_threads() > 1 and computed.numel() > _PARALLEL_VALUES
    if woken and seconds > _LEAST_SECONDS and (pause := _pause()):
        pause(_SOFT)


@cache
def _pause() -> Callable[[int], int] | None:
    try:
        return ctypes.CDLL(None).omp_pause_resource_all
    except (AttributeError, OSError, TypeError):  # No OpenMP 5, or Windows.
        return None
