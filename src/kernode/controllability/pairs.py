"""Starting points and targets, and the check that a control really joins them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.controllability.plan import Response
from kernode.dynamics.holder import as_float_tensor
from kernode.errors import InputError, Remedy, UnreachableError
from kernode.losses.scaling import norm


class Pairs(NamedTuple):
    """Checked pairs in float64.

    Attributes:
        x0: Starting points ``(M, d)``.
        y: Targets ``(M, d)``.
        dtype: The dtype of the results.
        device: Their device.
        rounding: The relative rounding of the coarsest input.
        rtol: The miss that is accepted, relative to ``size``.
        size: The larger of ``|x0|`` and ``|y|``, ``(M,)``.
    """

    x0: Tensor
    y: Tensor
    dtype: torch.dtype
    device: torch.device
    rounding: float
    rtol: float
    size: Tensor


def check_samples(name: str, value: Tensor, dim: int | None = None) -> Tensor:
    """Return ``value`` as a floating tensor, or raise unless it is finite and ``(M, dim)``."""
    points = as_float_tensor(name, value)
    if points.ndim != 2 or points.numel() == 0 or dim not in (None, points.shape[1]):
        raise InputError(
            f"{name} must have shape (M, {dim or 'd'}), one row for each of M >= 1 samples; got "
            f"{tuple(points.shape)}."
        )
    if not math.isfinite(points.detach().sum()) and not points.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity. Drop those rows.")
    return points


def check_pairs(
    x0: Tensor, y: Tensor, dim: int, device: torch.device, noise: float, rtol: float | None
) -> Pairs:
    """Check the caller's pairs; one row of ``y`` may serve for all."""
    x0, y = check_samples("x0", x0, dim), check_samples("y", y, dim)
    if len(y) not in (1, len(x0)):
        raise InputError(
            f"x0 has {len(x0)} rows and y has {len(y)}, so they are not pairs. For unpaired "
            "samples use steer_samples."
        )
    dtype = torch.promote_types(x0.dtype, y.dtype)
    rounding = max(torch.finfo(dtype).eps, noise)
    if rtol is None:
        rtol = max(1e-6, 3 * math.sqrt(rounding))
    if not rtol > 0:
        raise InputError(f"rtol must be positive, not {rtol}.")
    starts, ends = x0.to(device, torch.float64), y.to(device, torch.float64).expand(x0.shape)
    size = lengths(starts).maximum(lengths(ends))
    return Pairs(starts, ends, dtype, x0.device, rounding, rtol, size)


def lengths(rows: Tensor) -> Tensor:
    """Return the Euclidean norm of each row, without a gradient."""
    plain = torch.linalg.vector_norm(rows.detach(), dim=-1)
    return plain if ((plain > 1e-140) & (plain < 1e140)).all() else norm(rows.detach())


def verify(pairs: Pairs, response: Response, amplitudes: Tensor, goal: Tensor) -> Tensor:
    """Return the final states, or raise if they may be further from ``goal`` than is accepted."""
    dim = goal.shape[1]
    reached = torch.addmm(
        amplitudes @ response.final[:, dim:].mT, pairs.x0, response.final[:, :dim].mT
    )
    errors = response.error + 2 * pairs.rounding * response.sensitivity
    risk = pairs.x0.detach().abs() @ errors[:dim] + amplitudes.detach().abs() @ errors[dim:]
    miss = (lengths(reached - goal) + risk).nan_to_num(math.inf, math.inf)
    if (miss > pairs.rtol * pairs.size).any():
        worst = float(miss.max())
        coarse = pairs.rounding > torch.finfo(torch.float64).eps
        raise UnreachableError(
            f"The problem is too ill-conditioned: rounding alone could make the control miss by "
            f"{worst:.3g}, more than {pairs.rtol:.3g} of the size of the data.",
            worst,
            remedies=[
                Remedy("reduce the weights"),
                Remedy("change {}", "t_final"),
                *([Remedy("use float64")] if coarse else []),
                Remedy("raise {}", "rtol"),
            ],
        )
    return reached
