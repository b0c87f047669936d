"""Standardise columns, whatever their magnitude or offset."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from kernode.errors import DataError

# A spread of a few units in the last place is rounding, as between 0.3 and 0.1 + 0.2.
_ROUNDING_ULPS = 4


class Scaler(nn.Module):
    """The map ``(x − mean) / scale`` on ``(..., k)``, with float64 buffers of shape ``(k,)``.

    It computes in float64 and answers in the dtype and on the device of its input.

    Example:
        >>> scaler = Scaler.fit(torch.tensor([[1.0, 5.0], [5.0, 5.0]]))
        >>> scaler(torch.tensor([[7.0, 5.0]]))
        tensor([[2., 0.]])
        >>> scaler.inverse(torch.tensor([[2.0, 0.0]]))
        tensor([[7., 5.]])
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, mean: Tensor, scale: Tensor) -> None:
        super().__init__()
        mean = torch.as_tensor(mean, dtype=torch.float64).detach().clone()
        scale = torch.as_tensor(scale, dtype=torch.float64).detach().clone()
        if mean.ndim != 1 or mean.shape != scale.shape:
            raise DataError(
                f"mean and scale must both have shape (k,), not {tuple(mean.shape)} and "
                f"{tuple(scale.shape)}."
            )
        if not (mean.isfinite() & scale.isfinite() & (scale > 0)).all():
            raise DataError("mean must be finite, and scale finite and positive.")
        self.register_buffer("mean", mean)
        self.register_buffer("scale", scale)

    @classmethod
    def fit(cls, values: Tensor) -> Self:
        """Take the mean and the (population) standard deviation of each column of ``(M, k)``.

        A column that is constant up to rounding gets scale 1.
        """
        constant = constant_columns(values)
        values = torch.as_tensor(values, dtype=torch.float64).detach()
        # Dividing by a power of two is exact, and keeps the squares from leaving the floats.
        peak = values.abs().amax(0).clamp_min(torch.finfo(torch.float64).tiny)
        unit = peak / (2 * torch.frexp(peak).mantissa)
        origin = values[0] / unit
        shifted = values / unit - origin
        centre = shifted.mean(0)
        scale = (shifted - centre).square().mean(0).sqrt() * unit
        scale[constant] = 1.0
        return cls((origin + centre) * unit, scale)

    def forward(self, values: Tensor) -> Tensor:
        mean, scale, dtype = self._match(values)
        return ((values.double() - mean) / scale).to(dtype)

    def inverse(self, values: Tensor) -> Tensor:
        """Map standardised values ``(..., k)`` back to the data's own units."""
        mean, scale, dtype = self._match(values)
        return (values.double() * scale + mean).to(dtype)

    def _match(self, values: Tensor) -> tuple[Tensor, Tensor, torch.dtype]:
        if values.shape[-1:] != self.mean.shape:
            raise DataError(
                f"Expected values of shape (..., {len(self.mean)}), not {tuple(values.shape)}. "
                "Give one column for each that the scaler was fitted to."
            )
        dtype = values.dtype if values.is_floating_point() else torch.float64
        return self.mean.to(values.device), self.scale.to(values.device), dtype

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # model.float() would round a large offset away, so only follow moves between devices.
        def keep_precision(buffer: Tensor) -> Tensor:
            moved = fn(buffer)
            return moved if moved.dtype == buffer.dtype else buffer.to(moved.device)

        return super()._apply(keep_precision, recurse)


def constant_columns(values: Tensor) -> list[int]:
    """Return the positions of the columns of ``(M, k)`` that are constant up to rounding.

    Example:
        >>> constant_columns(torch.tensor([[0.3, 1.0], [0.1 + 0.2, 2.0]], dtype=torch.float64))
        [0]
    """
    if not (isinstance(values, Tensor) and values.is_floating_point()):
        values = torch.as_tensor(values, dtype=torch.float64)
    if values.ndim != 2 or len(values) == 0:
        raise DataError(f"Expected values of shape (M, k) with M ≥ 1, not {tuple(values.shape)}.")
    if not values.isfinite().all():
        row, column = (~values.isfinite()).nonzero()[0].tolist()
        raise DataError(
            f"values[{row}, {column}] is {values[row, column].item()}. Drop the rows with "
            "missing or infinite values before scaling."
        )
    rounding = _ROUNDING_ULPS * torch.finfo(values.dtype).eps
    values = values.detach().double()
    spread = values.amax(0) - values.amin(0)
    return (spread <= rounding * values.abs().amax(0)).nonzero().flatten().tolist()
