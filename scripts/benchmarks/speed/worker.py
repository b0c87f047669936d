"""The fresh process in which one contender is measured."""

import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks._shared.memory import status_bytes
from benchmarks.speed.harness import Builder, Measurement, collect

_WARM_SECONDS = 1.0
_LONG_CALL_SECONDS = 5.0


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
    before = status_bytes("VmRSS")
    first, parts = _timed(call, device)
    peak = status_bytes("VmHWM")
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
