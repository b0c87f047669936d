"""What the data suggests before any fit: units, a time scale, hidden states and a linear law."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kernode.data.series import Series
from kernode.systems.law import Units
from kernode.systems.stepping import Track

_MOST_LAGS = 16
_FEWEST_LEVELS, _FEWEST_STUCK = 20, 8


def typical_interval(runs: Sequence[Series]) -> float:
    """Return the median time between rows."""
    return float(torch.cat([run.times.diff() for run in runs]).median())


def mean_and_spread(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return those of each column, past any NaN. A constant column's spread is its size, or 1."""
    mean = values.nanmean(0)
    spread = (values - mean).square().nanmean(0).sqrt()
    return mean, spread.where(spread > 1e-12 * mean.abs(), mean.abs().where(mean != 0, 1))


def units_of(runs: Sequence[Series], saturation: bool) -> Units:
    """Return units in which the outputs, the inputs and the outputs' rates have a size near 1."""
    outputs = mean_and_spread(torch.cat([run.outputs for run in runs]))
    inputs = mean_and_spread(torch.cat([run.inputs for run in runs]))
    limits = [[-math.inf, math.inf]] * len(outputs[0])
    if saturation:
        columns = torch.cat([run.outputs for run in runs]).cpu().T
        limits = [[-_ceiling(-column), _ceiling(column)] for column in columns]
    floor, ceiling = outputs[0].new_tensor(limits).T
    return Units(*outputs, *inputs, floor, ceiling, _time_scale(runs, outputs[1]))


def _ceiling(values: Tensor) -> float:
    """Return the greatest value if the series runs into it at speed and sticks, else infinity.

    A smooth peak or a resting level also repeats once rounded, but it is reached by the least step.
    """
    values = values[~values.isnan()]
    levels, counts = values.unique(return_counts=True)
    if len(levels) < _FEWEST_LEVELS or counts[-1] < max(
        _FEWEST_STUCK, 3 * int(counts[-4:-1].max())
    ):
        return math.inf
    stuck = values == levels[-1]
    arrivals = values.diff()[:-1][~stuck[:-2] & stuck[1:-1] & stuck[2:]]
    abrupt = arrivals > max(4 * float(levels.diff().min()), 1e-3 * float(values.std()))
    return float(levels[-1]) if int(abrupt.sum()) >= 2 else math.inf


def with_hidden(units: Units, hidden: int) -> Units:
    """Add that many states, of mean 0 and spread 1."""
    mean, scale = units.state_mean, units.state_scale
    mean, scale = (
        torch.cat([mean, mean.new_zeros(hidden)]),
        torch.cat([scale, scale.new_ones(hidden)]),
    )
    return units._replace(state_mean=mean, state_scale=scale)


def interpolated(times: Tensor, known_times: Tensor, values: Tensor) -> Tensor:
    """Return columns ``(T, c)`` at other ``times``, linearly across any NaN; 0 if all are NaN."""
    wanted, given = times.cpu().numpy(), known_times.cpu().numpy()
    found = np.zeros((len(wanted), values.shape[1]))
    for column, value in zip(found.T, values.detach().cpu().numpy().T, strict=True):
        if (known := ~np.isnan(value)).any():
            column[:] = np.interp(wanted, given[known], value[known])
    return torch.from_numpy(found).to(values)


def _time_scale(runs: Sequence[Series], spread: Tensor) -> float:
    """Return the lag over which the quicker outputs move by their spread, noise aside."""
    interval, longest = typical_interval(runs), max(map(len, runs))
    lags = sorted({round(1.3**power) for power in range(60) if 1.3**power <= max(longest / 2, 1)})
    filled = [(run.times, interpolated(run.times, run.times, run.outputs) / spread) for run in runs]
    spans, moves = [], []
    for lag in lags:
        spans.append(torch.cat([t[lag:] - t[:-lag] for t, _ in filled]).median())
        moves.append(torch.cat([y[lag:] - y[:-lag] for _, y in filled]).square().mean(0))
    move = torch.stack(moves)
    # Noise adds the same at every lag, and motion grows with the lag's square.
    noise = ((4 * move[0] - move[1]) / 3).clamp(min=0).minimum(move[0]) if move[1:].numel() else 0
    move = (move - noise).clamp_min(0)
    level = (0.5 * move.amax(0)).clamp(1e-12, 0.5)
    first = (move >= level).long().argmax(0)
    rates = move.gather(0, first[None])[0] / torch.stack(spans)[first].square()
    rate = float(rates.mean().sqrt())
    return max(1 / rate, interval / 2) if rate > 0 else interval * longest


def embedded(tracks: Sequence[Track], units: Units, hidden: int, reach: float) -> Tensor:
    """Return states ``(N, p + hidden)`` for all nodes: the outputs, and what their future adds.

    The outputs of the next ``reach`` units of time, less the inputs' part in them, depend on the
    state alone. The hidden states are their main directions beside the present outputs.
    """
    present = torch.cat([interpolated(t.times, t.times, t.outputs) for t in tracks])
    if not hidden:
        return present
    interval = float(torch.cat([track.times.diff() for track in tracks]).median())
    lags = max(min(round(reach * units.time / interval), _MOST_LAGS), hidden + 1)
    shifts = max(reach * units.time / lags, interval) * torch.arange(1, lags + 1).to(present)

    def shifted(offsets: Tensor, inputs: bool) -> Tensor:
        parts = []
        for track in tracks:
            times = (track.times[:, None] + offsets).flatten()
            values = track.inputs[track.rows] if inputs else track.outputs
            found = interpolated(times, track.times, values)
            parts.append(found.view(len(track), len(offsets) * values.shape[1]))
        return torch.cat(parts)

    future, coming = shifted(shifts, False), shifted(shifts - shifts[0], True)
    ones = torch.ones_like(present[:, :1])
    # Beside the past, the coming inputs are credited with their own effect only.
    reads = torch.cat([coming, shifted(-shifts, False), shifted(-shifts, True), present, ones], 1)
    future = future - coming @ regression(reads, future, 1e-3)[: coming.shape[1]]
    reads = torch.cat([present, ones], 1)
    future = future - reads @ regression(reads, future, 1e-9)
    sizes, directions = torch.linalg.eigh(future.T @ future / len(future))
    found = future @ directions[:, -hidden:] / sizes[-hidden:].clamp_min(1e-12).sqrt()
    return torch.cat([present, found.flip(1)], 1)


def linear_rates(tracks: Sequence[Track], units: Units, states: Tensor) -> Tensor:
    """Return ``[A, B, c]`` ``(d, d + k + 1)``, fitted to the steps between the ``states``."""
    reads, rates = [], []
    for track, z in zip(tracks, states.split([len(track) for track in tracks]), strict=True):
        steps = track.steps(units)
        sizes, inputs = steps.sizes[:-1], (steps.first + steps.last)[:-1, 0] / 2
        # Each step counts by its length, so that noise over a short one is not a huge rate.
        reads.append(sizes * torch.cat([(z[1:] + z[:-1]) / 2, inputs, torch.ones_like(sizes)], 1))
        rates.append(z.diff(dim=0))
    return regression(torch.cat(reads), torch.cat(rates), 1e-3).T


def regression(reads: Tensor, targets: Tensor, ridge: float) -> Tensor:
    """Return least-squares coefficients, with a ridge relative to the reads' mean square."""
    gram = reads.T @ reads
    penalty = ridge * gram.diagonal().mean().expand(len(gram))
    return torch.linalg.solve(gram + penalty.diag(), reads.T @ targets)
