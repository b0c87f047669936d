"""The limits on size, and the refusal of work on a grid that cannot fit in memory."""

from collections.abc import Sequence

import torch

from kernode.errors import Remedy
from kernode.limits import check_fits

MOST_CELLS_ON_AN_AXIS = 10**12
MOST_SAMPLES = 10**12
MOST_TIMES = 10**6

FEWER_CELLS = Remedy("use fewer {}", "cells")
SMALLER_BATCH = Remedy("take a smaller batch")
_FOR_THE_GRID = (
    FEWER_CELLS,
    Remedy("move particles, whose cost does not grow exponentially with the dimension"),
)


def check_memory(
    cells: tuple[int, ...],
    needed: float,
    device: torch.device | str | None = None,
    max_bytes: float | None = None,
    work: str = "This work",
    remedies: Sequence[Remedy] = _FOR_THE_GRID,
) -> None:
    """Raise ``LimitError`` if ``needed`` bytes exceed ``max_bytes``, or 3/4 of the device's."""
    if max_bytes is not None:
        remedies = [*remedies, Remedy("raise {}", "max_bytes")]
    work = f"{work} on a grid of {' × '.join(map(str, cells))} cells"
    check_fits(work, needed, remedies, device, max_bytes)
