"""A ResNet's time steps as the arrays that its kernels read."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# The start, the end, the number of equal steps between them, and whether the end is a layer's.
Run = tuple[float, float, int, bool]


class Schedule(NamedTuple):
    """Run ``r`` takes ``counts[r]`` steps of ``sizes[r]`` with the control's value ``pieces[r]``.

    Its first step is at ``starts[r]``, and ``steps`` is the sum of the counts.
    """

    pieces: np.ndarray
    counts: np.ndarray
    sizes: np.ndarray
    starts: np.ndarray
    steps: int

    @classmethod
    def of(cls, runs: Sequence[tuple[int, int, float, float]]) -> "Schedule":
        """Build a schedule from ``(piece, count, size, start)`` for each run."""
        pieces, counts, sizes, starts = zip(*runs, strict=True)
        whole = np.array(pieces, np.int64), np.array(counts, np.int64)
        return cls(*whole, np.array(sizes), np.array(starts), sum(counts))

    def runs(self) -> Iterator[tuple[int, int, float]]:
        """Yield the piece, count and size of each run."""
        return zip(self.pieces.tolist(), self.counts.tolist(), self.sizes.tolist(), strict=True)

    def interpolated(self, knots: tuple[float, ...]) -> tuple["Schedule", np.ndarray, np.ndarray]:
        """Give each step a value of its own, between two knots of a piecewise-linear control.

        Returns:
            The new schedule, and each step's earlier knot and share of the way to the next.
        """
        pieces, sizes = self.pieces.repeat(self.counts), self.sizes.repeat(self.counts)
        order = np.arange(self.steps, dtype=np.int64)
        taken = order - (self.counts.cumsum() - self.counts).repeat(self.counts)
        starts, times = self.starts.repeat(self.counts) + taken * sizes, np.array(knots)
        shares = (starts - times[pieces]) / (times[pieces + 1] - times[pieces])
        return Schedule(order, np.ones_like(order), sizes, starts, self.steps), pieces, shares


def schedules(
    runs: tuple[Run, ...], knots: tuple[float, ...], longest: int | None
) -> Iterator[Schedule]:
    """Yield the steps in order, as schedules of at most ``longest`` steps if that is given."""
    whole = _whole_schedule(runs, knots)
    if longest is None or whole.steps <= longest:
        yield whole
        return
    parts, room = [], longest
    for (piece, count, size), start in zip(whole.runs(), whole.starts.tolist(), strict=True):
        done = 0
        while done < count:
            taken = min(count - done, room)
            parts.append((piece, taken, size, start + done * size))
            done, room = done + taken, room - taken
            if not room:
                yield Schedule.of(parts)
                parts, room = [], longest
    if parts:
        yield Schedule.of(parts)


@lru_cache(maxsize=64)
def _whole_schedule(runs: tuple[Run, ...], knots: tuple[float, ...]) -> Schedule:
    inner = knots[1:-1]
    return Schedule.of(
        [
            (bisect_right(inner, (start + end) / 2), steps, (end - start) / steps, start)
            for start, end, steps, _ in runs
        ]
    )
