"""What both GPs promise: the fit follows the settings, and a missed interpolation is reported."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from kernode.errors import InputError
from kernode.surrogate.posterior import plain_tensors

Result = TypeVar("Result")
# Pickles of format 1 carry no version, and hold the fit without its data. Format 3 adds outputs.
_FORMAT = 3


class Fitted(Generic[Result]):
    """A model that keeps its data, and fits them again when one of ``_SETTINGS`` is assigned."""

    _SETTINGS: ClassVar[tuple[str, ...]]
    _checked: Callable[..., Any]
    _condition: Callable[..., Result]
    _result: Result | None = None
    _data: tuple[Any, ...] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._SETTINGS:
            return super().__setattr__(name, value)
        value, before = self._checked(name, value), vars(self).get(name)
        super().__setattr__(name, value)
        if value != before and not self._data:
            self._result = None
        elif value != before:
            try:
                self._adopt(*self._data)
            except BaseException:
                super().__setattr__(name, before)
                raise
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "format_version": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.pop("format_version", 1)) > _FORMAT:
            raise InputError(f"This surrogate has format {version}. Upgrade kernode to open it.")
        vars(self).update(state)

    def _adopt(self, *data: Any) -> Self:
        with plain_tensors():
            self._result, self._data = self._condition(*data), data
        return self

    @property
    def _fit(self) -> Result:
        if self._result is None:
            raise InputError(
                f"This {type(self).__name__} has no fit for its present settings. Call "
                "fit(points, values) first."
            )
        return self._result


def rounding(given: Any) -> float:
    """Return the relative error that the dtype of the user's data may have put into them."""
    coarse = isinstance(given, Tensor | np.ndarray) and given.dtype.itemsize < 8
    return 4 * torch.finfo(torch.float32 if coarse else torch.float64).eps


def tolerance(values: Tensor, given: Any, share: float = 1e-6) -> float:
    """Return the miss that counts as none: a share of the range, and the rounding of ``given``."""
    return float(share * values.max() - share * values.min() + rounding(given) * values.abs().max())


def warn_of_miss(what: str, misses: Tensor, allowed: Tensor | float, remedy: str) -> bool:
    """Warn, at the caller of ``fit``, if any miss is more than allowed; return whether it is."""
    missed = not (misses.abs() <= allowed).all()
    if missed:
        warnings.warn(
            f"With noise=0 the fit should pass through its {what}, but the largest residual is "
            f"{float(misses.abs().max()):.3g}. {remedy}",
            stacklevel=5,
        )
    return missed
