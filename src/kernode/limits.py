"""Refuse work that cannot fit in memory, before any of it is allocated."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from kernode.errors import LimitError, Remedy

_GROUPS = Path("/sys/fs/cgroup")
_ASSUMED_BYTES = 16 * 2**30
_USABLE_SHARE = 0.75


def check_fits(
    work: str,
    needed: float,
    remedies: Sequence[Remedy],
    device: torch.device | str | None = None,
    max_bytes: float | None = None,
) -> None:
    """Raise ``LimitError`` if ``work`` needs more bytes than ``max_bytes`` or ``usable_bytes``."""
    limit = usable_bytes(device) if max_bytes is None else max_bytes
    if needed > limit:
        raise LimitError(
            f"{work} needs about {needed / 2**30:.3g} GiB, and the limit is "
            f"{limit / 2**30:.3g} GiB.",
            remedies=remedies,
        )


def usable_bytes(device: torch.device | str | None = None) -> float:
    """Return three quarters of a GPU's memory, or of what the host lets this process have."""
    if device is not None and torch.device(device).type == "cuda":
        return _USABLE_SHARE * torch.cuda.get_device_properties(device).total_memory
    return _USABLE_SHARE * min(_host_bytes(), *_process_caps())


def _process_caps() -> list[float]:
    """Return what ``ulimit -v`` and ``-d`` allow; a program may change them as it runs."""
    if sys.platform == "win32":
        return [float("inf")]
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return [float("inf") if cap == resource.RLIM_INFINITY else cap for cap in caps]


@cache
def _host_bytes() -> int:
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    # Slurm and systemd cap a job in a control group of its own, below the root.
    own = ["/"]
    with suppress(OSError):
        own += [
            line.split(":", 2)[2] for line in Path("/proc/self/cgroup").read_text().splitlines()
        ]
    for group in {parent for path in own for parent in (Path(path), *Path(path).parents)}:
        inside = group.relative_to(group.anchor)
        for file in (inside / "memory.max", "memory" / inside / "memory.limit_in_bytes"):
            with suppress(ValueError, OSError):
                sizes.append(int((_GROUPS / file).read_text()))
    return min(sizes, default=_ASSUMED_BYTES)
