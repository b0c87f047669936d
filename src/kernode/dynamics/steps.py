"""The fixed steps of one solve."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import overload

import numpy as np
from numpy.typing import NDArray

from kernode.dynamics.time_grid import Knots, Run, Step, Time, plain_time, step_runs


class FixedSteps(Sequence[Step]):
    """``count`` equal steps from ``start`` to ``end``, with those that hold a knot split there.

    Boundary ``k`` is the time after ``k`` steps. If an end is a tensor, the steps are tensors
    that follow it, while knots stay where they are.

    Example:
        >>> [(step.start, step.size) for step in FixedSteps(2.0, 0.0, 2, Knots((0.5,)))]
        [(2.0, -1.0), (1.0, -0.5), (0.5, -0.5)]
    """

    def __init__(self, start: Time, end: Time, count: int, knots: Knots) -> None:
        first, last = plain_time(start), plain_time(end)
        self.runs = step_runs(first, last, count, knots)
        self.firsts = list(accumulate([0, *(run.steps for run in self.runs)]))
        self.plain = isinstance(start, float) and isinstance(end, float)
        self._cuts: list[Time] = [start, *(run.end for run in self.runs[:-1]), end]
        for index, run in enumerate(() if self.plain else self.runs[:-1], 1):
            share = (run.end - first) / (last - first)
            shift = (1 - share) * (start - first) + share * (end - last)
            # Even a knot becomes a tensor, so that any one step tells whether the ends move.
            self._cuts[index] = run.end + (0 if knots.holds(run.end, first, last) else 1) * shift

    def __len__(self) -> int:
        return self.firsts[-1]

    def __iter__(self) -> Iterator[Step]:
        for index, run in enumerate(self.runs):
            start, size = self._spacing(index, run)
            for taken in range(run.steps):
                yield Step(start + taken * size, size, run.span)

    @overload
    def __getitem__(self, number: int) -> Step: ...
    @overload
    def __getitem__(self, number: slice) -> list[Step]: ...
    def __getitem__(self, number: int | slice) -> Step | list[Step]:
        wanted = range(len(self))[number]
        if isinstance(wanted, range):
            return [self[one] for one in wanted]
        index = bisect_right(self.firsts, wanted) - 1
        start, size = self._spacing(index, self.runs[index])
        return Step(start + (wanted - self.firsts[index]) * size, size, self.runs[index].span)

    def boundaries(self) -> NDArray[np.float64]:
        """Return the time of every boundary."""
        times = [self.runs[0].start, *(run.end for run in self.runs)]
        return np.interp(np.arange(len(self) + 1), self.firsts, times)

    def on_grid(self) -> list[int]:
        """Return the boundaries of the ``count`` equal steps, without the knots in between."""
        split = {self.firsts[index + 1] for index, run in enumerate(self.runs) if not run.on_grid}
        numbers = range(len(self) + 1)
        return [number for number in numbers if number not in split] if split else list(numbers)

    def _spacing(self, index: int, run: Run) -> tuple[Time, Time]:
        return self._cuts[index], (self._cuts[index + 1] - self._cuts[index]) / run.steps
