"""Matrices that depend on time, and two scalar families of them."""

import math
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from kernode.controllability.modes import common_device, eagerly, in_full_precision
from kernode.dynamics.controls import Time
from kernode.dynamics.holder import TensorHolder, as_float_tensor
from kernode.errors import InputError
from kernode.numerics import transforms

Matrix: TypeAlias = Tensor | Callable[[Tensor], Any]


@eagerly
def power_weight(omega: float | Tensor, alpha: float | Tensor) -> Callable[[Time], Tensor]:
    """Return the weight ``t ↦ ω t^α``, with values ``(1, 1)`` in float64.

    Example:
        >>> power_weight(-3.0, 2)(0.5)
        tensor([[-0.7500]], dtype=torch.float64)
    """
    return partial(_power, _scalar("omega", omega), _scalar("alpha", alpha))


@eagerly
def exponential_weight(omega: float | Tensor, alpha: float | Tensor) -> Callable[[Time], Tensor]:
    """Return the weight ``t ↦ ω exp(α t)``, with values ``(1, 1)`` in float64.

    Example:
        >>> exponential_weight(-3.0, 4.0)(0.0)
        tensor([[-3.]], dtype=torch.float64)
    """
    return partial(_exponential, _scalar("omega", omega), _scalar("alpha", alpha))


def _power(omega: Tensor, alpha: Tensor, t: Time) -> Tensor:
    omega, alpha, time = _together(omega, alpha, torch.as_tensor(t, dtype=torch.float64))
    return omega * time**alpha


def _exponential(omega: Tensor, alpha: Tensor, t: Time) -> Tensor:
    omega, alpha, time = _together(omega, alpha, torch.as_tensor(t, dtype=torch.float64))
    return omega * torch.exp(alpha * time)


def _together(*tensors: Tensor) -> list[Tensor]:
    device = common_device(*tensors)
    return [tensor.to(device) for tensor in tensors]


def _scalar(name: str, value: float | Tensor) -> Tensor:
    number = as_float_tensor(name, value)
    if number.numel() != 1 or not number.isfinite().all():
        raise InputError(f"{name} must be one finite number, not {value!r}.")
    return number.double().reshape(1, 1)


class TimeMatrix(TensorHolder):
    """A constant matrix or a function of time, behind one interface.

    Attributes:
        shape: The shape of each value.
        dtype: The dtype in which the caller gave it.
    """

    value: Tensor

    def __init__(self, name: str, source: Matrix, t_probe: float) -> None:
        super().__init__()
        self.name = name
        self.function = source if callable(source) else None
        if self.function is None:
            # A copy, so that changing the caller's tensor later cannot make a plan miss.
            self.hold("value", as_float_tensor(name, source).clone())
        probe = self(t_probe)
        if probe.ndim != 2 or probe.numel() == 0:
            raise InputError(
                f"{name} must be one matrix, or a function from a time to one; got shape "
                f"{tuple(probe.shape)}. Give a number the shape (1, 1), and loop over a batch."
            )
        self.shape, self.dtype, self.device = probe.shape, probe.dtype, probe.device

    @property
    def noise(self) -> float:
        """The relative rounding that differs from one time to the next."""
        return torch.finfo(torch.float64 if self.function is None else self.dtype).eps

    def twin(self) -> "TimeMatrix":
        """Return a module with the same values, which ``.to()`` moves without moving this one."""
        twin = copy(self)
        twin._buffers = dict(self._buffers)
        return twin

    def forward(self, t: Time) -> Tensor:
        if self.function is None:
            return self.value
        time = torch.as_tensor(t, dtype=torch.float64, device="cpu")
        if isinstance(self.function, nn.Module):
            time = time.to(next(self.function.parameters(), time))
        with in_full_precision():
            return as_real_tensor(f"{self.name}(t)", self.function(time))

    def sample(self, times: np.ndarray) -> Tensor:
        """Return checked float64 values ``(len(times), *shape)``."""
        if self.function is None:
            values = self.value.double().expand(len(times), *self.shape)
        else:
            each = [self(t) for t in times.tolist()]
            if any(value.shape != self.shape for value in each):
                raise InputError(f"{self.name}(t) must keep the shape {tuple(self.shape)}.")
            values = torch.stack(each).double()
        if not math.isfinite(values.detach().sum()):
            raise InputError(
                f"{self.name} holds NaN or infinity between t={times.min():g} and "
                f"t={times.max():g}. It must be finite from t_start to t_final."
            )
        return values


def as_real_tensor(name: str, value: Any) -> Tensor:
    """Copy what a user's function returned, keeping the gradients of tensors in nested lists."""
    if not isinstance(value, list | tuple) or not value:
        # The function may fill the same array at each call.
        return as_float_tensor(name, value).clone()
    parts = [as_real_tensor(name, row) for row in value]
    if len({part.shape for part in parts}) > 1:
        raise InputError(f"{name} must be one matrix, but its parts differ in shape.")
    return torch.stack(_together(*parts))


def as_array(tensor: Tensor) -> np.ndarray:
    """Return the values in float64, also under ``torch.func``, whose tensors have no memory."""
    tensor = tensor.detach().to("cpu", torch.float64)
    return np.array(tensor.tolist()) if transforms() else tensor.numpy()
