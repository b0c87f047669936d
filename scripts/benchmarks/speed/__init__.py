"""Time the fused kernels beside their peers, on the same work in float64."""

import argparse
import math
from collections.abc import Callable
from fnmatch import fnmatch
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks._shared import report
from benchmarks._shared.report import duration
from benchmarks.speed.harness import Measurement, Row, Scaling, collect, disagreement, measure

_TOO_LONG_TO_REPEAT = 1.5
_COLUMNS = (
    "Work",
    "Contender",
    "Warm",
    "Against kernode",
    "Target",
    "First call",
    "Peak memory (rise)",
    "Difference",
)


def main(argv: list[str]) -> None:
    rows, scalings = collect("ROWS"), collect("SCALINGS")
    keys = [item.key for item in rows + scalings]
    parser = argparse.ArgumentParser(prog="benchmark.py speed", description=__doc__)
    parser.add_argument(
        "--rows", nargs="+", default=["*"], help=f"names or patterns among: {', '.join(keys)}"
    )
    parser.add_argument("--turns", type=int, default=3, help="fresh processes for each contender")
    arguments = parser.parse_args(argv)
    patterns, turns = arguments.rows, arguments.turns
    if turns < 1:
        parser.error("--turns must be at least 1")
    for pattern in patterns:
        if not any(fnmatch(key, pattern) for key in keys):
            parser.error(f"no row matches {pattern!r}; choose from {', '.join(keys)}")
    chosen = {key for key in keys if any(fnmatch(key, pattern) for pattern in patterns)}

    import torch

    from benchmarks.speed.peak import peak_flops

    devices = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
    peak = peak_flops()
    print(f"Threads: {torch.get_num_threads()}. Devices: {', '.join(devices)}.", end=" ")
    print(f"Measured peak of the processor: {peak / 1e9:.0f} GFLOP/s.")
    faults = []
    if rows := [row for row in rows if row.key in chosen]:
        report.header(*_COLUMNS)
        for row in rows:
            with TemporaryDirectory() as folder:
                faults += _compare(row, devices, peak, Path(folder), turns)
    if scalings := [scaling for scaling in scalings if scaling.key in chosen]:
        report.header("Work", "Ten times the", "Warm", "Growth", "Rise in memory", "Growth")
        with TemporaryDirectory() as folder:
            for scaling in scalings:
                _scale(scaling, Path(folder), turns)
    if faults:
        raise SystemExit("\n".join(faults))


def _compare(row: Row, devices: list[str], peak: float, folder: Path, turns: int) -> list[str]:
    """Print a row's lines, and return what failed or disagreed."""
    own, *others = row.contenders
    entries = {own.name: (own, "cpu")}
    for other, device in ((c, d) for d in devices for c in others if d in c.devices):
        entries[other.name if device == "cpu" else f"{other.name}, {device}"] = other, device
    answers = {label: folder / f"{index}.npz" for index, label in enumerate(entries)}
    jobs = {
        label: partial(measure, row.key, entry.name, device, folder, answers[label])
        for label, (entry, device) in entries.items()
        if all(map(find_spec, entry.needs))
    }
    found, errors = _in_turns(jobs, turns)
    faults = [f"{row.key}: {label} failed: {error}" for label, error in errors.items()]
    if own.name in errors:
        return faults
    ours, cached = found[own.name], measure(row.key, own.name, "cpu", folder, once=True)
    share = f" ({row.flops / ours.best / peak:.0%} of peak)" if row.flops else ""
    first = f"{duration(ours.first)} ({duration(cached.first)} cached)"
    report.row(row.title, own.name, duration(ours.best) + share, "", "", first, _memory(ours), "")
    for label, (other, device) in list(entries.items())[1:]:
        if label not in found:
            report.row("", label, "failed" if label in errors else "not installed", *[""] * 5)
            continue
        theirs, difference = found[label], disagreement(answers[own.name], answers[label])
        if not difference <= row.tolerance:
            faults.append(f"{row.key}: {label} differs from kernode by {difference:.1e}")
        ratio, target = theirs.best / ours.best, ""
        if other.target and device == "cpu":
            target = f"{other.target:g}×, {'met' if ratio >= other.target else 'MISSED'}"
        timing = duration(theirs.best), f"{ratio:.1f}×", target, duration(theirs.first)
        report.row("", label, *timing, _memory(theirs), f"{difference:.0e}")
    return faults


def _in_turns(
    jobs: dict[str, Callable[[], Measurement]], turns: int
) -> tuple[dict[str, Measurement], dict[str, str]]:
    """Measure each job in several rounds, since a shared machine has slow spells."""
    found: dict[str, Measurement] = {}
    errors: dict[str, str] = {}
    for _, (label, job) in product(range(turns), jobs.items()):
        before = found.get(label)
        if label in errors or (before and before.best > _TOO_LONG_TO_REPEAT):
            continue
        try:
            now = job()
        except RuntimeError as error:
            errors[label] = str(error)
            continue
        found[label] = before._replace(best=min(before.best, now.best)) if before else now
    return found, errors


def _scale(scaling: Scaling, cache: Path, turns: int) -> None:
    names = ["", *scaling.tenfold]
    found, errors = _in_turns(
        {n: partial(measure, scaling.key, n, "cpu", cache) for n in names}, turns
    )
    if errors:
        raise SystemExit(f"{scaling.key} failed: {errors}")
    base = found.pop("")
    report.row(scaling.title, "", duration(base.best), "", _bytes(base.added), "")
    for name, large in found.items():
        growth = f"{large.added / base.added:.1f}×" if base.added > 0 else ""
        slower = f"{large.best / base.best:.1f}×"
        report.row("", name, duration(large.best), slower, _bytes(large.added), growth)


def _bytes(count: float) -> str:
    return "not measured" if math.isnan(count) else f"{count / 1e6:.0f} MB"


def _memory(measured: Measurement) -> str:
    return f"{_bytes(measured.peak)} ({_bytes(measured.added)})"
