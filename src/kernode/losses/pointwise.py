"""The cost ℓ of one difference, and its mean over paired samples."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from kernode.dynamics.holder import as_float_tensor
from kernode.errors import InputError, check_choice
from kernode.losses.measures import check_points, common_batch
from kernode.losses.scaling import norm, safe_unit
from kernode.numerics import is_eager, widened, without_autocast

Ell: TypeAlias = str | Callable[[Tensor], Tensor]


def cost(ell: Ell, difference: Tensor) -> Tensor:
    """Return ``ℓ(z)`` ``(...)`` for differences ``z`` ``(..., d)``."""
    if not callable(ell):
        check_choice("ell", ell, ("squared", "absolute"))
        return difference.square().sum(-1) if ell == "squared" else norm(difference)
    with without_autocast(difference.device):
        value = ell(difference)
    if not isinstance(value, Tensor) or value.shape != difference.shape[:-1]:
        got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise InputError(
            f"ell must map a tensor (..., d) to a tensor (...), but {tuple(difference.shape)} "
            f"gave {got}. Reduce the last axis only, as in lambda z: z.abs().sum(-1)."
        )
    return value.to(difference.dtype)


def paired_loss(x: Tensor, y: Tensor, ell: Ell = "squared") -> Tensor:
    """Return the mean of ``ℓ(x_i − y_i)`` over the samples, ``(*batch,)``.

    Args:
        x: Samples ``(*batch, M, d)``.
        y: Their targets ``(*batch, M, d)``, or one for all: ``(*batch, 1, d)`` or ``(d,)``.
        ell: ``squared`` (``|z|²``), ``absolute`` (``|z|``), or a map ``(..., d) -> (...)``.

    Example:
        >>> paired_loss(torch.tensor([[0.0], [2.0]]), torch.tensor([[1.0], [5.0]]))
        tensor(5.)
    """
    x, y = check_points("x", x), torch.atleast_2d(as_float_tensor("y", y))
    count, dim = x.shape[-2:]
    if y.shape[-1] != dim or y.shape[-2] not in (1, count):
        raise InputError(
            f"y must hold one target for each row of x, ({count}, {dim}), or one for all, "
            f"(1, {dim}); got {tuple(y.shape)}. For unpaired samples use sliced_wasserstein."
        )
    common_batch("x and y", x.shape[:-2], y.shape[:-2])
    dtype = torch.promote_types(x.dtype, y.dtype)
    difference = widened(x) - widened(y).to(x.device)
    if ell != "squared":
        return (cost(ell, difference) / count).sum(-1).to(dtype)
    # The plain sum is quicker, and on the CPU it costs nothing to see whether it overflowed.
    if x.device.type == "cpu" and is_eager(difference):
        loss = cost(ell, difference).mean(-1)
        if not loss.isinf().any():
            return loss.to(dtype)
    unit = safe_unit(difference.abs().amax((-2, -1))).clamp(min=1)
    return (cost(ell, difference / unit[..., None, None]).mean(-1) * unit * unit).to(dtype)
