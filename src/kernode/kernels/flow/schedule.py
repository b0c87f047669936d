"""The steps of a solve as the tables that its kernels read."""

from bisect import bisect_right
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from kernode.kernels.flow.terms import Method, Row, Run, Stops

# dopri8 has the most.
MOST_STAGES = 14
_MOST_REMEMBERED_LEGS = 30_000


class Leg(NamedTuple):
    """``count`` equal steps with no knot between them, after ``taken`` such steps.

    Attributes:
        piece: The value of the weights that holds, or the earlier of two to interpolate between.
        input: The same for the inputs.
        slot: The output that the leg gives, after which the state is put back; or else -1.
    """

    count: Any
    taken: Any
    piece: Any
    input: Any
    slot: Any


class Clock(NamedTuple):
    """The times of a leg: step ``n`` begins at ``start + (taken + n) size``.

    At the time ``t``, the weights have gone ``(t - piece_start) piece_rate`` of the way to their
    next value, and likewise the inputs.
    """

    start: Any
    size: Any
    piece_start: Any
    piece_rate: Any
    input_start: Any
    input_rate: Any


class Timing(NamedTuple):
    """The times at which so many ``values`` take over, and whether they are interpolated."""

    times: Row = ()
    linear: bool = False
    values: int = 1

    def around(self, middle: float) -> tuple[int, float, float]:
        """Return the value that holds at a time, its own time, and the rate of leaving it."""
        index = bisect_right(self.times, middle, 1, max(self.values - self.linear, 1)) - 1
        if not self.linear:
            return index, 0.0, 0.0
        return index, self.times[index], 1 / (self.times[index + 1] - self.times[index])


class Schedule(NamedTuple):
    """A table of ``Leg`` and one of ``Clock``, in stretches that a reverse pass undoes one by one.

    Attributes:
        firsts: The first leg of each stretch, and then the number of legs.
        longest: The most steps in a stretch.
    """

    legs: np.ndarray
    clocks: np.ndarray
    firsts: np.ndarray
    longest: int


def schedule(
    runs: tuple[Run, ...], stops: Stops, weights: Timing, inputs: Timing, stretch: int | None
) -> Schedule:
    """Return the legs that lead to ``stops``, in stretches of about ``stretch`` steps if given."""
    legs = len(runs) + len(stops.steps) + (stops.steps[-1] // stretch if stretch else 0)
    build = _remembered if legs <= _MOST_REMEMBERED_LEGS else _build
    return build(runs, stops, weights, inputs, stretch)


def _build(
    runs: tuple[Run, ...], stops: Stops, weights: Timing, inputs: Timing, stretch: int | None
) -> Schedule:
    starts, ends, counts, _ = map(np.array, zip(*runs, strict=True))
    begins, outputs = counts.cumsum() - counts, np.array(stops.steps)
    parts, last = np.array(stops.parts or np.zeros(len(outputs))), stops.steps[-1]
    regular = np.arange(0, last, stretch or last + 1)
    cuts = np.unique(np.concatenate([begins[begins < last], outputs, regular]))

    places = np.concatenate([outputs, cuts[:-1]])
    order = places.argsort(kind="stable")
    places, is_output = places[order], order < len(outputs)
    steps = np.concatenate([parts != 0, np.diff(cuts)])[order]
    run = np.searchsorted(begins, places, "right") - 1
    start, size = starts[run], ((ends - starts) / counts)[run]
    taken, middles = places - begins[run], ((starts + ends) / 2).tolist()
    start[is_output] += (taken * size)[is_output]
    size[is_output], taken[is_output] = parts, 0

    (piece, *piece_clock), (held, *input_clock) = (
        np.array([*map(timing.around, middles)])[run].T if timing.times else np.zeros((3, len(run)))
        for timing in (weights, inputs)
    )
    legs = np.stack(Leg(steps, taken, piece, held, np.where(is_output, order, -1)), 1)
    clocks = np.stack(Clock(start, size, *piece_clock, *input_clock), 1)
    done = steps.cumsum() - steps
    firsts = np.zeros(1, np.int64)
    if stretch:
        # Outputs that take no step need no stretch of their own at the end.
        numbers = np.minimum(done, max(steps.sum() - 1, 0)) // stretch
        firsts = np.unique(numbers, return_index=True)[1]
    longest = int(np.add.reduceat(steps, firsts).max())
    return Schedule(legs.astype(np.int64), clocks, np.append(firsts, len(legs)), longest)


_remembered = lru_cache(maxsize=16)(_build)


@lru_cache(maxsize=16)
def coefficients(method: Method) -> np.ndarray:
    """Return the nodes, the rows and the errors, each padded to ``MOST_STAGES``."""
    table = np.zeros((2 + len(method.rows), MOST_STAGES))
    for line, row in zip(table, (method.nodes, *method.rows, method.errors), strict=True):
        line[: len(row)] = row
    return table
