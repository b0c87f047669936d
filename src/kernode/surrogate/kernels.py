"""Stationary kernels, and the covariances of a function's values and partial derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

#: Maps a squared distance ``s`` and an order (0, 1 or 2) to that derivative of the kernel in ``s``.
Profile = Callable[[Tensor, int], Tensor]

#: The ``axes`` entry of an observation that is a value, not a partial derivative.
VALUE = -1


def _gaussian(s: Tensor, order: int) -> Tensor:
    # Past this distance the kernel is zero to rounding, and subnormal numbers are very slow.
    k = torch.exp(-0.5 * s.clamp_max(200.0))
    return k * (-0.5) ** order if order else k


def _distance(s: Tensor) -> Tensor:
    # The square root has an infinite slope at 0, which would make gradients NaN at the data.
    return s.clamp(1e-36, 1e4).sqrt()


def _matern52(s: Tensor, order: int) -> Tensor:
    r = _distance(5 * s)
    factor = 1 + r + r * r / 3 if order == 0 else (1 + r) * (-5 / 6) if order == 1 else 25 / 12
    return factor * torch.exp(-r)


def _matern32(s: Tensor, order: int) -> Tensor:
    r = _distance(3 * s)
    factor = 1 + r if order == 0 else -1.5 if order == 1 else 2.25 / r
    return factor * torch.exp(-r)


PROFILES: dict[str, Profile] = {"gaussian": _gaussian, "matern": _matern52, "matern32": _matern32}

#: The kernels' names. ``matern`` has smoothness 5/2, and ``matern32`` 3/2.
KERNELS = tuple(PROFILES)


class Sites(NamedTuple):
    """What was observed: at ``points[r]``, the derivative along ``axes[r]``, or the value.

    ``axes`` is ``None`` when all the observations are values.
    """

    points: Tensor
    axes: Tensor | None = None


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Return ``(A, B)``. Coordinates are subtracted, as ``|a|² + |b|² − 2 a·b`` would cancel."""
    if a.numel() * len(b) <= 2**15:
        return (a[:, None] - b).square().sum(-1)
    if (a.requires_grad or b.requires_grad) and torch.is_grad_enabled():
        # cdist has no second derivative.
        return sum((a[:, j, None] - b[:, j]).square() for j in range(a.shape[1]))  # type: ignore[return-value]
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist").square()


def covariance(kernel: str, a: Sites, b: Sites, lengths: Tensor) -> Tensor:
    """Return the prior covariance ``(A, B)`` of two sets of observations, for unit variance."""
    profile = PROFILES[kernel]
    s = squared_distances(a.points / lengths, b.points / lengths)
    if a.axes is None and b.axes is None:
        return profile(s, 0)
    value_a, pull_a = _half_slopes(a, b.points, lengths)
    value_b, pull_b = _half_slopes(b, a.points, lengths)
    value_b, pull_b = value_b.T, pull_b.T
    first = 2 * profile(s, 1)
    result = profile(s, 0) * (value_a * value_b) + first * (pull_a * value_b + pull_b * value_a)
    if a.axes is None or b.axes is None:
        return result
    same_axis = (a.axes[:, None] == b.axes) * (1 - value_a) / lengths[a.axes, None].square()
    return result + 4 * profile(s, 2) * (pull_a * pull_b) - first * same_axis


def jet(kernel: str, point: Tensor, sites: Sites, lengths: Tensor) -> Tensor:
    """Return the covariance ``(1 + n, R)`` of the value and gradient at ``point`` with sites."""
    if sites.axes is not None:
        axes = torch.arange(VALUE, len(point), device=point.device)
        return covariance(kernel, Sites(point.expand(len(axes), -1), axes), sites, lengths)
    gaps = (point - sites.points) / lengths
    s, profile = gaps.square().sum(1), PROFILES[kernel]
    return torch.cat([profile(s, 0)[None], (gaps * (2 / lengths)).T * profile(s, 1)])


def _half_slopes(sites: Sites, others: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Return 1 for each value ``(R, 1)``, and half of ``∂s`` along each derivative's axis."""
    points, axes = sites
    if axes is None:
        return points.new_ones(len(points), 1), points.new_zeros(len(points), 1)
    is_value = (axes == VALUE).to(points)[:, None]
    along = axes.clamp_min(0)
    gaps = points.gather(1, along[:, None]) - others.T[along]
    return is_value, gaps * ((1 - is_value) / lengths[along, None].square())
