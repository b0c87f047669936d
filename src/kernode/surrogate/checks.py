"""Argument checks. Each returns float64 tensors on the CPU, where the small GP algebra runs."""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.errors import InputError, LimitError, Remedy, check_count
from kernode.limits import check_fits

#: The most values and partial derivatives that one GP takes; its cost grows with their cube.
MAX_OBSERVATIONS = 2000
#: The most coordinates of a point, fixed ones included.
MAX_PARAMETERS = 100_000
#: The most outputs of one evaluation.
MAX_OUTPUTS = 1_000_000


def as_double(name: str, value: Any) -> Tensor:
    """Return a detached copy of an array, a tensor or nested sequences of real numbers."""
    try:
        given = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{name} must be a tensor or an array of numbers, not this {type(value).__name__}."
        ) from None
    if given.is_complex():
        raise InputError(f"{name} must be real, not complex.")
    if given.numel() > 2**20:
        check_fits(f"A copy of {name}", 16 * given.numel(), [Remedy("pass fewer numbers")])
    return given.detach().to("cpu", torch.float64, copy=True).contiguous()


def device_of(*values: Any) -> torch.device:
    """Return the first device among the tensors that is not the CPU, or else the CPU."""
    devices = (value.device for value in values if isinstance(value, Tensor))
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))


def check_noise(noise: float) -> float:
    """Return a standard deviation as a float."""
    if isinstance(noise, bool) or not isinstance(noise, Real) or not 0 <= noise < math.inf:
        raise InputError(f"noise must be a standard deviation, 0 or more; got {noise!r}.")
    return float(noise)


def check_size(observations: int) -> None:
    """Raise ``LimitError`` if one GP would have to hold too many observations."""
    if observations > MAX_OBSERVATIONS:
        raise LimitError(
            f"An exact GP takes at most {MAX_OBSERVATIONS} observations, counting each value and "
            f"each partial derivative; got {observations}. Fit a subset, or use minimize, which "
            "keeps its GP local."
        )


def check_data(
    points: Any, values: Any, dim: int | None = None, outputs: bool = False
) -> tuple[Tensor, Tensor]:
    """Return finite points ``(N, n)`` and values ``(N,)``, or with ``outputs`` also ``(N, m)``."""
    x, y = as_double("points", points), as_double("values", values)
    rows = y.shape[:1] if outputs and y.ndim == 2 else y.shape
    if x.ndim != 2 or 0 in x.shape or dim not in (None, x.shape[1]) or rows != x.shape[:1]:
        raise InputError(
            f"Need points (N, {dim or 'n'}) and values (N,){' or (N, m)' * outputs}, with N at "
            f"least 1; got points {tuple(x.shape)} and values {tuple(y.shape)}."
        )
    check_count("The number of outputs", y[0].numel(), most=MAX_OUTPUTS)
    check_size(len(x))
    check_count("The number of parameters", x.shape[1], most=MAX_PARAMETERS)
    check_finite("points", x)
    check_finite("values", y)
    return x, y


def check_finite(name: str, tensor: Tensor) -> None:
    """Raise unless every entry is finite."""
    if bad := int((~tensor.isfinite()).sum()):
        raise InputError(
            f"{name} must be finite, but {bad} are NaN or infinite. Drop or mend them."
        )


def check_query(query: Any, dim: int) -> Tensor:
    """Return ``query`` ``(..., n)`` in float64, keeping its device and its autograd graph."""
    live = isinstance(query, Tensor) and not query.is_complex()
    x = query.double() if live else as_double("query", query)
    if x.ndim == 0 or x.shape[-1] != dim:
        raise InputError(f"query must have shape (Q, {dim}); got {tuple(x.shape)}.")
    return x
