"""The exact cost of transport on the line, ``∫ |Q_mu(u) − Q_nu(u)|^p du``."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from kernode.losses import arrays
from kernode.losses.scaling import power_mean


class Quantiles(NamedTuple):
    """A quantile function as a polyline. A point mass is a flat piece and a gap an upright one.

    Attributes:
        levels: Cumulative mass ``(..., K)``, from 0 to 1. Past one half a level is stored less 1,
            as a negative number, so that the upper tail is as exact as the lower.
        places: The position ``(..., K)`` at each level.
        flat: Whether all mass lies in points.
    """

    levels: Tensor
    places: Tensor
    flat: bool

    @classmethod
    def of_cells(cls, edges: Tensor, masses: Tensor) -> "Quantiles":
        """Spread ``masses`` ``(..., N)`` evenly between ``edges`` ``(N + 1,)``."""
        return cls(_levels(masses), edges, flat=False)

    @classmethod
    def of_points(cls, points: Tensor, weights: Tensor | None) -> "Quantiles":
        """Put ``weights`` ``(..., N)``, or equal ones, at ``points`` ``(..., N)``."""
        if weights is None:
            return cls.of_sorted(arrays.sort_values(points), points.new_ones(points.shape[-1]))
        order = arrays.sort_order(points)
        return cls.of_sorted(points.gather(-1, order), arrays.pick(weights, order))

    @classmethod
    def of_sorted(cls, points: Tensor, weights: Tensor) -> "Quantiles":
        """Put ``weights`` ``(..., N)`` at increasing ``points`` ``(..., N)``."""
        levels, places = (torch.stack([z, z], -1).flatten(-2) for z in (_levels(weights), points))
        return cls(levels[..., 1:-1], places, flat=True)


def transport_cost(mu: Quantiles, nu: Quantiles, p: float, rooted: bool) -> Tensor:
    """Return ``W_p^p`` ``(...)``, or with ``rooted`` its root."""
    gap, masses, _ = pieces(mu, nu)
    return power_mean(gap[..., :-1], masses, p, rooted, ends=gap[..., 1:])


def pieces(mu: Quantiles, nu: Quantiles) -> tuple[Tensor, Tensor, Tensor]:
    """Cut both polylines at each other's levels.

    Returns the gap at each cut, the mass between two cuts, and which cuts are mu's. Pieces of no
    mass are kept: they add nothing to the value, but carry the gradient of an empty cell.
    """
    # Passing nu's empty start first sends mass in mu's empty start to where nu really begins.
    own, other = _keys(mu.levels), _keys(nu.levels)
    keys = torch.cat(arrays.expand_batches(own, torch.where(other == 0, -1.0, other)), -1)
    order = arrays.merge_order(keys)
    levels = torch.cat(arrays.expand_batches(mu.levels, nu.levels), -1).gather(-1, order)
    from_mu = order < own.shape[-1]
    gap = _follow(mu, levels, from_mu) - _follow(nu, levels, ~from_mu)
    masses = mass_between(levels[..., :-1], levels[..., 1:])
    # Levels that differ by rounding alone are tied, or a sliver would travel to a shared outlier.
    rounding = torch.finfo(levels.dtype).eps * (4 + math.sqrt(levels.shape[-1]))
    sliver = masses.detach() * (masses <= rounding * levels[..., 1:].abs())
    return gap, masses - sliver, from_mu


def _levels(masses: Tensor) -> Tensor:
    below, above = arrays.cumulative(masses), arrays.cumulative(masses.flip(-1)).flip(-1)
    total, tiny = below[..., -1:], torch.finfo(masses.dtype).tiny
    return torch.where(below <= above, below / total, -tiny - above / total)


def _keys(levels: Tensor) -> Tensor:
    """Return numbers that rise with the levels and keep their relative accuracy."""
    levels = levels.detach()
    return torch.where(levels < 0, -1 / levels, levels)


def mass_between(low: Tensor, high: Tensor) -> Tensor:
    """Return the mass between two levels."""
    # The floor is -1 past one half. Comparing would take several times as long.
    return high - low + (low.detach().floor() - high.detach().floor())


def _follow(curve: Quantiles, levels: Tensor, is_knot: Tensor) -> Tensor:
    """Return the curve's place at merged ``levels``, of which ``is_knot`` marks its own."""
    # Tables start with an entry for what comes before the first knot.
    passed = is_knot.cumsum(-1)
    start = arrays.pick(torch.cat([curve.places[..., :1], curve.places], -1), passed)
    if curve.flat:
        return start
    mass = pad(mass_between(curve.levels[..., :-1], curve.levels[..., 1:]), (1, 1))
    # The gradient divides by the mass, which must not be subnormal.
    usable = mass > 16 * torch.finfo(mass.dtype).tiny
    mass, rise = mass.where(usable, 1.0), pad(curve.places.diff(), (1, 1)) * usable
    covered = mass_between(arrays.pick(pad(curve.levels, (1, 0)), passed), levels)
    share = covered.masked_fill(is_knot, 0.0) / arrays.pick(mass, passed)
    return torch.addcmul(start, share, arrays.pick(rise, passed))
