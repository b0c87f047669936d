"""Build a field from its class, in a way that a model file can repeat."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from kernode.errors import InputError, KernodeError

_RECORD = "_kernode_construction"


def construct(
    factory: Callable[..., Any],
    arguments: dict[str, Any],
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    name: str | None = None,
) -> nn.Module:
    """Return ``factory(**arguments)`` with weights that ``seed`` fixes."""
    name, default = name or _name(factory), torch.get_default_dtype()
    call = f"{name}({', '.join(f'{key}={value!r}' for key, value in arguments.items())})"
    try:
        # Tensors that the module keeps outside its state then have the right dtype too.
        torch.set_default_dtype(dtype)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            module = factory(**arguments)
    except KernodeError:
        raise
    except Exception as error:  # The user's code may fail in any way.
        raise InputError(
            f"Cannot build the field {call}: {type(error).__name__}: {error}. Give the "
            "constructor's arguments as 'model.field_args={name:value}', or pass kernode.load an "
            "instance."
        ) from error
    finally:
        torch.set_default_dtype(default)
    if not isinstance(module, nn.Module):
        raise InputError(
            f"{call} gives a {type(module).__name__}. Name a subclass of torch.nn.Module with "
            "forward(t, x)."
        )
    setattr(module, _RECORD, {"class": name, "arguments": arguments, "seed": seed})
    return module.to(dtype)


def construction_of(module: nn.Module) -> dict[str, Any]:
    """Return the ``class``, ``arguments`` and ``seed`` that built ``module``, as far as known."""
    return getattr(module, _RECORD, {"class": _name(type(module)), "arguments": {}, "seed": 0})


def _name(factory: Any) -> str:
    return f"{factory.__module__}.{getattr(factory, '__name__', type(factory).__name__)}"
