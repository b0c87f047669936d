"""Legs: the steps that each control of a batch takes across one smooth interval.

Automatic steps are full CFL steps and one shorter last one. As a control speeds up, a new last
step grows from length zero, so the result is continuous in the control.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kernode.dynamics import VectorField
from kernode.dynamics.controls import Piece
from kernode.dynamics.holder import is_customised
from kernode.meanfield.mesh import Mesh, peak_rate, without_rounding_below_zero
from kernode.meanfield.scheme import Counts, Scheme, Stepper

Rows = NDArray[np.int64]
Floats = NDArray[np.float64]
_TABLE_VALUES = 2**17
_TABLE_STEPS = 64


@dataclass(frozen=True)
class Problem:
    """What is solved, and how; ``cfl`` is the Courant number of automatic steps."""

    field: VectorField
    mesh: Mesh
    scheme: Scheme
    cfl: float

    @property
    def steady(self) -> bool:
        """Whether the control is constant between knots; a hook may make it depend on time."""
        control = self.field.control
        return control.stepwise and not is_customised(control, type(control))

    def tensor(self, values: NDArray[Any]) -> Tensor:
        """Return ``values`` in the mesh's dtype and on its device."""
        return torch.as_tensor(values, dtype=self.mesh.dtype, device=self.mesh.device)

    def stacked(self, values: Sequence[tuple[Tensor, Tensor]], rows: Rows) -> tuple[Tensor, Tensor]:
        """Return ``T`` values of the controls ``rows`` as ``(T, R, d, d)`` and ``(T, R, d)``."""
        batch, d = self.field.control.batch_shape, self.mesh.grid.dim

        def stack(parts: Sequence[Tensor], *ending: int) -> Tensor:
            shape = (*batch, *ending)
            whole = torch.stack([p if p.shape == shape else p.expand(shape) for p in parts])
            whole = whole.to(self.mesh.device, self.mesh.dtype).reshape(len(parts), -1, *ending)
            if len(rows) == batch.numel():
                return whole
            return whole[:, torch.as_tensor(rows, device=whole.device)]

        w, b = zip(*values, strict=True)
        return stack(w, d, d), stack(b, d)

    def step_sizes(self, durations: Floats, rate: Tensor, counts: Counts) -> tuple[Tensor, Tensor]:
        """Return the length of each control's full steps, and of its last one."""
        duration = self.tensor(durations)
        full = duration / (rate * self.tensor(durations / self.cfl)).clamp(min=1)
        return full, without_rounding_below_zero(duration - full * self.tensor(counts - 1.0))

    def peak_rates(self, w: Tensor, b: Tensor) -> Tensor:
        """Return the peak rate ``(...)`` for ``w`` ``(..., d, d)``; NaN if it is not finite."""
        chunk = max(1, _TABLE_VALUES // self.mesh.size)
        parts = zip(w.flatten(0, -3).split(chunk), b.flatten(0, -2).split(chunk), strict=True)
        peaks = torch.cat([self.mesh.peak_rates(self.field, *part) for part in parts])
        # A bounded activation would hide an infinite weight.
        finite = w.isfinite().flatten(-2).all(-1) & b.isfinite().all(-1)
        return peaks.view(finite.shape).where(finite, torch.nan)


class Stretch(NamedTuple):
    """``run(state, *tensors)`` takes up to ``steps`` steps; gradients go to ``tensors``."""

    run: Callable[..., Tensor]
    tensors: tuple[Tensor, ...]
    steps: int


class Leg:
    """``counts[p]`` steps of control ``p`` from ``start`` to ``end``, all alike if ``equal``."""

    def __init__(self, problem: Problem, start: float, end: float, steps: int | None) -> None:
        self.problem, self.start, self.end, self.duration = problem, start, end, end - start
        self.equal = steps is not None
        self.counts: Counts = np.full(problem.field.control.batch_shape.numel(), steps or 1)

    def piece(self) -> Piece:
        """Return the control afresh: views that were made while planning record no gradient."""
        return self.problem.field.control.piece(self.start, self.end)

    def values(self, times: Sequence[float] | Floats, rows: Rows) -> tuple[Tensor, Tensor]:
        """Return ``w`` ``(T, R, d, d)`` and ``b`` ``(T, R, d)`` of the controls ``rows``."""
        piece = self.piece()
        return self.problem.stacked([piece.at(float(t)) for t in times], rows)


class SteadyLeg(Leg):
    """The control is constant, so one set of face velocities serves every step."""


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
        total, most = int(leg.counts[rows].max()), _TABLE_VALUES / len(rows) / leg.problem.mesh.size
        for first in range(0, total, longest):
            span = _Span(leg, first, min(first + longest, total))
            if spans and (len(spans) + 1 > most or _length([*spans, span]) > longest):
                yield _steady_stretch(spans, rows, stepper)
                spans = []
            spans.append(span)
    if spans:
        yield _steady_stretch(spans, rows, stepper)


def steady_values(legs: Sequence[Leg], rows: Rows) -> tuple[Tensor, Tensor]:
    """Return ``w`` ``(legs, R, d, d)`` and ``b`` ``(legs, R, d)`` of the controls ``rows``."""
    return legs[0].problem.stacked([leg.piece().at(leg.start) for leg in legs], rows)


def _length(spans: Sequence[_Span]) -> int:
    return sum(span.stop - span.first for span in spans)


def _steady_stretch(spans: Sequence[_Span], rows: Rows, stepper: Stepper) -> Stretch:
    legs = [span.leg for span in spans]
    problem, counts = legs[0].problem, np.stack([leg.counts[rows] for leg in legs])
    durations = np.array([[leg.duration] for leg in legs])
    first, stop = np.array([[span.first, span.stop] for span in spans]).T[..., None]

    def run(state: Tensor, w: Tensor, b: Tensor) -> Tensor:
        rates = problem.mesh.rates(problem.field, w.flatten(0, 1), b.flatten(0, 1))
        if legs[0].equal:
            sizes = problem.tensor(durations / counts)[:, None]
            taken = counts.clip(first, stop) - first
        else:
            peaks = peak_rate(rates).view(counts.shape)
            sizes = torch.stack(problem.step_sizes(durations, peaks, counts), 1)
            ending = np.broadcast_to(stop == counts.max(1, keepdims=True), counts.shape)
            taken = np.stack([(counts - 1).clip(first, stop) - first, ending], 1)
        shares = _shares(rates.unflatten(0, (len(legs), 1, -1)), sizes).flatten(0, 1)[:, None]
        return stepper(problem.scheme, problem.mesh, state, shares, taken.reshape(-1, len(rows)))

    return Stretch(run, steady_values(legs, rows), _length(spans))


def _shares(rates: Tensor, sizes: Tensor) -> Tensor:
    """Multiply ``rates`` by the ``sizes`` of steps, which match their leading axes."""
    return rates * sizes.reshape(*sizes.shape, *[1] * (rates.ndim - sizes.ndim))


class Table(NamedTuple):
    """``S`` steps of the ``R`` controls ``running``, which index the rows that were asked for.

    ``w`` is ``(S, nodes, R, d, d)``, ``b`` is ``(S, nodes, R, d)`` and ``sizes`` is ``(S, R)``,
    with zeros after a control's last step.
    """

    running: Rows
    w: Tensor
    b: Tensor
    sizes: Tensor


class VaryingLeg(Leg):
    """The control is any function of time. It takes one time for its whole batch, so steps are
    equal, and controls with the same count share its evaluations."""

    def tables(self, rows: Rows, longest: int = _TABLE_STEPS) -> Iterator[Table]:
        """Yield the control at every time at which the scheme reads it."""
        nodes = np.array(self.problem.scheme.nodes)
        for running, steps in self._windows(rows, longest):
            counts = self.counts[rows[running]]
            groups = []
            for count in np.unique(counts):
                shares = (steps[steps < count, None] + nodes) / count
                times = (self.start + self.duration * shares).clip(max=self.end)
                values = self.values(times.flatten(), rows[running][counts == count])
                held = torch.arange(len(steps), device=values[0].device).clamp(max=len(times) - 1)
                groups.append([part.unflatten(0, times.shape)[held] for part in values])
            inverse = torch.as_tensor(counts.argsort(kind="stable").argsort(), device=held.device)
            w, b = (torch.cat(parts, 2)[:, :, inverse] for parts in zip(*groups, strict=True))
            sizes = (steps[:, None] < counts) * self.duration / counts
            yield Table(running, w, b, self.problem.tensor(sizes))

    def stretches(self, rows: Rows, longest: int, stepper: Stepper) -> Iterator[Stretch]:
        """Yield the steps of the controls ``rows``, at most ``longest`` at a time."""
        for running, w, b, sizes in self.tables(rows, longest):
            index = None if len(running) == len(rows) else torch.as_tensor(running, device=w.device)
            yield Stretch(partial(self._run, stepper, index), (w, b, sizes), len(sizes))

    def _windows(self, rows: Rows, longest: int) -> Iterator[tuple[Rows, Counts]]:
        """Yield the controls still running, and as many steps as make a small table."""
        counts, first = self.counts[rows], 0
        while len(running := np.flatnonzero(counts > first)):
            values = len(running) * len(self.problem.scheme.nodes) * self.problem.mesh.size
            length = max(1, min(_TABLE_VALUES // values, _TABLE_STEPS, longest))
            yield running, np.arange(first, min(first + length, counts.max()))
            first += length

    def _run(self, stepper: Stepper, index: Tensor | None, state: Tensor, *table: Tensor) -> Tensor:
        (w, b, sizes), scheme, mesh = table, self.problem.scheme, self.problem.mesh
        rates = mesh.rates(self.problem.field, w.flatten(0, 2), b.flatten(0, 2))
        shares = _shares(rates.unflatten(0, w.shape[:3]), sizes[:, None])
        moving = state if index is None else state[index]
        moving = stepper(scheme, mesh, moving, shares, np.ones(sizes.shape, np.int64))
        return moving if index is None else state.index_copy(0, index, moving)


class LinearLeg(VaryingLeg):
    """The control is linear in time, so each member of the batch can keep its own clock.

    Attributes:
        fastest: The share of the interval at which each control's rate was seen to peak.
        margin: Added to that rate where the true peak proved to be higher.
    """

    fastest: Floats
    margin: Floats

    def tables(self, rows: Rows, longest: int = _TABLE_STEPS) -> Iterator[Table]:
        problem, counts = self.problem, self.counts[rows]
        ends = self.values([self.start, self.end], rows)
        if self.equal:
            full = last = problem.tensor(self.duration / counts)
        else:
            peak = problem.peak_rates(*_between(*ends, problem.tensor(self.fastest[rows])))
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
            yield Table(running, *_between(ends[0][:, index], ends[1][:, index], shares), sizes)


def _between(w: Tensor, b: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Interpolate ``w`` ``(2, R, d, d)`` and ``b`` ``(2, R, d)`` at ``shares`` ``(..., R)``."""
    return w[0].lerp(w[1], shares[..., None, None]), b[0].lerp(b[1], shares[..., None])
