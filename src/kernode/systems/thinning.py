"""Bound the cost of a step, however long the record."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from kernode.data.series import Series
from kernode.systems.guesses import typical_interval
from kernode.systems.law import Units

# Rows are merged only while this many remain in a unit of time, and the inputs change this little.
_FEWEST_IN_A_UNIT, _LOST_VARIANCE = 24, 0.01
_STRETCHES = 8


def thinned(runs: Sequence[Series], units: Units, most: int, hold: str) -> list[Series]:
    """Return at most about ``most`` rows: merge needlessly close ones, then take even stretches."""
    total = sum(map(len, runs))
    if total <= most:
        return list(runs)
    stride = min(
        math.ceil(total / most), int(units.time / typical_interval(runs) / _FEWEST_IN_A_UNIT)
    )
    while stride > 1 and _lost_variance(runs, units, stride) > _LOST_VARIANCE:
        stride //= 2
    runs = [_merged(run, stride, hold) for run in runs] if stride > 1 else runs
    if sum(map(len, runs)) <= most:
        return list(runs)
    stretches = []
    for run in runs:
        length = math.ceil(len(run) / math.ceil(len(run) * _STRETCHES / most))
        stretches += [run[first : first + length] for first in range(0, len(run), length)]
    count = max(1, most * len(stretches) // sum(map(len, stretches)))
    picked = torch.linspace(0, len(stretches) - 1, count).round().long().tolist()
    return [stretches[index] for index in picked]


def _merged(run: Series, stride: int, hold: str) -> Series:
    """Keep every ``stride``-th row. A held input becomes its mean until the next one kept."""
    # An output that is measured rarely must not fall between the rows that are kept.
    known = ~run.outputs.isnan()
    rare = known[:, known.sum(0) * stride < 2 * len(run)].any(1)
    rare[::stride] = True
    rows = rare.nonzero()[:, 0]
    kept = replace(run, times=run.times[rows], outputs=run.outputs[rows], inputs=run.inputs[rows])
    if hold == "linear" or len(kept) < 2:
        return kept
    areas = (run.inputs[:-1] * run.times.diff()[:, None]).cumsum(0)
    areas = torch.cat([torch.zeros_like(areas[:1]), areas])[rows]
    means = areas.diff(dim=0) / kept.times.diff()[:, None]
    return replace(kept, inputs=torch.cat([means, kept.inputs[-1:]]))


def _lost_variance(runs: Sequence[Series], units: Units, stride: int) -> float:
    blocks = [run.inputs[: len(run) // stride * stride] for run in runs]
    inputs = torch.cat(blocks) / units.input_scale
    if not inputs.numel():
        return 0.0
    return float(inputs.unflatten(0, (-1, stride)).var(1).mean(0).max())
