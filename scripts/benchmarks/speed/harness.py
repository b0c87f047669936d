"""What a row of the speed suite is, and how one contender is measured in a fresh process.

To add rows, write a module in the folder ``rows``, with a list ``ROWS`` of
``Row``, and optionally a list ``SCALINGS`` of ``Scaling``. Import peers inside the builders.
"""

import importlib
import json
import os
import pkgutil
import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# A builder takes a device, prepares the inputs, and returns the call to be timed. That call must
# return an array or a tuple of arrays, from NumPy, torch or JAX.
Builder = Callable[[str], Callable[[], Any]]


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
    modules = sorted(
        module.name for module in pkgutil.iter_modules([str(Path(__file__).with_name("rows"))])
    )
    return [
        item
        for module in modules
        for item in getattr(importlib.import_module(f"{__package__}.rows.{module}"), name, [])
    ]


def measure(
    key: str, name: str, device: str, cache: Path, answer: Path | None = None, once: bool = False
) -> Measurement:
    """Run one builder of a row or scaling in a new process whose compilers cache in ``cache``."""
    request = json.dumps([key, name, device, answer and str(answer), once])
    caches = dict.fromkeys(("NUMBA_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR"), str(cache))
    done = subprocess.run(
        [sys.executable, "-m", f"{__package__}.worker", request],
        cwd=Path(__file__).parents[2],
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
