"""Legs: the steps that each control of a batch takes across one smooth interval.

Automatic steps are full CFL steps and one shorter last one. As a control speeds up, a new last
step grows from length zero, so the result is continuous in the control.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.meanfield.mesh import Rates, peak_rate
from kernode.meanfield.problem import TABLE_VALUES, Floats, Problem, scaled
from kernode.meanfield.readers import Reading, Rows
from kernode.meanfield.scheme import Counts, Stepper, take_steps

_TABLE_STEPS = 64


class Stretch(NamedTuple):
    """``run(state, *tensors)`` takes up to ``steps`` steps; gradients go to ``tensors``."""

    run: Callable[..., Tensor]
    tensors: tuple[Tensor, ...]
    steps: int


class Leg:
    """``counts[p]`` steps of control ``p`` from ``start`` to ``end``, all alike if ``equal``.

    Attributes:
        planned: The steady rates ``(1, P, 2 d, ...)`` that planning read, if it kept them.
    """

    planned: Rates | None = None

    def __init__(self, problem: Problem, start: float, end: float, steps: int | None) -> None:
        self.problem, self.start, self.end = problem, start, end
        self.duration = abs(end - start)
        self.equal = steps is not None or problem.reader.equal_steps
        self.span = min(start, end), max(start, end)
        self.counts: Counts = np.full(problem.reader.batch.numel(), steps or 1)

    def times(self, shares: Floats) -> Floats:
        """Return the times at these shares of the way."""
        return (self.start + (self.end - self.start) * shares).clip(*self.span)

    def read(self, times: Sequence[float], rows: Rows) -> Reading:
        """Return the reading ``(T, R, ...)`` of the controls ``rows``."""
        return self.problem.read([(self.start, self.end, times)], rows)

    def nudge(self, time: float, length: Tensor, rows: Rows) -> Stretch:
        """Return a step at ``time`` whose ``length`` is zero, but carries a derivative."""
        problem = self.problem

        def run(state: Tensor, length: Tensor, *reading: Tensor) -> Tensor:
            shares, once = problem.rates(reading, 2)[None] * length, np.ones((1, len(rows)), int)
            return take_steps(problem.scheme, problem.mesh, state, shares, once)

        return Stretch(run, (problem.tensor(length), *self.read([time], rows)), 1)


class SteadyLeg(Leg):
    """The field is constant, so one set of face velocities serves every step."""


class _Span(NamedTuple):
    """The steps of a steady leg from ``first`` up to ``stop``."""

    leg: Leg
    first: int
    stop: int


def stretches(legs: Sequence[Leg], rows: Rows, longest: int, stepper: Stepper) -> Iterator[Stretch]:
    """Yield the steps of the controls ``rows`` along ``legs``, at most ``longest`` at a time."""
    # Steady legs share a stretch, since on a small grid their velocities cost more than the steps.
    spans: list[_Span] = []
    for leg in legs:
        if isinstance(leg, VaryingLeg):
            yield from leg.stretches(rows, longest, stepper)
            continue
        total, most = int(leg.counts[rows].max()), TABLE_VALUES / len(rows) / leg.problem.mesh.size
        for first in range(0, total, longest):
            span = _Span(leg, first, min(first + longest, total))
            if spans and (len(spans) + 1 > most or _length([*spans, span]) > longest):
                yield _steady_stretch(spans, rows, stepper)
                spans = []
            spans.append(span)
    if spans:
        yield _steady_stretch(spans, rows, stepper)


def steady_reading(legs: Sequence[Leg], rows: Rows) -> Reading:
    """Return the reading ``(legs, R, ...)`` of the controls ``rows``."""
    return legs[0].problem.read([(leg.start, leg.end, [leg.start]) for leg in legs], rows)


def joined(parts: list[Tensor], axis: int) -> Tensor:
    """Return ``torch.cat(parts, axis)``, without a copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def _length(spans: Sequence[_Span]) -> int:
    return sum(span.stop - span.first for span in spans)


def _steady_stretch(spans: Sequence[_Span], rows: Rows, stepper: Stepper) -> Stretch:
    legs = [span.leg for span in spans]
    problem, counts = legs[0].problem, np.stack([leg.counts[rows] for leg in legs])
    durations = np.array([[leg.duration] for leg in legs])
    first, stop = np.array([[span.first, span.stop] for span in spans]).T[..., None]

    def run(state: Tensor, *reading: Tensor) -> Tensor:
        return step(state, problem.rates(reading, 2))

    def step(state: Tensor, rates: Rates) -> Tensor:
        if legs[0].equal:
            sizes = problem.tensor(durations / counts)[:, None]
            taken = counts.clip(first, stop) - first
        else:
            peaks = peak_rate(rates.flatten(0, 1)).view(counts.shape)
            sizes = torch.stack(problem.step_sizes(durations, peaks, counts), 1)
            ending = np.broadcast_to(stop == counts.max(1, keepdims=True), counts.shape)
            taken = np.stack([(counts - 1).clip(first, stop) - first, ending], 1)
        shares = scaled(rates[:, None], sizes).flatten(0, 1)[:, None]
        return problem.step(stepper, state, shares, taken.reshape(-1, len(rows)))

    known = [leg.planned for leg in legs if leg.planned is not None]
    if known and known[0].shape[1] == len(rows):
        return Stretch(step, (joined(known, 0),), _length(spans))
    return Stretch(run, steady_reading(legs, rows), _length(spans))


class Table(NamedTuple):
    """``S`` steps of the ``R`` controls ``running``, which index the rows that were asked for.

    ``reading`` is ``(S, nodes, R, ...)`` and ``sizes`` is ``(S, R)``, with zeros after a
    control's last step.
    """

    running: Rows
    reading: Reading
    sizes: Tensor


class VaryingLeg(Leg):
    """The field is any function of time. It takes one time for its whole batch, so steps are
    equal, and controls with the same count share its evaluations."""

    def tables(self, rows: Rows, longest: int = _TABLE_STEPS) -> Iterator[Table]:
        """Yield the field at every time at which the scheme reads it."""
        nodes = np.array(self.problem.scheme.nodes)
        for running, steps in self._windows(rows, longest):
            counts = self.counts[rows[running]]
            groups = []
            for count in np.unique(counts):
                times = self.times((steps[steps < count, None] + nodes) / count)
                reading = self.read(times.flatten().tolist(), rows[running][counts == count])
                held = np.arange(len(steps)).clip(max=len(times) - 1)
                groups.append([_taken(part.unflatten(0, times.shape), 0, held) for part in reading])
            inverse = counts.argsort(kind="stable").argsort()
            joined = (
                _taken(torch.cat(parts, 2), 2, inverse) for parts in zip(*groups, strict=True)
            )
            sizes = (steps[:, None] < counts) * self.duration / counts
            yield Table(running, tuple(joined), self.problem.tensor(sizes))

    def stretches(self, rows: Rows, longest: int, stepper: Stepper) -> Iterator[Stretch]:
        """Yield the steps of the controls ``rows``, at most ``longest`` at a time."""
        for running, reading, sizes in self.tables(rows, longest):
            everyone = len(running) == len(rows)
            index = None if everyone else torch.as_tensor(running, device=sizes.device)
            yield Stretch(partial(self._run, stepper, index), (sizes, *reading), len(sizes))

    def _windows(self, rows: Rows, longest: int) -> Iterator[tuple[Rows, Counts]]:
        """Yield the controls still running, and as many steps as make a small table."""
        counts, first = self.counts[rows], 0
        while len(running := np.flatnonzero(counts > first)):
            values = len(running) * len(self.problem.scheme.nodes) * self.problem.mesh.size
            length = max(1, min(TABLE_VALUES // values, _TABLE_STEPS, longest))
            yield running, np.arange(first, min(first + length, counts.max()))
            first += length

    def _run(self, stepper: Stepper, index: Tensor | None, state: Tensor, *table: Tensor) -> Tensor:
        sizes, *reading = table
        shares = scaled(self.problem.rates(reading, 3), sizes[:, None])
        moving = state if index is None else state[index]
        moving = self.problem.step(stepper, moving, shares, np.ones(sizes.shape, np.int64))
        return moving if index is None else state.index_copy(0, index, moving)


class LinearLeg(VaryingLeg):
    """The reading is linear in time, so each member of the batch can keep its own clock.

    Attributes:
        fastest: The share of the interval at which each control's rate was seen to peak.
        margin: Added to that rate where the true peak proved to be higher.
    """

    fastest: Floats
    margin: Floats

    def tables(self, rows: Rows, longest: int = _TABLE_STEPS) -> Iterator[Table]:
        problem, counts = self.problem, self.counts[rows]
        ends = self.read([self.start, self.end], rows)
        if self.equal:
            full = last = problem.tensor(self.duration / counts)
        else:
            peak = problem.peak_rates(_between(ends, problem.tensor(self.fastest[rows])))
            peak = peak + problem.tensor(self.margin[rows])
            full, last = problem.step_sizes(np.array([self.duration]), peak, counts)
        nodes = problem.tensor(np.array(problem.scheme.nodes))[:, None]
        for running, steps in self._windows(rows, longest):
            index = torch.as_tensor(running, device=full.device)
            final, step = counts[running] - 1, steps[:, None]
            sizes = full[index] * problem.tensor(step < final)
            sizes = sizes + last[index] * problem.tensor(step == final)
            begun = full[index] * problem.tensor(np.minimum(step, final))
            shares = (begun[:, None] + nodes * sizes[:, None]) / self.duration
            yield Table(running, _between([part[:, index] for part in ends], shares), sizes)


def _between(ends: Sequence[Tensor], shares: Tensor) -> Reading:
    """Interpolate a reading ``(2, R, ...)`` at ``shares`` ``(..., R)``."""
    return tuple(p[0].lerp(p[1], shares.view(*shares.shape, *[1] * (p.ndim - 2))) for p in ends)


def _taken(values: Tensor, axis: int, index: Counts) -> Tensor:
    return values.index_select(axis, torch.as_tensor(index, device=values.device))
