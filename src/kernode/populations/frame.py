"""The coordinates and the clock in which a field sees moving populations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

# The scale stays constant, and straight paths straight, while it is this near a population's own.
_SCALE_SLACK = 2.0
# The clock runs one unit for each interval, but no longer than this, or a tanh would saturate.
_LONGEST_CLOCK = 4.0
# A cubic whose slopes stay under this many times its neighbours' chords cannot overshoot far.
_STEEPEST = 3.0
# Values further from the median than this many central ranges do not set the centre or the scale.
_OUTLYING, _CENTRAL = 5.0, (0.05, 0.95)
_ROWS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Frame:
    """The coordinates ``z = (x − centre(t)) / scale(t)``, with a clock ``u(t)``.

    The centre follows the populations, so a field learns only how their shape changes. The clock
    gives each interval between snapshots the same length, however uneven the times.

    Attributes:
        times: The snapshots' times ``(K,)``, increasing.
        clock: The clock's readings ``(K,)`` at those times.
        centres: ``(K, d)``.
        scales: ``(K, d)``.
        drifts: The centre's velocities ``(K, d)``.
    """

    times: np.ndarray
    clock: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    drifts: np.ndarray

    @classmethod
    def following(cls, samples: Sequence[Tensor], times: Sequence[float]) -> Self:
        """Return the frame that moves with the ``samples``, each ``(M, d)``."""
        centres, spreads = (np.stack(part) for part in zip(*map(_moments, samples), strict=True))
        varies = spreads > 4 * np.finfo(float).eps * np.abs(centres)
        common = np.exp(np.log(np.where(varies, spreads, 1)).sum(0) / varies.sum(0).clip(1))
        common = np.where(varies.any(0), common, min(common[varies.any(0)], default=1.0))
        near = common.clip(spreads / _SCALE_SLACK, spreads * _SCALE_SLACK)
        clock = np.linspace(0, min(len(times) - 1, _LONGEST_CLOCK), len(times))
        given, scales = np.array(times, float), np.where(varies, near, common)
        return cls(given, clock, centres, scales, _drifts(given, centres, scales.mean(0)))

    @classmethod
    def fixed(cls, dim: int, times: Sequence[float]) -> Self:
        """Return the frame of the data's own units and times."""
        given, zeros = np.array(times, float), np.zeros((len(times), dim))
        return cls(given, given, zeros, zeros + 1, zeros)

    @property
    def is_fixed(self) -> bool:
        """Whether the field works in the data's own units and times."""
        return bool((self.clock == self.times).all() and (self.scales == 1).all()) and (
            not self.centres.any()
        )

    @cached_property
    def pace(self) -> np.ndarray:
        """``dt/du`` ``(K,)`` at the snapshots; harmonic means keep the clock monotone."""
        chords = np.diff(self.times) / np.diff(self.clock)
        return np.r_[chords[0], 2 / (1 / chords[:-1] + 1 / chords[1:]), chords[-1]]

    def time(self, reading: float) -> float:
        """Return the time at which the clock shows ``reading``."""
        return float(self.times[0] + self._curves[0](reading))

    def reading(self, time: float) -> float:
        """Return ``u(time)``. Outside the snapshots the clock stands still, unless it is fixed."""
        from scipy.optimize import brentq

        if self.is_fixed:
            return time
        if not self.times[0] < time < self.times[-1] or time in self.times:
            return float(np.interp(time, self.times, self.clock))
        after = int(np.searchsorted(self.times, time))
        (low, high), elapsed = self.clock[after - 1 : after + 1], time - self.times[0]
        if self._curves[0](high) <= elapsed:  # Only by rounding.
            return float(high)
        return brentq(lambda u: self._curves[0](u) - elapsed, low, high, xtol=1e-14)

    def inward(self, x: Tensor, time: float) -> Tensor:
        """Return the float64 coordinates of rows ``(..., d)`` at ``time``."""
        centre, scale = self._at(time, x.device)
        return (x.double() - centre) / scale

    def outward(self, z: Tensor, time: float) -> Tensor:
        """Undo ``inward``."""
        centre, scale = self._at(time, z.device)
        return z.double() * scale + centre

    def _at(self, time: float, device: torch.device) -> tuple[Tensor, Tensor]:
        _, centre, scale = self._curves
        inside = min(max(time, self.times[0]), self.times[-1])
        drifted = centre(inside) + (time - inside) * centre(inside, 1)
        return torch.tensor(drifted, device=device), torch.tensor(scale(inside), device=device)

    @cached_property
    def _curves(self) -> tuple[Any, Any, Any]:
        """The time since the first snapshot by the clock; then the centre and the scale by time."""
        from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

        times = self.times
        return (
            CubicHermiteSpline(self.clock, times - times[0], self.pace),
            CubicHermiteSpline(times, self.centres, self.drifts),
            PchipInterpolator(times, self.scales),
        )


def _drifts(times: np.ndarray, centres: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return velocities ``(K, d)`` for a smooth curve through the centres."""
    from scipy.interpolate import CubicSpline, PchipInterpolator

    slopes = CubicSpline(times, centres, bc_type="natural")(times, 1)
    # The spline would carry the speed of a short interval far into a long one.
    chords = np.linalg.norm(np.diff(centres, axis=0) / unit, axis=1) / np.diff(times)
    most = _STEEPEST * np.minimum(np.r_[chords[0], chords], np.r_[chords, chords[-1]])
    speeds = np.linalg.norm(slopes / unit, axis=1)
    slopes *= np.divide(most, speeds, out=np.ones_like(most), where=speeds > most)[:, None]
    # A spline suits motion that turns, and a monotone cubic motion that levels off.
    return (slopes + PchipInterpolator(times, centres)(times, 1)) / 2


def _moments(sample: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the deviation of each column, with far outliers drawn in."""
    some = sample[:: max(1, len(sample) // _ROWS_AT_ONCE)].detach().cpu().double().numpy()
    low, median, high = np.quantile(some, (_CENTRAL[0], 0.5, _CENTRAL[1]), axis=0)
    # A column that is mostly one value, such as a count of zero, has no central range.
    reach = np.where(high > low, _OUTLYING * (high - low), np.ptp(some, axis=0))
    unit, sums = np.where(reach > 0, reach, 1), np.zeros((2, sample.shape[1]))
    for rows in sample.detach().split(_ROWS_AT_ONCE):
        drawn_in = ((rows.cpu().double().numpy() - median) / unit).clip(-1, 1)
        sums += drawn_in.sum(0), np.square(drawn_in).sum(0)
    mean, square = sums / len(sample)
    return median + unit * mean, unit * np.sqrt((square - mean**2).clip(0))
