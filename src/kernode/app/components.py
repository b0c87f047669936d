"""Activations and losses by name, the user's own included."""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kernode import losses
from kernode.app import defaults
from kernode.app.sampled_loss import SampledLoss
from kernode.app.schema import Config
from kernode.dynamics import ACTIVATIONS, Activation
from kernode.errors import InputError, check_choice

Distance = Callable[[Any, Any], Tensor]


def import_named(key: str, dotted: str, kind: str = "function") -> Callable[..., Any]:
    """Import ``module.name`` from Python's path or the working folder."""
    module, _, name = dotted.rpartition(".")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = getattr(import_module(module), name)
    except Exception as error:  # Importing runs the user's code, which may fail in any way.
        raise InputError(
            f"Cannot load {key}={dotted}: {type(error).__name__}: {error}. Write module.{kind}, "
            "with the module installed or in the working folder."
        ) from error
    if not callable(found):
        raise InputError(f"{key}={dotted} is not callable. Name a {kind.lower()}.")
    return found


def import_callable(key: str, dotted: str) -> Callable[..., Any]:
    """Import a function as ``import_named`` does; a class is instantiated."""
    found = import_named(key, dotted)
    try:
        found = found() if isinstance(found, type) else found
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Cannot load {key}={dotted}: {error}. Name a function, or a class without arguments."
        ) from error
    if not callable(found):
        raise InputError(f"{key}={dotted} is not callable. Name a function.")
    return found


def activation(
    name: str, device: torch.device, dtype: torch.dtype = torch.float64
) -> str | Activation:
    """Return the built-in name as it is, or the callable that a dotted name stands for."""
    if "." not in name:
        check_choice("model.activation", name, ACTIVATIONS)
        return name
    found = import_callable("model.activation", name)
    if isinstance(found, torch.nn.Module):
        # Trainers leave an activation alone.
        found.to(device, dtype).requires_grad_(False).eval()
    return found


def loss_name(config: Config, *allowed: str, importable: bool = True) -> str:
    """Settle ``loss=auto``, and check that the loss suits the experiment."""
    defaults.fill_plain(config, "loss.name")
    if "." not in config.loss.name or not importable:
        check_choice(f"loss for {config.task}", config.loss.name, allowed)
    return config.loss.name


def pointwise_loss(config: Config) -> str | Callable[[Tensor], Tensor]:
    """Return the ``ℓ`` of a paired loss."""
    name = loss_name(config, "squared", "absolute")
    return import_callable("loss.name", name) if "." in name else name


def distribution_loss(config: Config) -> Distance:
    """Return the loss between two measures; W1 and W2 are squared, to be smooth at their zero."""
    sliced = partial(losses.sliced_wasserstein, projections=config.loss.projections)
    known: dict[str, Distance] = {
        "squared": partial(losses.expected_loss, ell="squared"),
        "absolute": partial(losses.expected_loss, ell="absolute"),
        "sampled": SampledLoss(config.loss.samples, config.loss.repeats, config.seed),
        "w1": lambda mu, nu: sliced(mu, nu, p=1).square(),
        "w2": partial(sliced, p=2, power=True),
        "energy": losses.energy_distance,
    }
    name = loss_name(config, *known)
    return known.get(name) or import_callable("loss.name", name)
