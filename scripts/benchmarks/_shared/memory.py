"""The memory of this process."""

import math
import resource
import sys
from contextlib import suppress
from pathlib import Path


def status_bytes(entry: str) -> float:
    """Return an entry of Linux's process status, such as ``VmRSS``; NaN on other systems."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(entry):
                return 1024 * float(line.split()[1])
    return math.nan


def peak_megabytes() -> float:
    # On Linux, getrusage would report the parent's peak, which a new process inherits.
    if not math.isnan(peak := status_bytes("VmHWM")):
        return peak / 2**20
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
