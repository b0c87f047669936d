"""Stationary kernels, and the covariances of a function's values and partial derivatives.

GPyTorch's kernels (1.15, float64) expand the square of a distance, which cancels. On 100 points,
half of them in a cluster one length scale wide, their entries are off by 1e-10 at a length of 1e-3
and 1e-6 at 1e-5; these by 4e-14 and 3e-12. Its Gaussian matrix then factorises only with a nugget
of 1e-11 or 1e-7, against 1e-15, and so cannot interpolate. It also has no derivative observations
for Matérn 3/2, and takes three times as long for the single rows that the search asks for.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.numerics import is_eager, is_recording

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


def _is_watched(*tensors: Tensor) -> bool:
    """Return whether derivatives of any kind may be asked for."""
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return tracked or not is_eager(*tensors)


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Return ``(A, B)``. Coordinates are subtracted, as ``|a|² + |b|² − 2 a·b`` would cancel."""
    if not is_recording() and a.numel() * len(b) <= 2**15:
        return (a[:, None] - b).square().sum(-1)
    if _is_watched(a, b):
        # cdist has neither a second derivative nor a forward mode.
        return reduce(torch.add, ((a[:, j, None] - b[:, j]).square() for j in range(a.shape[1])))
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist").square()


def covariance(kernel: str, a: Sites, b: Sites, lengths: Tensor) -> Tensor:
    """Return the prior covariance ``(A, B)`` of two sets of observations, for unit variance."""
    profile = PROFILES[kernel]
    s = squared_distances(a.points / lengths, b.points / lengths)
    plain = profile(s, 0)
    if kernel != "gaussian" and _is_watched(s):
        # Autograd loses the curvature at a data point in the square root; the tangent keeps it.
        plain = torch.where(s < 1e-14, 1 + s * profile(s.new_zeros(()), 1), plain)
    if a.axes is None and b.axes is None:
        return plain
    value_a, pull_a = _half_slopes(a, b.points, lengths)
    value_b, pull_b = _half_slopes(b, a.points, lengths)
    value_b, pull_b = value_b.T, pull_b.T
    first = 2 * profile(s, 1)
    result = plain * (value_a * value_b) + first * (pull_a * value_b + pull_b * value_a)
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
        return torch.ones_like(points[:, :1]), torch.zeros_like(points[:, :1])
    is_value = (axes == VALUE).to(points)[:, None]
    along = axes.clamp_min(0)
    gaps = points.gather(1, along[:, None]) - others.T[along]
    return is_value, gaps * ((1 - is_value) / lengths[along, None].square())
