"""Time steps that land on a control's knots. Times are Python floats, so no device is read."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kernode.dynamics.holder import as_float_tensor
from kernode.errors import InputError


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
    def parse(cls, knots: Any, bounding: bool) -> "Knots":
        """Check the caller's knots, a 1-D tensor or a sequence of numbers."""
        if isinstance(knots, Tensor) and knots.requires_grad:
            raise InputError("Knots take no gradient. Pass knots.detach().")
        given = as_float_tensor("knots", knots)
        if given.ndim != 1:
            raise InputError(f"knots must have shape (K + 1,), not {tuple(given.shape)}.")
        times = tuple(given.double().tolist())
        if not all(map(math.isfinite, times)) or any(a >= b for a, b in pairwise(times)):
            raise InputError(f"knots must be finite and strictly increasing, not {list(times)}.")
        eps = torch.finfo(given.dtype).eps
        narrowest = min((b - a for a, b in pairwise(times)), default=math.inf)
        slack = min(4 * eps * max(map(abs, times), default=0.0), narrowest / 4)
        return cls(times, slack, bounding)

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


def check_steps(steps: int, name: str = "steps") -> int:
    """Return ``steps``, or raise unless it is a positive whole number."""
    if isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {steps!r}.")
    return int(steps)


def check_times(times: Sequence[float] | Tensor, t_start: float, t_final: float) -> list[float]:
    """Return output times as floats, or raise unless they increase within the interval."""
    parsed = Knots.parse(times, bounding=False)
    values = parsed.times
    if not values or values[0] < t_start - parsed.slack or values[-1] > t_final + parsed.slack:
        raise InputError(f"times must hold one or more values in [{t_start:g}, {t_final:g}].")
    return [min(max(t, t_start), t_final) for t in values]


def uniform_times(t_start: float, t_final: float, steps: int) -> Tensor:
    """Return the ``steps + 1`` evenly spaced times, in float64 on the CPU."""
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
