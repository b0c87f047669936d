"""How code that chooses its steps from values meets the features of torch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from kernode.errors import UnsupportedError
from kernode.losses.scaling import precise_dtype
from kernode.numerics import (
    has_tangent,
    is_recording,
    refuse_frozen_branches,
    transforms,
    widened,
    without_autocast,
)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_WAY_OUT = "Call it beforehand, in a loop if need be, and pass on its result."


def eagerly(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run ``function`` outside compiled graphs, and refuse to record or ``vmap`` it."""
    name = function.__qualname__.removesuffix(".__init__")

    @wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if is_recording():
            refuse_frozen_branches(name, _WAY_OUT)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        try:
            return function(*args, **kwargs)
        except RuntimeError as error:
            # Only a failure is refused, since jacfwd maps over tangents alone and works.
            if "Vmap" in transforms() and any(w in str(error) for w in ("vmap", "storage")):
                raise UnsupportedError(
                    f"{name} depends on the values of its input, which vmap cannot follow. "
                    f"{_WAY_OUT}"
                ) from error
            raise

    return run


def is_differentiated(value: object) -> bool:
    """Return whether a derivative of any kind may be taken through ``value``."""
    if not isinstance(value, Tensor):
        return False
    return value.requires_grad or bool({"Grad", "Jvp"} & {*transforms()}) or has_tangent(value)


@contextmanager
def in_full_precision() -> Iterator[None]:
    """Switch autocast off for a user's function, whose device is not known beforehand."""
    with without_autocast(torch.device("cpu")), without_autocast(torch.device("cuda")):
        yield


def beyond_autocast(tensor: Tensor) -> Tensor:
    """Return ``tensor`` in at least float32, and in float64 where autocast may act on it.

    Switching autocast off would reach neither a backward pass nor a later run of a recording.
    """
    kind = tensor.device.type
    casting = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return tensor.to(precise_dtype(tensor.device)) if casting or is_recording() else widened(tensor)


def common_device(*tensors: Tensor) -> torch.device:
    """Return the first device that is not the CPU, where numbers and lists are put."""
    return next((t.device for t in tensors if t.device.type != "cpu"), tensors[0].device)
