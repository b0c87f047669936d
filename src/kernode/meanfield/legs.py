"""Legs: the steps that each control of a batch takes across one smooth interval.

Automatic steps are full CFL steps and one shorter last one. As a control speeds up, a new last
step grows from length zero, so the result is continuous in the control.
"""

from abc import ABC, abstractmethod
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
from kernode.meanfield.mesh import Mesh, peak_rate, without_rounding_below_zero
from kernode.meanfield.scheme import Counts, Scheme, advance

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

    def tensor(self, values: NDArray[Any]) -> Tensor:
        """Return ``values`` in the mesh's dtype and on its device."""
        return torch.as_tensor(values, dtype=self.mesh.dtype, device=self.mesh.device)

    def flattened(self, w: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """Return one value of the control as ``(P, d, d)`` and ``(P, d)``."""
        batch, d = self.field.control.batch_shape, self.mesh.grid.dim
        w, b = (part.to(self.mesh.device, self.mesh.dtype) for part in (w, b))
        return w.expand(*batch, d, d).reshape(-1, d, d), b.expand(*batch, d).reshape(-1, d)

    def peak_rates(self, w: Tensor, b: Tensor) -> Tensor:
        """Return the peak rate ``(...)`` for ``w`` ``(..., d, d)``; NaN if it is not finite."""
        chunk = max(1, _TABLE_VALUES // self.mesh.size)
        parts = zip(w.flatten(0, -3).split(chunk), b.flatten(0, -2).split(chunk), strict=True)
        peaks = torch.cat([peak_rate(self.mesh.rates(self.field, *part)) for part in parts])
        # A bounded activation would hide an infinite weight.
        finite = w.isfinite().flatten(-2).all(-1) & b.isfinite().all(-1)
        return peaks.view(finite.shape).where(finite, torch.nan)


class Stretch(NamedTuple):
    """``run(state, *tensors)`` takes up to ``steps`` steps; gradients go to ``tensors``."""

    run: Callable[..., Tensor]
    tensors: tuple[Tensor, ...]
    steps: int


class Leg(ABC):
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
        pairs = [self.problem.flattened(*piece.at(float(t))) for t in times]
        w, b = (torch.stack(parts) for parts in zip(*pairs, strict=True))
        if len(rows) == len(self.counts):
            return w, b
        index = torch.as_tensor(rows, device=w.device)
        return w[:, index], b[:, index]

    def step_sizes(self, rate: Tensor, counts: Counts) -> tuple[Tensor, Tensor]:
        """Return the length of each control's full steps, and of its last one."""
        full = self.duration / (rate * (self.duration / self.problem.cfl)).clamp(min=1)
        last = self.duration - full * self.problem.tensor(counts - 1.0)
        return full, without_rounding_below_zero(last)

    @abstractmethod
    def stretches(self, rows: Rows, longest: int) -> Iterator[Stretch]:
        """Yield the steps of the controls ``rows``, at most ``longest`` at a time."""


class SteadyLeg(Leg):
    """The control is constant, so one set of face velocities serves every step."""

    def stretches(self, rows: Rows, longest: int) -> Iterator[Stretch]:
        w, b = (part[0] for part in self.values([self.start], rows))
        counts = self.counts[rows]
        total = int(counts.max())
        for first in range(0, total, longest):
            stop = min(first + longest, total)
            yield Stretch(partial(self._run, counts, first, stop), (w, b), stop - first)

    def _run(
        self, counts: Counts, first: int, stop: int, state: Tensor, w: Tensor, b: Tensor
    ) -> Tensor:
        scheme, mesh = self.problem.scheme, self.problem.mesh
        rates = mesh.rates(self.problem.field, w, b)
        if self.equal:
            sizes = self.problem.tensor(self.duration / counts)
            return advance(scheme, mesh, state, rates, sizes, counts.clip(first, stop) - first)
        full, last = self.step_sizes(peak_rate(rates), counts)
        state = advance(scheme, mesh, state, rates, full, (counts - 1).clip(first, stop) - first)
        if stop < counts.max():
            return state
        return advance(scheme, mesh, state, rates, last, np.ones_like(counts))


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

    def stretches(self, rows: Rows, longest: int) -> Iterator[Stretch]:
        for running, w, b, sizes in self.tables(rows, longest):
            index = None if len(running) == len(rows) else torch.as_tensor(running, device=w.device)
            yield Stretch(partial(self._run, index), (w, b, sizes), len(sizes))

    def _windows(self, rows: Rows, longest: int) -> Iterator[tuple[Rows, Counts]]:
        """Yield the controls still running, and as many steps as make a small table."""
        counts, first = self.counts[rows], 0
        while len(running := np.flatnonzero(counts > first)):
            values = len(running) * len(self.problem.scheme.nodes) * self.problem.mesh.size
            length = max(1, min(_TABLE_VALUES // values, _TABLE_STEPS, longest))
            yield running, np.arange(first, min(first + length, counts.max()))
            first += length

    def _run(
        self, index: Tensor | None, state: Tensor, w: Tensor, b: Tensor, sizes: Tensor
    ) -> Tensor:
        scheme, mesh = self.problem.scheme, self.problem.mesh
        nodes, controls = w.shape[1:3]
        rates = mesh.rates(self.problem.field, w.flatten(0, 2), b.flatten(0, 2))
        sizes = sizes[:, None].expand(w.shape[:3]).reshape(-1, *[1] * (state.ndim - 1))
        parts = (part.split(controls) for part in scheme.prepare(mesh, rates, sizes))
        coefficients = list(zip(*parts, strict=True))
        moving = state if index is None else state[index]
        for first in range(0, len(coefficients), nodes):
            moving = scheme.step(mesh, moving, coefficients[first : first + nodes])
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
            full, last = self.step_sizes(peak + problem.tensor(self.margin[rows]), counts)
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
