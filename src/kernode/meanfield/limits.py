"""Refuse work that cannot fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from kernode.errors import LimitError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 16 * 2**30


@cache
def _host_bytes() -> int:
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=_ASSUMED_BYTES)


def check_memory(
    cells: tuple[int, ...],
    needed: float,
    device: torch.device | str | None = None,
    max_bytes: float | None = None,
) -> None:
    """Raise ``LimitError`` if ``needed`` bytes exceed ``max_bytes``, or 3/4 of the device's."""
    if max_bytes is None:
        on_cuda = device is not None and torch.device(device).type == "cuda"
        total = torch.cuda.get_device_properties(device).total_memory if on_cuda else _host_bytes()
        max_bytes = 0.75 * total
    if needed > max_bytes:
        raise LimitError(
            f"This work on a grid of {' × '.join(map(str, cells))} cells needs about "
            f"{needed / 2**30:.3g} GiB, and the limit is {max_bytes / 2**30:.3g} GiB. Use fewer "
            "cells or a smaller batch, or move particles with ResNet or NeuralODE, whose cost "
            "does not grow exponentially with the dimension."
        )
