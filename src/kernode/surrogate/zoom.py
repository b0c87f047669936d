"""Find the scale of a loss along each axis, where the box says nothing of it."""

import math

import torch
from torch import Tensor

from kernode.surrogate.design import Box

_MOST_PROBES = 8
# Natural logarithms: a change this near the target will do; a probe is shorter than the last by
# a blind drop where the loss is level or fails, and never by more than the largest.
_NEAR, _BLIND_DROP, _LARGEST_DROP = math.log(10), math.log(1e3), math.log(1e8)


class Frame:
    """The coordinates ``(x − anchor) / width`` of a box's free parameters.

    ``stored`` stacks the anchor and the width, ``(2, free)``. If it is empty, the coordinates
    are those of the unit cube. ``limits`` are the bounds in these coordinates, and ``span``
    is the box's longest side.
    """

    def __init__(self, box: Box, stored: Tensor) -> None:
        self.box, self.zoomed = box, bool(len(stored))
        self.anchor = stored[0] if self.zoomed else box.lower[box.free]
        self.width = stored[1] if self.zoomed else box.width
        self.limits = self.to_unit(torch.stack([box.lower, box.upper]))
        self.span = max((box.width / self.width).tolist(), default=1.0)

    def to_unit(self, points: Tensor) -> Tensor:
        """Map ``(P, n)`` to ``(P, free)``."""
        return (points[:, self.box.free] - self.anchor) / self.width

    def from_unit(self, unit: Tensor) -> Tensor:
        """Map ``(P, free)`` to ``(P, n)``; the limits land exactly on the bounds."""
        box = self.box
        if not self.zoomed:
            return box.from_unit(unit)
        unit = unit.where(unit > self.limits[0], -torch.inf).where(unit < self.limits[1], torch.inf)
        points = box.lower.repeat(len(unit), 1)
        points[:, box.free] = self.anchor + unit * self.width
        return points.clamp(box.lower, box.upper)


def probe(box: Box, centre: Tensor, points: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the next probes ``(P, n)``, none when all is known, and the lengths ``(free,)``.

    A length is how far the loss must be followed along an axis to change by a target amount.

    Args:
        box: The bounds.
        centre: The point ``(n,)`` from which each probe differs along one axis.
        points: The probes so far, ``(N, n)``.
        changes: Their losses less the centre's, in units of the target, ``(N,)``.
    """
    # A probe that went downhill is not too long, however far the loss fell.
    misses = changes.clamp_min(-1).abs().log()
    probes, lengths = [points[:0]], []
    for axis in box.free.nonzero()[:, 0].tolist():
        at, low, high = (float(point[axis]) for point in (centre, box.lower, box.upper))
        gaps = (points[:, axis] - at).abs()
        tried = list(zip(gaps[gaps > 0].log().tolist(), misses[gaps > 0].tolist(), strict=True))
        least = max(1e3 * math.ulp(at), 1e-300)
        length, settled = _next_length(tried) if tried else ((high - low) / 4, False)
        lengths.append(min(max(length, least), (high - low) / 4))
        if not settled and length > least:
            probes.append(centre[None].clone())
            probes[-1][0, axis] += length if high - at >= at - low else -length
    return torch.cat(probes), centre.new_tensor(lengths)


def _next_length(tried: list[tuple[float, float]]) -> tuple[float, bool]:
    """Solve ``miss = 0`` by safeguarded secants on pairs ``(log length, miss)``, longest first."""
    long = sorted(pair for pair in tried if pair[1] > 0)
    short = [pair for pair in tried if pair[1] <= 0]
    nearest, miss = min(tried, key=lambda pair: abs(pair[1]))
    if abs(miss) <= _NEAR or not long or len(tried) >= _MOST_PROBES:
        return math.exp(nearest), True
    length, miss = long[0]
    if short:
        below, under = max(short)
        share = miss / (miss - under) if math.isfinite(miss - under) else 0.5
        return math.exp(length + (below - length) * min(max(share, 0.2), 0.8)), False
    # Until two probes say otherwise, the loss is taken to be quadratic.
    power = (long[1][1] - miss) / (long[1][0] - length) if len(long) > 1 else 2.0
    drop = miss / power if 0.5 < power < math.inf and miss < math.inf else _BLIND_DROP
    return math.exp(length - min(drop, _LARGEST_DROP)), False
