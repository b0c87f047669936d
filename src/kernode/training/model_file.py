"""``model.pt``: a versioned dictionary of tensors and primitives, which runs no code."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from kernode.dynamics import (
    ACTIVATIONS,
    Activation,
    ConstantControl,
    NeuralODE,
    PiecewiseControl,
    ResNet,
    VectorField,
)
from kernode.errors import DataError, InputError
from kernode.files import atomic_write, check_format
from kernode.training.predictor import Predictor
from kernode.version import __version__

FORMAT = "kernode.model"
FORMAT_VERSION = 1
_AFFINE_PARTS = ("mean", "scale", "lift", "weight", "bias")
_FLOW_SETTINGS = {
    "resnet": ("t_start", "t_final", "steps"),
    "neural_ode": ("t_start", "t_final", "steps", "method", "rtol", "atol", "max_steps"),
}


def save(model: Predictor, path: str | PathLike[str]) -> None:
    """Write a predictor whose control is constant or piecewise constant, atomically."""
    flow, control = model.flow, model.flow.field.control
    if isinstance(control, ConstantControl):
        control = PiecewiseControl(
            control.w[None], control.b[None], [float(flow.t_start), float(flow.t_final)]
        )
    if not isinstance(control, PiecewiseControl) or control.batch_shape:
        raise InputError(
            "Only a model with one constant or piecewise-constant control can be saved this "
            "way. Use torch.save(model.state_dict(), path) for any other."
        )
    activation = flow.field.activation
    custom = activation if hasattr(activation, "__qualname__") else type(activation)
    kind = "resnet" if isinstance(flow, ResNet) else "neural_ode"
    tensors = {"w": control.w, "b": control.b, **{n: getattr(model, n) for n in _AFFINE_PARTS}}
    payload = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "kernode_version": __version__,
        "model": kind,
        "settings": {name: getattr(flow, name) for name in _FLOW_SETTINGS[kind]},
        "activation": flow.field.activation_name or f"{custom.__module__}.{custom.__name__}",
        "activation_state": {
            name: value.cpu()
            for name, value in (
                activation.state_dict() if isinstance(activation, nn.Module) else {}
            ).items()
        },
        "knots": control.knots,
        "knot_slack": control.breaks.slack,
        "inputs": model.inputs,
        "outputs": model.outputs,
        "classes": model.classes,
        **{name: tensor.detach().cpu().clone() for name, tensor in tensors.items()},
    }
    with atomic_write(Path(path)) as file:
        torch.save(payload, file)


def load(
    path: str | PathLike[str],
    device: str | torch.device = "cpu",
    activation: Activation | None = None,
) -> Predictor:
    """Open a ``model.pt``, or the run folder that holds one, as a module in the data's units.

    The control is a frozen parameter; call ``requires_grad_()`` to train it further.

    Args:
        path: The file or its folder.
        device: Where to put the model, whichever device trained it.
        activation: The callable, if the model was trained with a custom one. A file never
            imports code.

    Example:
        >>> import tempfile
        >>> field = VectorField(ConstantControl(torch.zeros(1, 1), torch.ones(1)), "identity")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(Predictor(ResNet(field), ["x"], ["y"]), f"{folder}/model.pt")
        ...     load(folder)(torch.zeros(1, 1))
        tensor([[1.]])
    """
    file = Path(path).expanduser()
    file = file / "model.pt" if file.is_dir() else file
    payload = read_tensor_file(file, FORMAT, FORMAT_VERSION)
    try:
        return _build(payload, activation, file).to(device).eval()
    except (KeyError, TypeError, AttributeError) as error:
        raise DataError(f"{file} is damaged ({error!r}). Restore it, or train again.") from error


def read_tensor_file(file: Path, kind: str, newest: int) -> dict[str, Any]:
    """Read one of our ``.pt`` files onto the CPU, checking its format and version."""
    if not file.is_file():
        raise DataError(f"{file} does not exist. Check the path, and that the run finished.")
    try:
        payload = torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # Foreign bytes fail in torch's reader with many error types.
        raise DataError(
            f"{file} is damaged, or is no {kind} file ({type(error).__name__}). Check the path, "
            "or restore the file from a copy."
        ) from error
    return check_format(payload, file, kind, newest)


def _build(payload: dict[str, Any], activation: Activation | None, file: Path) -> Predictor:
    name = payload["activation"]
    if name not in ACTIVATIONS and activation is None:
        raise InputError(
            f"{file} was trained with the custom activation {name}, and a model file never "
            f"imports code. Pass activation= to kernode.load, or model.activation={name} on the "
            "command line."
        )
    if name in ACTIVATIONS and activation is not None:
        raise InputError(f"{file} was trained with {name}. Drop the activation that you passed.")
    if isinstance(activation, nn.Module):
        activation.double().load_state_dict(payload["activation_state"])
    w, b = (nn.Parameter(payload[part], requires_grad=False) for part in "wb")
    control = PiecewiseControl(w, b, payload["knots"])
    control.breaks = replace(control.breaks, slack=payload["knot_slack"])
    field = VectorField(control, name if activation is None else activation)
    flow = {"resnet": ResNet, "neural_ode": NeuralODE}[payload["model"]]
    return Predictor(
        flow(field, **payload["settings"]),
        payload["inputs"],
        payload["outputs"],
        payload["classes"],
        **{part: payload[part] for part in _AFFINE_PARTS},
    )
