"""What a row of the speed suite is, and how one contender is measured in a fresh process.

To add rows, write a module ``_speed_rows_NAME.py`` beside this one with a list ``ROWS`` of
``Row``, and optionally a list ``SCALINGS`` of ``Scaling``. Import peers inside the builders.
"""

import importlib
import json
import os
import pkgutil
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# A builder takes a device, prepares the inputs, and returns the call to be timed. That call must
# return an array or a tuple of arrays, from NumPy, torch or JAX.
Builder = Callable[[str], Callable[[], Any]]

_WARM_SECONDS = 1.0
_LONG_CALL_SECONDS = 5.0


@dataclass(frozen=True)
class Contender:
    """One way to do a row's work.

    Attributes:
        name: Its label in the table.
        build: Prepares the call.
        needs: The modules without which it is skipped.
        devices: Where it runs; ``cuda`` counts only if there is one.
        target: How many times faster the row's first contender is meant to be.
    """

    name: str
    build: Builder
    needs: tuple[str, ...] = ()
    devices: tuple[str, ...] = ("cpu",)
    target: float | None = None


@dataclass(frozen=True)
class Row:
    """One piece of work. The first contender is kernode's, and the others are held to it.

    Attributes:
        key: Its name for ``--rows``.
        title: The work, in words.
        contenders: The ways to do it.
        flops: Its floating-point operations, for the share of the processor's peak.
        tolerance: The largest difference of answers, relative to the largest entry.
    """

    key: str
    title: str
    contenders: tuple[Contender, ...]
    flops: float | None = None
    tolerance: float = 1e-10


@dataclass(frozen=True)
class Scaling:
    """A call at a base size, and with each size in turn ten times as large.

    The builders should compile their kernels, so that the first call's memory is the work's own.
    """

    key: str
    title: str
    base: Builder
    tenfold: Mapping[str, Builder] = field(default_factory=dict)


class Measurement(NamedTuple):
    """Seconds of the first and the best call, and the process's peak and its rise in bytes."""

    first: float
    best: float
    peak: float
    added: float


def collect(name: str) -> list[Any]:
    """Return the ``ROWS`` or the ``SCALINGS`` of all row modules."""
    modules = sorted(module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]))
    return [
        item
        for module in modules
        if module.startswith("_speed_rows_")
        for item in getattr(importlib.import_module(f"benchmarks.{module}"), name, [])
    ]


def measure(
    key: str, name: str, device: str, cache: Path, answer: Path | None = None, once: bool = False
) -> Measurement:
    """Run one builder of a row or scaling in a new process whose compilers cache in ``cache``."""
    request = json.dumps([key, name, device, answer and str(answer), once])
    caches = dict.fromkeys(("NUMBA_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR"), str(cache))
    done = subprocess.run(
        [sys.executable, "-m", __name__, request],
        cwd=Path(__file__).parents[1],
        env=os.environ | caches,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        last_line = done.stderr.strip().rpartition("\n")[2]
        raise RuntimeError(last_line or f"exit status {done.returncode}")
    return Measurement(*json.loads(done.stdout.splitlines()[-1]))


def disagreement(first: Path, second: Path) -> float:
    """Return the largest relative difference between two saved answers."""
    with np.load(first) as ours, np.load(second) as theirs:
        if ours.files != theirs.files:
            return np.inf
        errors = []
        for name in ours.files:
            a, b = ours[name], theirs[name]
            errors.append(np.abs(a - b).max() / np.abs(a).max() if a.shape == b.shape else np.inf)
    return float(np.max(errors))


def _memory(entry: str) -> float:
    # getrusage would report the parent's peak, which a new process inherits.
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(entry):
                return 1024 * float(line.split()[1])
    return np.nan


def _timed(call: Callable[[], Any], device: str) -> tuple[float, tuple[Any, ...]]:
    start = time.perf_counter()
    result = call()
    parts = result if isinstance(result, tuple) else (result,)
    for part in parts:
        if hasattr(part, "block_until_ready"):
            part.block_until_ready()
    if device == "cuda" and "torch" in sys.modules:
        sys.modules["torch"].cuda.synchronize()
    return time.perf_counter() - start, parts


def _builder(key: str, name: str) -> Builder:
    for row in collect("ROWS"):
        if row.key == key:
            return next(entry.build for entry in row.contenders if entry.name == name)
    scaling = next(scaling for scaling in collect("SCALINGS") if scaling.key == key)
    return scaling.tenfold.get(name, scaling.base)


def _work(key: str, name: str, device: str, answer: str | None, once: bool) -> Measurement:
    call = _builder(key, name)(device)
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Forget the peak of the preparation.
    before = _memory("VmRSS")
    first, parts = _timed(call, device)
    peak = _memory("VmHWM")
    if device == "cuda":
        on_device = "jax" not in sys.modules
        before, peak = 0, sys.modules["torch"].cuda.max_memory_allocated() if on_device else np.nan
    if answer:
        np.savez(answer, *(p.detach().cpu() if hasattr(p, "detach") else p for p in parts))
    del parts
    # Only a call that is long and compiles nothing may stand for its own warm time.
    times = [first]
    if not once and (first < _LONG_CALL_SECONDS or "jax" in sys.modules or device == "cuda"):
        times.append(_timed(call, device)[0])
        while sum(times[1:]) < _WARM_SECONDS:
            times.append(_timed(call, device)[0])
    return Measurement(first, min(times), peak, peak - before)


if __name__ == "__main__":
    print(json.dumps(_work(*json.loads(sys.argv[1]))))
