"""Argument checks. Each returns float64 tensors on the CPU, where the small GP algebra runs."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.errors import InputError, LimitError

#: The most values and partial derivatives that one GP takes; its cost grows with their cube.
MAX_OBSERVATIONS = 2000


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
    return given.detach().to("cpu", torch.float64, copy=True).contiguous()


def device_of(value: Any) -> torch.device:
    """Return the device of a tensor, and the CPU for anything else."""
    return value.device if isinstance(value, Tensor) else torch.device("cpu")


def check_count(name: str, value: int, least: int = 1) -> int:
    """Return ``value``, or raise unless it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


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


def check_data(points: Any, values: Any, dim: int | None = None) -> tuple[Tensor, Tensor]:
    """Return finite points ``(N, n)`` and their finite values ``(N,)``."""
    x, y = as_double("points", points), as_double("values", values)
    if x.ndim != 2 or 0 in x.shape or dim not in (None, x.shape[1]) or y.shape != x.shape[:1]:
        raise InputError(
            f"Need points (N, {dim or 'n'}) and values (N,), with N at least 1; got points "
            f"{tuple(x.shape)} and values {tuple(y.shape)}."
        )
    check_size(len(x))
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


def not_fitted(owner: object) -> InputError:
    """Return the error for a model that is used before ``fit``."""
    return InputError(f"This {type(owner).__name__} has no data. Call fit(points, values) first.")
