"""The affine control that carries one Gaussian onto another, in closed form."""

import math

import torch
from torch import Tensor

from kernode.controllability.modes import beyond_autocast, common_device, eagerly
from kernode.controllability.plan import clamp_time
from kernode.controllability.propagator import check_constant
from kernode.dynamics.controls import Control, Time
from kernode.dynamics.holder import as_float_tensor
from kernode.dynamics.time_grid import Knots, check_interval
from kernode.errors import InputError, UnreachableError
from kernode.losses.scaling import safe_unit


class GaussianControl(Control):
    """The control ``(w(t), b(t))`` that moves each point straight along the optimal transport.

    Attributes:
        map: The matrix ``(d, d)`` of the transport ``x ↦ mean1 + map (x − mean0)``.
    """

    map: Tensor
    mean0: Tensor
    mean1: Tensor

    def __init__(self, map: Tensor, mean0: Tensor, mean1: Tensor, times: Knots) -> None:
        super().__init__()
        for name, value in (("map", map), ("mean0", mean0), ("mean1", mean1)):
            self.hold(name, value)
        self.dim, self.batch_shape, self.breaks = len(mean0), torch.Size(), times

    def forward(self, t: Time) -> tuple[Tensor, Tensor]:
        start, end = self.breaks.times
        # Past the end the straight paths would cross, and adaptive solvers look there.
        share = (clamp_time(t, start, end) - start) / (end - start)
        matrix, mean0, mean1 = map(beyond_autocast, (self.map, self.mean0, self.mean1))
        identity, shift = torch.eye(self.dim).to(matrix), mean1 - mean0
        spread = (1 - share) * identity + share * matrix
        w = torch.linalg.solve(spread, matrix - identity) / (end - start)
        b = shift / (end - start) - w @ (mean0 + share * shift)
        return w.to(self.map), b.to(self.map)


@eagerly
def gaussian_control(
    mean0: Tensor,
    covariance0: Tensor,
    mean1: Tensor,
    covariance1: Tensor,
    t_final: float = 1.0,
    *,
    t_start: float = 0.0,
) -> GaussianControl:
    """Return one control for all points that takes ``N(mean0, covariance0)`` to the other.

    With the identity activation every point moves in a straight line at constant speed, so a
    ResNet of any depth is exact. The control is differentiable in all four moments.

    Args:
        mean0: The first mean ``(d,)``.
        covariance0: The first covariance ``(d, d)``, positive definite.
        mean1: The second mean.
        covariance1: The second covariance.
        t_final: The time of arrival.
        t_start: The time of departure.

    Example:
        >>> w, b = gaussian_control([0.0], [[1.0]], [5.0], [[9.0]])(0.0)
        >>> float(w), float(b)
        (2.0, 5.0)
    """
    check_constant("t_start", t_start)
    check_constant("t_final", t_final)
    times = Knots.parse(check_interval(t_start, t_final), bounding=True)
    mean0, covariance0, lower = _check_gaussian("0", mean0, covariance0)
    mean1, covariance1, other = _check_gaussian("1", mean1, covariance1)
    if len(mean0) != len(mean1):
        raise InputError(
            f"The Gaussians have dimensions {len(mean0)} and {len(mean1)}. Match them."
        )
    dtype = torch.promote_types(covariance0.dtype, covariance1.dtype)
    device = common_device(mean0, covariance0, mean1, covariance1)
    mean0, mean1, lower, other = (z.to(device) for z in (mean0, mean1, lower, other))
    product = lower.mT @ other
    unit = safe_unit(product.abs().max())
    root = _gram_root(product / unit) * unit
    half = torch.linalg.solve_triangular(lower, root, upper=False, left=False)
    transport = torch.linalg.solve_triangular(lower.mT, half, upper=True).to(dtype)
    # In the target's own scale, so that a narrow direction counts as much as a wide one.
    moved = torch.linalg.solve_triangular(other, transport.double() @ lower, upper=False).detach()
    miss = float((moved @ moved.mT - torch.eye(len(moved)).to(moved)).abs().max())
    if not miss <= max(1e-6, 3 * math.sqrt(torch.finfo(dtype).eps)):
        raise UnreachableError(
            f"The covariances are too ill-conditioned: the control would miss the second by a "
            f"share of {miss:.3g}. Rescale the coordinates, or add to the diagonals.",
            miss,
        )
    return GaussianControl(transport, mean0.to(dtype, copy=True), mean1.to(dtype, copy=True), times)


def _check_gaussian(index: str, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean, the covariance and its Cholesky factor in float64."""
    mean = as_float_tensor(f"mean{index}", mean)
    covariance = as_float_tensor(f"covariance{index}", covariance)
    if mean.ndim != 1 or not len(mean) or covariance.shape != (len(mean), len(mean)):
        raise InputError(
            f"mean{index} and covariance{index} must have shapes (d,) and (d, d); got "
            f"{tuple(mean.shape)} and {tuple(covariance.shape)}."
        )
    if not (mean.isfinite().all() and covariance.isfinite().all()):
        raise InputError(f"mean{index} and covariance{index} must be finite.")
    lower, failed = torch.linalg.cholesky_ex((covariance.double() + covariance.double().mT) / 2)
    if failed or (covariance - covariance.mT).abs().max() > 1e-4 * covariance.abs().max():
        raise InputError(
            f"covariance{index} must be symmetric and positive definite, because a flow cannot "
            "create or flatten a direction. Add a small number to its diagonal."
        )
    return mean, covariance.to(torch.promote_types(mean.dtype, covariance.dtype)), lower


def _gram_root(factor: Tensor) -> Tensor:
    """Return ``(F Fᵀ)^½``, with a gradient that is finite at repeated singular values."""
    vectors, values, _ = torch.linalg.svd(factor.detach())
    root = vectors * values @ vectors.mT
    # Each Newton step adds one order of derivatives, and nothing to the value.
    for _ in range(4):
        residual = factor @ factor.mT - root @ root
        step = vectors.mT @ (residual - residual.detach()) @ vectors / (values + values[:, None])
        root = root + vectors @ step @ vectors.mT
    return root
