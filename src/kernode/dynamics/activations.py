"""The built-in activations σ, applied to each coordinate."""

from collections.abc import Callable

import torch
from torch import Tensor

from kernode.errors import InputError, check_choice

Activation = Callable[[Tensor], Tensor]


def identity(z: Tensor) -> Tensor:
    """Return ``z`` itself, which makes the flow linear."""
    return z


def gcu(z: Tensor) -> Tensor:
    """Return the growing cosine unit, ``z cos z``."""
    return z * torch.cos(z)


ACTIVATIONS: dict[str, Activation] = {
    "identity": identity,
    "relu": torch.relu,
    "sigmoid": torch.sigmoid,
    "tanh": torch.tanh,
    "gcu": gcu,
}


def resolve_activation(activation: str | Activation) -> Activation:
    """Return the built-in activation of that name; a callable passes through."""
    if isinstance(activation, type):
        raise InputError(f"activation is a class. Pass an instance, {activation.__name__}().")
    if callable(activation):
        return activation
    check_choice("activation", activation, ACTIVATIONS)
    return ACTIVATIONS[activation]


def activation_name(activation: Activation) -> str | None:
    """Return the name of a built-in activation, or ``None`` for any other."""
    return next((name for name, known in ACTIVATIONS.items() if known is activation), None)
