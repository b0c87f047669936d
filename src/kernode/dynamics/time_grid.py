"""Time steps that land on a control's knots. Times are Python floats, so no device is read."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kernode.dynamics.holder import as_float_tensor
from kernode.errors import InputError
from kernode.numerics import carries_derivative, number

Time = float | Tensor
Span = tuple[float, float]


class Trajectory(NamedTuple):
    """``states[k]`` is the state at ``times[k]``; ``times`` is float64 and on the CPU."""

    times: Tensor
    states: Tensor


@dataclass(frozen=True)
class Knots:
    """The times at which a control may jump or bend.

    Attributes:
        times: Increasing times.
        slack: Times this close to a knot are the knot; it covers the rounding of their dtype.
        bounding: Whether the control is undefined before the first and after the last.
    """

    times: tuple[float, ...] = ()
    slack: float = 0.0
    bounding: bool = False

    @classmethod
    def parse(cls, knots: Any, bounding: bool, name: str = "knots") -> "Knots":
        """Check the caller's knots, a 1-D tensor or a sequence of numbers."""
        if isinstance(knots, Tensor) and knots.requires_grad:
            raise InputError(f"{name} take no gradient. Pass them detached.")
        given = as_float_tensor(name, knots)
        if given.ndim != 1:
            raise InputError(f"{name} must have one axis, not the shape {tuple(given.shape)}.")
        times = tuple(given.double().tolist())
        for index, (before, time) in enumerate(pairwise([-math.inf, *times])):
            if not before < time < math.inf:
                raise InputError(
                    f"{name} must be finite and strictly increasing, but entry {index} is {time} "
                    f"after {before}. Sort them and merge repeats, or pass float64."
                )
        eps = torch.finfo(given.dtype).eps
        return cls(times, 0.0, bounding)._with_slack(4 * eps * max(map(abs, times), default=0.0))

    @classmethod
    def union(cls, parts: Sequence["Knots"]) -> "Knots":
        """Return all knots of ``parts``; those that differ by rounding alone become one."""
        parts = [part for part in parts if part.times]
        if len(parts) < 2:
            return parts[0] if parts else cls()
        finest = min(part.narrowest for part in parts) / 4
        times: list[float] = []
        for time in sorted({time for part in parts for time in part.times}):
            slack = min(max(part.slack_near(time) for part in parts), finest)
            if not times or time - times[-1] > slack:
                times.append(time)
        return cls(tuple(times))._with_slack(max(part.slack for part in parts))

    @property
    def narrowest(self) -> float:
        """The shortest time between two knots."""
        return min((b - a for a, b in pairwise(self.times)), default=math.inf)

    def as_tensor(self) -> Tensor:
        """Return the knots in the form that a ``state_dict`` holds."""
        return torch.tensor([self.slack, *self.times], dtype=torch.float64)

    def from_tensor(self, state: Tensor) -> "Knots":
        """Return knots like these from the result of ``as_tensor``."""
        slack, *times = state.tolist()
        return Knots(tuple(times), slack, self.bounding)

    def holds(self, time: float, *span: float) -> bool:
        """Return whether ``time`` is a knot, up to the slack over ``span``."""
        index, slack = bisect_right(self.times, time), 2 * self.slack_near(*span)
        return any(abs(time - knot) <= slack for knot in self.times[max(index - 1, 0) : index + 1])

    def _with_slack(self, slack: float) -> "Knots":
        return Knots(self.times, min(slack, self.narrowest / 4), self.bounding)

    def slack_near(self, *times: float) -> float:
        """Return the slack at these times: a far larger knot, such as 1e9, must not blur them."""
        scale = 8 * max(map(abs, times))
        largest = max(-self.times[0], self.times[-1]) if self.times else 0.0
        return self.slack if scale >= largest else self.slack * scale / largest

    def clear_of_jumps(self, start: float, end: float) -> tuple[float, float]:
        """Return an interval with no knot inside, shrunk so that both ends lie on its side."""
        knots, margin = self.times, 2 * self.slack_near(start, end)
        index = bisect_right(knots, (start + end) / 2)
        low = math.nextafter(knots[index - 1] + margin, math.inf) if index else start
        high = math.nextafter(knots[index] - margin, -math.inf) if index < len(knots) else end
        return max(start, low), min(end, high)

    def inside(self, t_start: float, t_final: float) -> list[float]:
        """Return the knots strictly between the two times, which the control must cover."""
        if t_final < t_start:
            return self.inside(t_final, t_start)[::-1]
        slack = self.slack_near(t_start, t_final)
        if self.bounding and (t_start < self.times[0] - slack or t_final > self.times[-1] + slack):
            raise InputError(
                f"The control is defined on [{self.times[0]:g}, {self.times[-1]:g}], but the flow "
                f"runs over [{t_start:g}, {t_final:g}]. Extend the knots, or change t_start and "
                "t_final."
            )
        return [t for t in self.times if t_start + slack < t < t_final - slack]


class Run(NamedTuple):
    """``steps`` equal steps from ``start`` to ``end``, with no knot in between.

    ``on_grid`` is false for the part of a split step that ends at a knot.
    """

    start: float
    end: float
    steps: int
    on_grid: bool

    @property
    def size(self) -> float:
        """The length of one step."""
        return (self.end - self.start) / self.steps

    @property
    def span(self) -> Span:
        """The earlier and the later end."""
        return min(self.start, self.end), max(self.start, self.end)


class Step(NamedTuple):
    """One step, which goes back in time if ``size`` is negative, within the smooth ``span``."""

    start: Time
    size: Time
    span: Span


def plain_time(t: Time) -> float:
    """Return a time as a number, without its gradient."""
    return number(t, "The grid of steps", "Loop over the times.") if isinstance(t, Tensor) else t


def clamped(t: Time, low: float, high: float) -> Time:
    """Move ``t`` into ``[low, high]``, which it left by rounding alone, keeping its gradient."""
    if isinstance(t, Tensor):
        return t + (t.clamp(low, high) - t).detach()
    return min(max(t, low), high)


def check_interval(t_start: float, t_final: float) -> tuple[float, float]:
    """Return both times as floats, or raise unless they are finite and in order."""
    if any(isinstance(t, Tensor) and t.requires_grad for t in (t_start, t_final)):
        raise InputError("t_start and t_final take no gradient. Pass them as floats.")
    if not (math.isfinite(t_start) and math.isfinite(t_final) and t_start < t_final):
        raise InputError(
            f"t_final must be finite and later than t_start; got t_start={t_start}, "
            f"t_final={t_final}."
        )
    return float(t_start), float(t_final)


def check_ends(*times: Time) -> list[Time]:
    """Return each time as a float, or in float64 on the CPU if it carries a derivative."""
    for time in times:
        single = time.numel() == 1 if isinstance(time, Tensor) else hasattr(time, "__float__")
        if not (single and math.isfinite(plain_time(time))):
            raise InputError(
                f"t_start and t_final must each be one finite number, not {time!r}. For several "
                "times, or each sample's own, call trajectory."
            )
    return [
        time.to("cpu", torch.float64).reshape(())
        if isinstance(time, Tensor) and carries_derivative(time)
        else float(time)
        for time in times
    ]


def check_times(times: Sequence[float] | Tensor, t_start: float, t_final: float) -> list[float]:
    """Return output times as floats, or raise unless they increase within the interval."""
    parsed = Knots.parse(times, bounding=False, name="times")
    values = parsed.times
    if not values or values[0] < t_start - parsed.slack or values[-1] > t_final + parsed.slack:
        raise InputError(f"times must hold one or more values in [{t_start:g}, {t_final:g}].")
    return [min(max(t, t_start), t_final) for t in values]


def uniform_times(t_start: Time, t_final: Time, steps: int) -> Tensor:
    """Return the ``steps + 1`` evenly spaced times, in float64 on the CPU."""
    if isinstance(t_start, Tensor) or isinstance(t_final, Tensor):
        shares = uniform_times(0.0, 1.0, steps)
        return (1 - shares) * t_start + shares * t_final
    return torch.linspace(t_start, t_final, steps + 1, dtype=torch.float64, device="cpu")


def smooth_intervals(t_start: float, t_final: float, knots: Knots) -> list[tuple[float, float]]:
    """Cut ``[t_start, t_final]`` at the knots."""
    return list(pairwise([t_start, *knots.inside(t_start, t_final), t_final]))


def step_runs(t_start: float, t_final: float, steps: int, knots: Knots) -> list[Run]:
    """Return ``steps`` equal steps as runs, splitting any step that holds a knot.

    Example:
        >>> runs = step_runs(0.0, 1.0, 4, Knots((0.6,)))
        >>> [(run.start, run.end, run.steps) for run in runs]
        [(0.0, 0.5, 2), (0.5, 0.6, 1), (0.6, 0.75, 1), (0.75, 1.0, 1)]
    """
    if t_final < t_start:
        runs = step_runs(t_final, t_start, steps, knots)
        begins_on_grid = [True, *(run.on_grid for run in runs)]
        pairs = zip(runs, begins_on_grid, strict=False)
        return [Run(run.end, run.start, run.steps, on_grid) for run, on_grid in pairs][::-1]
    span = t_final - t_start
    slack = max(knots.slack_near(t_start, t_final), 8 * math.ulp(max(abs(t_start), abs(t_final))))
    # Each cut maps its position, counted in steps, to its time.
    cuts: dict[float, float] = {0: t_start, steps: t_final}
    for knot in knots.inside(t_start, t_final):
        position = (knot - t_start) / span * steps
        if abs(position - round(position)) * span / steps <= slack:
            neighbours = [round(position)]
        else:
            cuts[position] = knot
            neighbours = [math.floor(position), math.ceil(position)]
        for index in neighbours:
            cuts.setdefault(index, t_start + span * index / steps)
    return [
        Run(cuts[low], cuts[high], max(1, int(high - low)), high == int(high))
        for low, high in pairwise(sorted(cuts))
    ]
