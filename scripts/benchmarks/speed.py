"""Time the fused kernels beside their peers, on the same work in float64."""

import argparse
import math
from fnmatch import fnmatch
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import _report as report
from benchmarks._speed_harness import Measurement, Row, Scaling, collect, disagreement, measure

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
    patterns = parser.parse_args(argv).rows
    for pattern in patterns:
        if not any(fnmatch(key, pattern) for key in keys):
            parser.error(f"no row matches {pattern!r}; choose from {', '.join(keys)}")
    chosen = {key for key in keys if any(fnmatch(key, pattern) for pattern in patterns)}

    import torch

    from benchmarks._speed_peak import peak_flops

    devices = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
    peak = peak_flops()
    print(f"Threads: {torch.get_num_threads()}. Devices: {', '.join(devices)}.", end=" ")
    print(f"Measured peak of the processor: {peak / 1e9:.0f} GFLOP/s.")
    faults = []
    if rows := [row for row in rows if row.key in chosen]:
        report.header(*_COLUMNS)
        for row in rows:
            with TemporaryDirectory() as folder:
                faults += _compare(row, devices, peak, Path(folder))
    if scalings := [scaling for scaling in scalings if scaling.key in chosen]:
        report.header("Work", "Ten times the", "Warm", "Growth", "Rise in memory", "Growth")
        with TemporaryDirectory() as folder:
            for scaling in scalings:
                _scale(scaling, Path(folder))
    if faults:
        raise SystemExit("\n".join(faults))


def _compare(row: Row, devices: list[str], peak: float, folder: Path) -> list[str]:
    """Print a row's lines, and return what failed or disagreed."""
    own, *others = row.contenders
    reference, answer = folder / "reference.npz", folder / "answer.npz"
    ours = measure(row.key, own.name, "cpu", folder, reference)
    cached = measure(row.key, own.name, "cpu", folder, once=True)
    share = f" ({row.flops / ours.best / peak:.0%} of peak)" if row.flops else ""
    first = f"{report.duration(ours.first)} ({report.duration(cached.first)} cached)"
    report.row(
        row.title, own.name, report.duration(ours.best) + share, "", "", first, _memory(ours), ""
    )
    faults = []
    for other, device in ((c, d) for d in devices for c in others if d in c.devices):
        label = other.name if device == "cpu" else f"{other.name}, {device}"
        if missing := [module for module in other.needs if not find_spec(module)]:
            report.row("", label, f"skipped: no {missing[0]}", *[""] * 5)
            continue
        try:
            theirs = measure(row.key, other.name, device, folder, answer)
        except RuntimeError as error:
            report.row("", label, "failed", *[""] * 5)
            faults.append(f"{row.key}: {label} failed: {error}")
            continue
        difference, ratio = disagreement(reference, answer), theirs.best / ours.best
        if not difference <= row.tolerance:
            faults.append(f"{row.key}: {label} differs from kernode by {difference:.1e}")
        target = ""
        if other.target and device == "cpu":
            target = f"{other.target:g}×, {'met' if ratio >= other.target else 'MISSED'}"
        timing = (
            report.duration(theirs.best),
            f"{ratio:.1f}×",
            target,
            report.duration(theirs.first),
        )
        report.row("", label, *timing, _memory(theirs), f"{difference:.0e}")
    return faults


def _scale(scaling: Scaling, cache: Path) -> None:
    base = measure(scaling.key, "", "cpu", cache)
    report.row(scaling.title, "", report.duration(base.best), "", _bytes(base.added), "")
    for name in scaling.tenfold:
        large = measure(scaling.key, name, "cpu", cache)
        growth = f"{large.added / base.added:.1f}×" if base.added > 0 else ""
        slower = f"{large.best / base.best:.1f}×"
        report.row("", name, report.duration(large.best), slower, _bytes(large.added), growth)


def _bytes(count: float) -> str:
    return "not measured" if math.isnan(count) else f"{count / 1e6:.0f} MB"


def _memory(measured: Measurement) -> str:
    return f"{_bytes(measured.peak)} ({_bytes(measured.added)})"
