"""Fields and flows as tensors and primitives, for any kind of model file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from kernode.dynamics import (
    ACTIVATIONS,
    Activation,
    ConstantControl,
    MLPField,
    NeuralODE,
    PiecewiseControl,
    ResNet,
    VectorField,
)
from kernode.dynamics.time_grid import plain_time
from kernode.errors import InputError
from kernode.training.bound_field import BoundField, is_plain_network
from kernode.training.construction import construct, construction_of

_FLOWS = {"resnet": ResNet, "neural_ode": NeuralODE}
_SETTINGS = {"resnet": ("steps",), "neural_ode": ("steps", "method", "rtol", "atol", "max_steps")}
_NETWORK = ("dim", "width", "depth", "inputs", "time_dependent")
# Devices round differently, and in float32 a deep network adds that up.
_SAME_ANSWER = 1e-3


@dataclass(frozen=True)
class OwnCode:
    """What the caller of ``load`` supplied, since ``file`` never imports code."""

    file: Path
    activation: Activation | None = None
    field: Callable[..., Any] | None = None


def store_flow(flow: ResNet | NeuralODE, probe: Tensor | None = None) -> dict[str, Any]:
    """Return the entries of a model; ``probe`` is a state for ``store_field`` to check by."""
    kind = "resnet" if isinstance(flow, ResNet) else "neural_ode"
    start, end = plain_time(flow.t_start), plain_time(flow.t_final)
    settings = {"t_start": start, "t_final": end, **{n: getattr(flow, n) for n in _SETTINGS[kind]}}
    if flow.breaks.times:
        settings["knots"] = list(flow.breaks.times)
    field = flow.field
    if isinstance(field, VectorField) and isinstance(control := field.control, ConstantControl):
        piece = PiecewiseControl(control.w[None], control.b[None], [start, end])
        field = VectorField(piece, field.activation)
    call = () if probe is None else (probe.new_tensor(start + 0.382 * (end - start)), probe)
    return {"model": kind, "settings": settings, **store_field(field, *call)}


def restore_flow(stored: dict[str, Any], code: OwnCode) -> ResNet | NeuralODE:
    """Undo ``store_flow``."""
    return _FLOWS[stored["model"]](restore_field(stored, code), **stored["settings"])


def store_field(field: object, *probe: Tensor) -> dict[str, Any]:
    """Return the entries of a field.

    A user's module is stored without its code. Its answer to the arguments ``probe``, ``(t, x)``
    or ``(t, x, u)``, is kept, so that loading can tell whether it got the same code back.
    """
    if isinstance(field, VectorField):
        return _store_layer(field)
    if not isinstance(field, nn.Module):
        raise InputError("A function cannot be saved. Make the field an nn.Module.")
    bound = field if isinstance(field, BoundField) else BoundField(field, [], [[]], [0.0, 1.0])
    module, states = bound.module, []
    for piece in range(len(bound.knots) - 1):
        with bound.piece(piece):
            states.append(_on_cpu(module.state_dict()))
    stored: dict[str, Any] = {"states": states, "knots": bound.knots if states[1:] else None}
    if isinstance(module, MLPField) and is_plain_network(module):
        sizes = {"linear": module.skip is not None, **{n: getattr(module, n) for n in _NETWORK}}
        return {"field": "mlp", "arguments": sizes, **stored, **_store_activation(module)}
    stored["probe"] = [t.detach().cpu() for t in (*probe, _answer(field, probe))] if probe else None
    return {"field": "own", **construction_of(module), **stored}


def restore_field(stored: dict[str, Any], code: OwnCode) -> nn.Module:
    """Undo ``store_field``. The parameters come back frozen."""
    kind = stored.get("field", "layer")
    if kind != "own" and code.field is not None:
        raise InputError(f"{code.file} holds its whole field. Drop the field that you passed.")
    if kind == "layer":
        w, b = (nn.Parameter(stored[part], requires_grad=False) for part in "wb")
        control = PiecewiseControl(w, b, stored["knots"])
        control.breaks = replace(control.breaks, slack=stored["knot_slack"])
        return VectorField(control, _restore_activation(stored, code))
    if kind == "mlp":
        arguments = {**stored["arguments"], "activation": _restore_activation(stored, code)}
        return _filled(construct(MLPField, arguments), stored)
    return _restore_own(stored, code)


def _store_layer(field: VectorField) -> dict[str, Any]:
    control = field.control
    if not isinstance(control, PiecewiseControl) or control.batch_shape:
        raise InputError(
            "Only a model with one constant or piecewise-constant control can be saved this "
            "way. Use torch.save(model.state_dict(), path) for any other."
        )
    knots = {"knots": control.knots, "knot_slack": control.breaks.slack}
    tensors = _on_cpu({"w": control.w, "b": control.b})
    return {"field": "layer", **tensors, **knots, **_store_activation(field)}


def _store_activation(field: VectorField | MLPField) -> dict[str, Any]:
    activation = field.activation
    custom = activation if hasattr(activation, "__qualname__") else type(activation)
    state = activation.state_dict() if isinstance(activation, nn.Module) else {}
    name = field.activation_name or f"{custom.__module__}.{custom.__name__}"
    return {"activation": name, "activation_state": _on_cpu(state)}


def _restore_activation(stored: dict[str, Any], code: OwnCode) -> str | Activation:
    name, activation, file = stored["activation"], code.activation, code.file
    if name not in ACTIVATIONS and activation is None:
        raise InputError(
            f"{file} was trained with the custom activation {name}, and a model file never "
            f"imports code. Pass activation= to kernode.load, or model.activation={name} on the "
            "command line."
        )
    if name in ACTIVATIONS and activation is not None:
        raise InputError(f"{file} was trained with {name}. Drop the activation that you passed.")
    if isinstance(activation, nn.Module):
        activation.double().load_state_dict(stored["activation_state"])
    return name if activation is None else activation


def _restore_own(stored: dict[str, Any], code: OwnCode) -> nn.Module:
    name, module = stored["class"], code.field
    if module is None:
        raise InputError(
            f"{code.file} was trained with the field {name}, and a model file never imports "
            f"code. Pass the class as field= to kernode.load, or model.field={name} on the "
            "command line."
        )
    if not isinstance(module, nn.Module):
        dtype = _dtype(stored["states"][0])
        module = construct(module, stored["arguments"], stored["seed"], dtype, name)
    other = f"{code.file} was trained with {name}, and this {type(module).__name__}"
    remedy = "Pass the field as it was in training."
    try:
        field = _filled(module, stored)
        *probe, wanted = stored["probe"] or [None]
        found = _answer(field, probe) if probe else None
    except (RuntimeError, TypeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{other} does not fit: {cause} {remedy}") from error
    if found is None:
        same = type(module).__name__ == name.rpartition(".")[2]
    else:
        slack = _SAME_ANSWER * float(wanted.nan_to_num(0, 0, 0).abs().max())
        same = found.shape == wanted.shape and found.allclose(wanted, 0, slack, equal_nan=True)
    if not same:
        raise InputError(f"{other} computes something else from the same weights. {remedy}")
    return field


def _filled(module: nn.Module, stored: dict[str, Any]) -> nn.Module:
    module.to("cpu", _dtype(stored["states"][0])).requires_grad_(False)
    values, own = [], list(module.parameters())
    for state in stored["states"]:
        module.load_state_dict(state)
        values.append([nn.Parameter(p.clone(), requires_grad=False) for p in own])
    return module if len(values) == 1 else BoundField(module, own, values, stored["knots"])


def _dtype(state: dict[str, Any]) -> torch.dtype:
    floats = (v.dtype for v in state.values() if torch.is_tensor(v) and v.is_floating_point())
    return next(floats, torch.float64)


@torch.no_grad()
def _answer(field: nn.Module, arguments: Any) -> Tensor:
    modes = [(part, part.training) for part in field.modules()]
    try:
        return field.eval()(*(argument.clone() for argument in arguments))
    finally:
        for part, training in modes:
            part.training = training


def _on_cpu(state: dict[str, Any]) -> dict[str, Any]:
    return {
        name: v.detach().cpu().clone() if torch.is_tensor(v) else v for name, v in state.items()
    }
