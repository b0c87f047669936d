"""Refuse work on a grid that cannot fit in memory."""

import torch

from kernode.errors import Remedy
from kernode.limits import check_fits

_REMEDIES = (
    Remedy("use fewer {}", "cells"),
    Remedy("take a smaller batch"),
    Remedy("move particles, whose cost does not grow exponentially with the dimension"),
)


def check_memory(
    cells: tuple[int, ...],
    needed: float,
    device: torch.device | str | None = None,
    max_bytes: float | None = None,
) -> None:
    """Raise ``LimitError`` if ``needed`` bytes exceed ``max_bytes``, or 3/4 of the device's."""
    work = f"This work on a grid of {' × '.join(map(str, cells))} cells"
    check_fits(work, needed, _REMEDIES, device, max_bytes)
