"""Boxes of parameters, and points that fill them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.errors import InputError, Remedy, check_count
from kernode.limits import check_fits
from kernode.surrogate.checks import MAX_PARAMETERS, as_double, device_of

#: The most points in a design.
MAX_DESIGN = 10_000_000
_MOST_OPTIMISED = 500


class Box:
    """Checked bounds, and the map between them and the unit cube of the free parameters."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.device = device_of(lower, upper)
        self.lower, self.upper = as_double("lower", lower), as_double("upper", upper)
        if self.lower.ndim != 1 or self.lower.shape != self.upper.shape or not len(self.lower):
            raise InputError(
                "lower and upper must both have shape (n,), one bound for each parameter; got "
                f"{tuple(self.lower.shape)} and {tuple(self.upper.shape)}."
            )
        check_count("The number of parameters", len(self.lower), most=MAX_PARAMETERS)
        span = self.upper - self.lower
        if bad := (~(span.isfinite() & (span >= 0))).nonzero().flatten().tolist():
            raise InputError(
                f"Bounds must be finite, with lower <= upper; parameter {bad[0]} has "
                f"[{self.lower[bad[0]]:g}, {self.upper[bad[0]]:g}]."
            )
        self.free = span > 0
        self.width = span[self.free]
        self.dim = len(span)

    def to_unit(self, points: Tensor) -> Tensor:
        """Map ``(..., n)`` to the unit cube, dropping the fixed parameters."""
        offsets = points - self.lower.to(points)
        if len(self.width) < self.dim:
            offsets = offsets[..., self.free]
        return offsets / self.width.to(points)

    def from_unit(self, unit: Tensor) -> Tensor:
        """Map ``(P, free)`` to ``(P, n)``; the cube's faces land exactly on the bounds."""
        points = self.lower.repeat(len(unit), 1)
        points[:, self.free] = torch.lerp(self.lower[self.free], self.upper[self.free], unit)
        return points.clamp(self.lower, self.upper)


def latin_hypercube(count: int, dim: int, rng: np.random.Generator) -> Tensor:
    """Return a well spread Latin hypercube ``(count, dim)`` in the unit cube.

    Each axis takes every one of ``count`` evenly spaced levels once. The levels include both
    faces, because a surrogate errs most where it has to extrapolate.
    """
    from scipy.stats import qmc

    if count == 1 or dim == 0:
        return torch.full((count, dim), 0.5, dtype=torch.float64, device="cpu")
    # Swapping coordinates lowers the discrepancy, which matters least for large counts.
    swaps = "random-cd" if dim > 1 and count <= _MOST_OPTIMISED else None
    centres = qmc.LatinHypercube(dim, scramble=False, optimization=swaps, rng=rng).random(count)
    return torch.tensor(np.floor(centres * count) / (count - 1), device="cpu")


def space_filling(lower: Any, upper: Any, count: int, seed: int = 0) -> Tensor:
    """Return ``count`` well spread float64 points ``(count, n)``, on the bounds' device.

    They form a Latin hypercube whose levels include both bounds.

    Example:
        >>> space_filling([0.0, 5.0], [1.0, 7.0], count=3, seed=0).sort(dim=0).values.tolist()
        [[0.0, 5.0], [0.5, 6.0], [1.0, 7.0]]
    """
    box = Box(lower, upper)
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    count = check_count("count", count, most=MAX_DESIGN)
    check_fits("The design", 40 * count * box.dim, [Remedy("lower {}", "count")])
    return box.from_unit(latin_hypercube(count, len(box.width), rng)).to(box.device)
