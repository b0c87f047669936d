"""Settle every control's steps before any is taken, so that the loops never read the device."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kernode.dynamics import PiecewiseLinearControl
from kernode.dynamics.holder import is_customised
from kernode.dynamics.time_grid import Knots, smooth_intervals, step_runs
from kernode.errors import StabilityError
from kernode.meanfield.legs import (
    Floats,
    Leg,
    LinearLeg,
    Problem,
    Rows,
    SteadyLeg,
    VaryingLeg,
    steady_values,
)

# Multiples of the golden ratio: evenly spaced probes could all hit the zeros of a sine.
_PROBES = np.array([1.0, *(np.arange(20) * (math.sqrt(5) - 1) / 2 % 1)])
_RUNGS_PER_DOUBLING = 3
_LEAST_GROWTH = 1.1


class Plan(NamedTuple):
    """The legs in order, and which controls ``(P,)`` can take them."""

    legs: list[Leg]
    sound: NDArray[np.bool_]

    @property
    def steps(self) -> NDArray[np.int64]:
        """Each control's number of steps, and 0 for one that is not sound."""
        return np.sum([leg.counts for leg in self.legs], axis=0) * self.sound


@torch.no_grad()
def plan_automatic(
    problem: Problem, t_start: float, t_final: float, stops: Knots, max_steps: int
) -> Plan:
    """Give each control the steps that its own speed needs, landing on ``stops``."""
    legs = [_leg(problem, *span, None) for span in smooth_intervals(t_start, t_final, stops)]
    durations = np.array([[leg.duration] for leg in legs])
    needs = _estimated_rates(legs) * durations / problem.cfl
    plan = Plan(legs, np.ceil(needs).sum(0) <= max_steps)
    for leg, need in zip(legs, np.where(plan.sound, needs, 0), strict=True):
        leg.counts = _counts(leg, need)
        if isinstance(leg, VaryingLeg):
            _tighten(leg, need, plan.sound, max_steps)
    return Plan(legs, plan.sound & (plan.steps <= max_steps))


@torch.no_grad()
def plan_given(
    problem: Problem, t_start: float, t_final: float, stops: Knots, steps: int, max_steps: float
) -> Plan:
    """Give every control ``steps`` equal steps, or raise ``StabilityError``.

    A control that needs more than both ``steps`` and ``max_steps`` is marked unsound instead.
    """
    limit, count = _tolerated(problem), steps
    sound = np.ones(problem.field.control.batch_shape.numel(), dtype=bool)
    while True:
        runs = step_runs(t_start, t_final, count, stops)
        legs = [_leg(problem, run.start, run.end, run.steps) for run in runs]
        rates = _read_rates(legs, np.flatnonzero(sound))
        stable = (rates * np.array([[run.size] for run in runs])).max(0) <= limit
        needs = np.ceil(rates.max(0) * (t_final - t_start) / limit)
        hopeless = sound & ~stable & ~(needs <= max_steps)
        sound &= ~hopeless
        if hopeless.any() and count > steps:
            # The others may not have needed more steps at all.
            count = steps
        elif stable[sound].all():
            break
        else:
            # Other steps read a varying control at other times, so this count is checked in turn.
            least = count + 1 if count == steps else math.ceil(count * _LEAST_GROWTH)
            count = max(int(needs[sound].max()), least)
    if count == steps:
        return Plan(legs, sound)
    raise StabilityError(
        f"steps={steps} breaks the CFL bound of {problem.scheme.cfl_limit:g} for this field and "
        f"grid. Use steps={count}, or steps=None to have them chosen.",
        required_steps=count,
    )


def _leg(problem: Problem, start: float, end: float, steps: int | None) -> Leg:
    control = problem.field.control
    if problem.steady:
        return SteadyLeg(problem, start, end, steps)
    linear = type(control) is PiecewiseLinearControl and not is_customised(control, type(control))
    return (LinearLeg if linear else VaryingLeg)(problem, start, end, steps)


def _tolerated(problem: Problem) -> float:
    """Return the CFL limit, widened so that rounding cannot refuse a step exactly on it."""
    return problem.scheme.cfl_limit * (1 + 4 * torch.finfo(problem.mesh.dtype).eps)


def _on_host(values: Tensor) -> Floats:
    # Under torch.func, a tensor has no memory that NumPy could share.
    return np.array(values.tolist())


def _estimated_rates(legs: Sequence[Leg]) -> Floats:
    """Return peak rates ``(legs, P)``: exact for steady legs, and from probes for others."""
    problem, everyone = legs[0].problem, np.arange(len(legs[0].counts))
    if isinstance(legs[0], SteadyLeg):
        return _on_host(problem.peak_rates(*steady_values(legs, everyone)))
    pairs = [
        leg.values((leg.start + leg.duration * _PROBES).clip(max=leg.end), everyone) for leg in legs
    ]
    rates = _on_host(problem.peak_rates(*map(torch.stack, zip(*pairs, strict=True))))
    for leg, probed in zip(legs, rates, strict=True):
        if isinstance(leg, LinearLeg):
            leg.fastest, leg.margin = _PROBES[probed.argmax(0)], np.zeros(len(everyone))
    return rates.max(1)


def _read_rates(legs: Sequence[Leg], rows: Rows) -> Floats:
    """Return the peak rates ``(legs, P)`` over the very times at which the steps read them."""
    if isinstance(legs[0], SteadyLeg):
        return _estimated_rates(legs)
    rates = np.zeros((len(legs), len(legs[0].counts)))
    for leg, row in zip(legs, rates, strict=True):
        if isinstance(leg, VaryingLeg):
            row[rows] = _table_peaks(leg, rows, per_step=False)
    return rates


def _table_peaks(leg: VaryingLeg, rows: Rows, per_step: bool) -> Floats:
    """Return each control's peak rate over the leg, or its Courant number if ``per_step``."""
    worst = leg.problem.tensor(np.zeros(len(rows)))
    for running, w, b, sizes in leg.tables(rows):
        peaks = leg.problem.peak_rates(w, b).amax(1) * (sizes if per_step else 1)
        index = torch.as_tensor(running, device=worst.device)
        worst[index] = worst[index].maximum(peaks.amax(0))
    return _on_host(worst)


def _counts(leg: Leg, need: Floats) -> NDArray[np.int64]:
    need = need.clip(min=1)
    if type(leg) is VaryingLeg:
        # Few distinct counts mean few evaluations of the user's function.
        need = 2 ** (np.ceil(np.log2(need) * _RUNGS_PER_DOUBLING) / _RUNGS_PER_DOUBLING)
    return np.ceil(need).astype(np.int64)


def _tighten(leg: VaryingLeg, need: Floats, sound: NDArray[np.bool_], max_steps: int) -> None:
    """Add steps wherever the probes missed a peak; clear ``sound`` where none are enough."""
    rows = np.flatnonzero(sound)
    while len(rows):
        courant = _table_peaks(leg, rows, per_step=True)
        broken = ~(courant <= _tolerated(leg.problem))
        rows, growth = rows[broken], (courant[broken] / leg.problem.cfl).clip(min=_LEAST_GROWTH)
        raised = leg.counts[rows] * growth
        if isinstance(leg, LinearLeg):
            leg.margin[rows] += (raised - need[rows]) * leg.problem.cfl / leg.duration
        need[rows] = raised
        sound[rows] &= need[rows] <= max_steps
        rows = rows[sound[rows]]
        leg.counts[rows] = _counts(leg, need[rows])
