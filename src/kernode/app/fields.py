"""The module that ``model.field`` names."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from kernode.app import components, defaults, torchrun
from kernode.app.run import Run
from kernode.app.schema import Config, keys
from kernode.dynamics import MLPField, ResNet, Signal
from kernode.errors import InputError
from kernode.training.base import derive_seed
from kernode.training.construction import construct

# Unlike any usual width, so that a field which mixes up rows and columns fails the trial.
_TRIAL_ROWS = 7


def reads(config: Config) -> set[str]:
    """Return the dotted keys that ``build`` reads."""
    if config.model.field == "mlp":
        return keys("model", "field field_args activation width depth")
    sizes = [name for name in ("width", "depth") if takes(config, name)]
    return keys("model", " ".join(["field field_args", *sizes]))


def own_class(config: Config) -> Callable[..., Any] | None:
    """Return the user's class, or ``None`` for a built-in field."""
    name = config.model.field
    return components.import_named("model.field", name, "Class") if "." in name else None


def takes(config: Config, argument: str) -> bool:
    """Return whether the field's constructor names that argument."""
    factory = own_class(config) or MLPField
    try:
        return argument in inspect.signature(factory).parameters
    except ValueError:  # A compiled callable has no signature.
        return False


def build(run: Run, dim: int, inputs: int = 0, **network: Any) -> nn.Module:
    """Return the seeded field for ``dim`` coordinates and ``inputs`` inputs, in evaluation mode.

    ``network`` holds an ``MLPField``'s other arguments, which ``model.field_args`` overrides.
    """
    config, model = run.config, run.config.model
    factory, given = own_class(config), model.field_args or {}
    defaults.fill_plain(config, "model.width", "model.depth")
    if factory is None:
        defaults.fill(config, {"model.width": 64, "model.depth": 2})
        if taken := sorted(given.keys() & {"dim", "inputs", "width", "depth", "activation"}):
            raise InputError(
                f"model.field_args cannot set the network's {taken[0]}. The data sets its dim and "
                "inputs; use model.width, model.depth and model.activation."
            )
        activation = components.activation(model.activation, run.device, run.dtype)
        given = {"activation": activation, **network, **given}
    elif inspect.isfunction(factory) and takes(config, "t"):
        raise InputError(
            f"model.field={model.field} is a function of the time, with nothing to train. Name a "
            "subclass of torch.nn.Module with forward(t, x)."
        )
    offered = {"dim": dim, "inputs": inputs, "width": model.width, "depth": model.depth}
    arguments = {name: v for name, v in offered.items() if v is not None and takes(config, name)}
    seed, name = derive_seed(config.seed, 3), model.field if factory else None
    module = construct(factory or MLPField, arguments | given, seed, run.dtype, name)
    return module.to(run.device).eval()


@torch.no_grad()
def try_out(run: Run, module: nn.Module, x: Tensor, inputs: int = 0) -> None:
    """Take one step from rows like ``x`` ``(M, d)``, so that a faulty field fails early."""
    rows = x[torch.arange(_TRIAL_ROWS) % len(x)]
    signal = Signal([0.0, 1.0], x.new_zeros(2, inputs)) if inputs else None
    try:
        step = ResNet(module, steps=1, backend="torch")
        moved = step(rows, signal)
    except Exception as error:  # The user's code may fail in any way.
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}."
        raise InputError(
            f"model.field={run.config.model.field} cannot move this run's state, of "
            f"{x.shape[-1]} coordinates, which a constructor receives if it has an argument dim. "
            f"{cause}"
        ) from error
    if torchrun.rank() is not None:
        gap = (step(rows[:3], signal) - moved[:3]).abs().max()
        if gap > torch.finfo(x.dtype).eps ** 0.5 * moved.abs().max():
            raise InputError(
                f"model.field={run.config.model.field} is random, or lets rows act on each other, "
                "so they cannot be shared among processes. Run it without torchrun."
            )
