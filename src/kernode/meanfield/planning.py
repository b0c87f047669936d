"""Settle every control's steps before any is taken, so that the loops never read the device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kernode.dynamics.time_grid import smooth_intervals, step_runs
from kernode.errors import Remedy, StabilityError
from kernode.meanfield.host import on_host, worst
from kernode.meanfield.legs import Leg, LinearLeg, SteadyLeg, VaryingLeg, steady_reading
from kernode.meanfield.mesh import GOLDEN, peak_rate
from kernode.meanfield.problem import Floats, Problem
from kernode.meanfield.readers import CallReader, Rows
from kernode.meanfield.scheme import Counts
from kernode.numerics import refuse_frozen_branches, transforms

# Evenly spaced probes could all hit the zeros of a sine.
_PROBES = np.array([1.0, *(np.arange(20) * GOLDEN % 1)])
# An unknown field is also searched for bursts, at many times but few points.
_SCOUTED_TIMES, _SCOUTED_POINTS, _BURSTS = 256, 128, 3
# Steady rates of up to this many cells in all are kept for the steps.
_KEPT_CELLS = 2**20
_RUNGS_PER_DOUBLING = 3
_LEAST_GROWTH = 1.1


class Plan(NamedTuple):
    """The legs in order, and which controls ``(P,)`` can take them.

    For each of the others, ``steps`` is 0 and ``needs`` holds about how many it would take; that
    is not finite where its velocities are not. ``given`` says whether the caller chose the steps.
    """

    legs: list[Leg]
    sound: NDArray[np.bool_]
    steps: Counts
    needs: Floats
    given: bool = False


@torch.no_grad()
def plan_automatic(problem: Problem, max_steps: int) -> Plan:
    """Give each control the steps that its own speed needs, landing on every stop."""
    timeline = problem.timeline
    spans = smooth_intervals(timeline.start, timeline.end, timeline.stops)
    legs = [_leg(problem, *span, None) for span in spans]
    durations = np.array([[leg.duration] for leg in legs])
    needs = _estimated_rates(legs) * durations / problem.cfl
    sound = np.ceil(needs).sum(0) <= max_steps
    for leg, need in zip(legs, needs, strict=True):
        leg.counts = _counts(leg, np.where(sound, need, 0))
        if isinstance(leg, VaryingLeg):
            _tighten(leg, need, sound, max_steps)
    taken = _taken(legs)
    sound &= taken <= max_steps
    return Plan(legs, sound, taken * sound, np.maximum(np.ceil(needs).sum(0), taken))


@torch.no_grad()
def plan_given(problem: Problem, steps: int, max_steps: int, pooled: bool) -> Plan:
    """Give every control ``steps`` equal steps, or raise ``StabilityError``.

    A control that needs more than both ``steps`` and ``max_steps`` is marked unsound instead. If
    ``pooled``, the fastest member of a batch of ``vmap`` answers for all.
    """
    limit, count, timeline = _tolerated(problem), steps, problem.timeline
    sound = np.ones(problem.reader.batch.numel(), dtype=bool)
    unmet = np.zeros(len(sound))
    while True:
        runs = step_runs(timeline.start, timeline.end, count, timeline.stops)
        legs = [_leg(problem, run.start, run.end, run.steps) for run in runs]
        peaks = _read_rates(legs, np.flatnonzero(sound))
        rates = _values(worst(peaks) if pooled else peaks)
        stable = (rates * np.array([[abs(run.size)] for run in runs])).max(0) <= limit
        needs = np.ceil(rates.max(0) * abs(timeline.end - timeline.start) / limit)
        hopeless = sound & ~stable & ~(needs <= max_steps)
        sound &= ~hopeless
        unmet[hopeless] = needs[hopeless]
        if hopeless.any() and count > steps:
            # The others may not have needed more steps at all.
            count = steps
        elif stable[sound].all():
            break
        else:
            # Other steps read a varying field at other times, so this count is checked in turn.
            least = count + 1 if count == steps else math.ceil(count * _LEAST_GROWTH)
            count = max(int(needs[sound].max()), least)
    if count == steps:
        return Plan(legs, sound, _taken(legs) * sound, unmet, given=True)
    raise StabilityError(
        f"steps={steps} breaks the CFL bound of {problem.scheme.cfl_limit:g} for this field and "
        "grid.",
        required_steps=count,
        remedies=[
            Remedy("use {}", "steps", count),
            Remedy("leave {} unset to have them chosen", "steps"),
        ],
    )


def _leg(problem: Problem, start: float, end: float, steps: int | None) -> Leg:
    reader = problem.reader
    kind = SteadyLeg if reader.steady else LinearLeg if reader.linear else VaryingLeg
    return kind(problem, start, end, steps)


def _taken(legs: Sequence[Leg]) -> Counts:
    return np.sum([leg.counts for leg in legs], axis=0)


def _tolerated(problem: Problem) -> float:
    """Return the CFL limit, widened so that rounding cannot refuse a step exactly on it."""
    return problem.scheme.cfl_limit * (1 + 4 * torch.finfo(problem.mesh.dtype).eps)


def _values(rates: Tensor) -> Floats:
    try:
        return on_host(rates)
    except RuntimeError:
        refuse_frozen_branches(
            "Each field's number of steps",
            "Give steps, with on_divergence='raise', or pass a batch of controls.",
        )
        raise


def _estimated_rates(legs: Sequence[Leg]) -> Floats:
    """Return peak rates ``(legs, P)``: exact for steady legs, and from probes for others."""
    problem, everyone = legs[0].problem, np.arange(len(legs[0].counts))
    if isinstance(legs[0], SteadyLeg):
        return _values(_read_rates(legs, everyone))
    asked = [(leg.start, leg.end, [*leg.times(_PROBES).tolist(), *_bursts(leg)]) for leg in legs]
    rates = _values(problem.peak_rates(problem.read(asked, everyone)))
    rates = rates.reshape(len(legs), -1, len(everyone))
    for leg, probed in zip(legs, rates, strict=True):
        if isinstance(leg, LinearLeg):
            leg.fastest, leg.margin = _PROBES[probed.argmax(0)], np.zeros(len(everyone))
    return rates.max(1)


def _bursts(leg: Leg) -> list[float]:
    """Return the times at which an unknown field looks fastest, lest every step miss them."""
    reader, timeline = leg.problem.reader, leg.problem.timeline
    if not isinstance(reader, CallReader):
        return []
    share = leg.duration / abs(timeline.end - timeline.start)
    count = max(_BURSTS, math.ceil(_SCOUTED_TIMES * share))
    times = leg.times((np.arange(count) + GOLDEN) / count)
    velocity, points = reader.motion.between(leg.span), reader.mesh.scattered(_SCOUTED_POINTS)
    speeds = torch.stack([velocity(time, points) for time in times.tolist()]).abs()
    rates = speeds / speeds.new_tensor(reader.mesh.grid.spacing)
    return times[_values(rates.sum(2).amax(1)).argsort()[-_BURSTS:]].tolist()


def _read_rates(legs: Sequence[Leg], rows: Rows) -> Tensor:
    """Return the peak rates ``(legs, P)`` over the very times at which the steps read them."""
    if varying := [_table_peaks(leg, rows, False) for leg in legs if isinstance(leg, VaryingLeg)]:
        return torch.stack(varying)
    problem, controls = legs[0].problem, len(legs[0].counts)
    keeps = problem.reader.trusted and len(legs) * controls * problem.mesh.size <= _KEPT_CELLS
    if not keeps or transforms():
        return problem.peak_rates(steady_reading(legs, np.arange(controls)))
    with torch.set_grad_enabled(problem.recording):
        reading = steady_reading(legs, np.arange(controls))
        rates = problem.rates(reading, 2)
        for leg, own in zip(legs, rates.split(1), strict=True):
            leg.planned = own
    return problem.where_finite(reading, peak_rate(rates.flatten(0, 1)).view(len(legs), controls))


def _table_peaks(leg: VaryingLeg, rows: Rows, per_step: bool) -> Tensor:
    """Return the peak rates ``(P,)`` over the leg, or the Courant numbers if ``per_step``.

    They are zero for the controls that are not in ``rows``.
    """
    found = leg.problem.tensor(np.zeros(len(leg.counts)))
    for running, reading, sizes in leg.tables(rows) if len(rows) else ():
        peaks = leg.problem.peak_rates(reading).amax(1) * (sizes if per_step else 1)
        index = torch.as_tensor(rows[running], device=found.device)
        found = found.index_put((index,), found[index].maximum(peaks.amax(0)))
    return found


def _counts(leg: Leg, need: Floats) -> Counts:
    need = need.clip(min=1)
    if leg.equal:
        # Few distinct counts mean few evaluations of the user's function.
        need = 2 ** (np.ceil(np.log2(need) * _RUNGS_PER_DOUBLING) / _RUNGS_PER_DOUBLING)
    return np.ceil(need).astype(np.int64)


def _tighten(leg: VaryingLeg, need: Floats, sound: NDArray[np.bool_], max_steps: int) -> None:
    """Add steps wherever the probes missed a peak; clear ``sound`` where none are enough."""
    rows = np.flatnonzero(sound)
    while len(rows):
        courant = _values(_table_peaks(leg, rows, per_step=True))[rows]
        broken = ~(courant <= _tolerated(leg.problem))
        rows, growth = rows[broken], (courant[broken] / leg.problem.cfl).clip(min=_LEAST_GROWTH)
        raised = leg.counts[rows] * growth
        if isinstance(leg, LinearLeg):
            leg.margin[rows] += (raised - need[rows]) * leg.problem.cfl / leg.duration
        need[rows] = raised
        sound[rows] &= need[rows] <= max_steps
        rows = rows[sound[rows]]
        leg.counts[rows] = _counts(leg, need[rows])
