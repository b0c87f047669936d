"""The exact cost of transport on the line, ``∫ |Q_mu(u) − Q_nu(u)|^p du``."""

from typing import NamedTuple

import torch
from torch import Tensor

from kernode.losses import arrays


class Quantiles(NamedTuple):
    """A quantile function as a polyline. A point mass is a flat piece and a gap an upright one.

    Attributes:
        levels: Cumulative mass ``(..., K)``, from exactly 0 to exactly 1.
        places: The position ``(..., K)`` at each level.
    """

    levels: Tensor
    places: Tensor

    @classmethod
    def of_cells(cls, edges: Tensor, masses: Tensor) -> "Quantiles":
        """Spread ``masses`` ``(..., N)`` evenly between ``edges`` ``(N + 1,)``."""
        return cls(_levels(masses), edges)

    @classmethod
    def of_points(cls, points: Tensor, weights: Tensor | None) -> "Quantiles":
        """Put ``weights`` ``(..., N)``, or equal ones, at ``points`` ``(..., N)``."""
        if weights is None:
            levels, ordered = _levels(points.new_ones(points.shape[-1])), arrays.sort_values(points)
        else:
            order = arrays.sort_order(points)
            levels, ordered = _levels(arrays.pick(weights, order)), points.gather(-1, order)
        return cls(levels.repeat_interleave(2, -1)[..., 1:-1], ordered.repeat_interleave(2, -1))


def transport_cost(mu: Quantiles, nu: Quantiles, p: float) -> Tensor:
    """Return ``W_p^p`` ``(...)``.

    Both polylines are cut at each other's levels. Pieces of no mass are kept: they add nothing to
    the value, but carry the gradient of an empty cell.
    """
    own, other = arrays.expand_batches(mu.levels, nu.levels)
    levels = torch.cat([own, other], -1)
    # Passing nu's empty start first sends mass in mu's empty start to where nu really begins.
    keys = torch.cat([own, torch.where(other == 0, -1.0, other)], -1).detach()
    order = keys.argsort(dim=-1, stable=True)
    levels, from_mu = levels.gather(-1, order), order < own.shape[-1]
    gap = _follow(mu, levels, from_mu) - _follow(nu, levels, ~from_mu)
    return (levels.diff() * _mean_power(gap[..., :-1], gap[..., 1:], p)).sum(-1)


def absolute_power(z: Tensor, p: float) -> Tensor:
    """Return ``|z|^p``."""
    return z.square() if p == 2 else z.abs() if p == 1 else z.abs() ** p


def _levels(masses: Tensor) -> Tensor:
    sums = arrays.cumulative(masses)
    return sums / sums[..., -1:]


def _follow(curve: Quantiles, levels: Tensor, is_knot: Tensor) -> Tensor:
    """Return the curve's place at merged ``levels``, of which ``is_knot`` marks its own."""
    passed = is_knot.cumsum(-1)
    before, after = (passed - 1).clamp(min=0), passed.clamp(max=curve.levels.shape[-1] - 1)
    low = arrays.pick(curve.levels, before)
    mass = arrays.pick(curve.levels, after) - low
    # The gradient divides by the mass, which must not be subnormal.
    between = ~is_knot & (mass > 16 * torch.finfo(mass.dtype).tiny)
    share = torch.where(between, levels - low, 0.0) / torch.where(between, mass, 1.0)
    start = arrays.pick(curve.places, before)
    return start + share * (arrays.pick(curve.places, after) - start)


def _mean_power(a: Tensor, b: Tensor, p: float) -> Tensor:
    """Return the mean of ``|z|^p`` as ``z`` runs from ``a`` to ``b``."""
    if p == 2:
        return (a * a + a * b + b * b) / 3
    limits = torch.finfo(a.dtype)
    middle, length = (a + b) / 2, b - a
    # The difference of antiderivatives cancels on a short run, where a series takes over.
    negligible = limits.tiny**0.25
    short = length.abs() <= limits.eps**0.2 * middle.abs() + negligible
    exact = (b * absolute_power(b, p) - a * absolute_power(a, p)) / (
        (p + 1) * torch.where(short, 1.0, length)
    )
    curved = short & (middle.abs() > negligible)
    ratio = torch.where(curved, length, 0.0) / torch.where(curved, middle, 1.0)
    series = absolute_power(middle, p) * (1 + p * (p - 1) / 24 * ratio.square())
    return torch.where(short, series, exact)
