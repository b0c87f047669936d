"""The times at which a solve lands, and how they follow a time that takes a gradient."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kernode.dynamics.output_times import OutputTimes
from kernode.dynamics.time_grid import Knots, Time, plain_time


class Timeline:
    """A flow between ``ends`` that crosses ``knots``, and is wanted at ``times`` or at its end.

    Attributes:
        sign: -1 if time runs backwards, else 1.
        reported: The times of the outputs, in the caller's order.
        order: The outputs in the order in which the flow reaches them.
        stops: The knots and the outputs, on which steps land.
        moving: Whether any of the times carries a derivative.
    """

    def __init__(self, ends: tuple[Time, Time], knots: Knots, times: OutputTimes | None) -> None:
        self.start, self.end = span = plain_time(ends[0]), plain_time(ends[1])
        self.sign, self._ends, self._knots = math.copysign(1, span[1] - span[0]), ends, knots
        self.moving = any(isinstance(t, Tensor) for t in ends) or bool(times and times.moving)
        values = np.array([self.end]) if times is None else times.values
        self.reported = times.given if times and times.moving else torch.from_numpy(values)
        self.order = np.argsort(self.sign * values, kind="stable")
        self._values = values[self.order]
        self._given: list[Time] = [ends[1]] if times is None else self._values.tolist()
        if times is not None and times.moving:
            self._given = list(times.given[self.order.tolist()].unbind())
        inside, slack = knots.inside(*span), knots.slack_near(*span)
        extra = self._values
        if inside:
            crossed = np.array(inside)
            extra = extra[np.abs(crossed[self._nearest(crossed, extra)] - extra) > slack]
        self.stops = Knots(tuple(sorted({*inside, *extra.tolist()})), slack)
        self._slack = max(slack, 8 * math.ulp(max(map(abs, span))))

    def follower(self, cut: float) -> Time:
        """Return ``cut``, a time between two legs, with the derivative of the time it follows."""
        first, last = map(_change, self._ends)
        if (output := self._output_at(cut)) is not None:
            return cut + _change(self._given[output])
        if self.start != cut != self.end and self._knots.holds(cut, self.start, self.end):
            return cut
        share = (cut - self.start) / (self.end - self.start)
        return cut + (1 - share) * first + share * last

    def landings(self, cuts: list[float]) -> list[tuple[int, Tensor | None]]:
        """Return the cut that each output lies on, in order.

        Where the cut cannot follow the output's time, as on a knot, the second entry is how far
        the output lies beyond it: zero, with a derivative.
        """
        places = self._nearest(np.array(cuts), self._values).tolist()
        found: list[tuple[int, Tensor | None]] = []
        for output, place in enumerate(places):
            beyond: Time = 0.0
            if self.moving and self._output_at(cuts[place]) != output:
                beyond = _change(self._given[output]) - _change(self.follower(cuts[place]))
            found.append((place, self.sign * beyond if isinstance(beyond, Tensor) else None))
        return found

    def _output_at(self, cut: float) -> int | None:
        """Return the output that ``cut`` follows. A knot stays put if any output comes later."""
        output = int(self._nearest(self._values, np.array([cut]))[0])
        if cut == self.start or abs(self._values[output] - cut) > self._slack:
            return None
        last = self._values[output] == self._values[-1]
        return output if last or not self._knots.holds(cut, self.start, self.end) else None

    def _nearest(self, known: NDArray[np.float64], times: NDArray[np.float64]) -> NDArray[np.intp]:
        """Return the index of the nearest of ``known``, which are in the order of the flow."""
        return np.searchsorted(self.sign * (known[:-1] + known[1:]) / 2, self.sign * times)


def _change(time: Time) -> Time:
    """Return zero, with the derivative of ``time``."""
    return time - time.detach() if isinstance(time, Tensor) else 0.0
