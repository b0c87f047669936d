"""A field and its steps in the plain terms that the kernels read."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from kernode import kernels
from kernode.dynamics.adaptive import Adaptive
from kernode.dynamics.controls import ConstantControl, PiecewiseControl, PiecewiseLinearControl
from kernode.dynamics.field import VectorField
from kernode.dynamics.holder import has_global_hooks, has_hooks
from kernode.dynamics.mlp import MLPField
from kernode.dynamics.motion import Motion
from kernode.dynamics.runge_kutta import tableau
from kernode.dynamics.signal import Signal
from kernode.dynamics.steps import FixedSteps
from kernode.dynamics.time_grid import Run, Step, plain_time

_METHODS = frozenset({"forward", "velocity", "piece", "between", "pieces"})
_ALTERED = "the field or a part of it has a hook or a replaced method"


def fused_states(
    backend: str,
    motion: Motion,
    method: str,
    x: Tensor,
    steps: Sequence[Step],
    keep: Sequence[int],
    parts: Sequence[float] = (),
) -> Tensor | None:
    """Return the states after ``keep`` steps from the kernels, or ``None`` to leave it to torch.

    With ``parts``, each state has gone on by a step of that size.
    """
    if backend in ("torch", "compile"):
        return None
    field, inputs = describe(motion)
    runs: list[Run] = []
    if isinstance(steps[0].size, Tensor):
        field = "t_start or t_final takes a gradient"
    elif isinstance(steps, FixedSteps):
        runs = steps.runs
    else:
        runs = [Run(plain_time(t), plain_time(t + size), 1, True) for t, size, _ in steps]
    stops = kernels.Stops(tuple(keep), tuple(parts))
    return kernels.flow_states(backend, field, inputs, _method(method), x, runs, stops)


def fused_adaptive(
    backend: str, solver: Adaptive, x: Tensor, start: float, stops: list[float]
) -> Tensor | None:
    """Return the states at ``stops`` from the kernels, or ``None`` to leave it to torch."""
    reason = f"there is no kernel for {solver.method}"
    return kernels.flow_states(backend, reason, None, _method("euler"), x, [], kernels.Stops(()))


def describe(motion: Motion) -> tuple[kernels.Network | str, kernels.Inputs | None]:
    """Return the field, or the reason why no kernel can stand in for it, and its inputs."""
    field, signal = motion.field, motion.inputs
    if type(field) is not VectorField and type(field) is not MLPField:
        return f"there is no kernel for a {type(field).__name__}", None
    if not motion.is_plain:
        return "the state is not one tensor of samples", None
    if (name := field.activation_name) is None:
        return "the activation is not built in", None
    if any(map(_is_altered, field.modules())):
        return _ALTERED, None
    inputs = None
    if signal is not None:
        if type(signal) is not Signal or _is_altered(signal):
            return "the signal is of a subclass, or has a hook or a replaced method", None
        inputs = kernels.Inputs(signal.values, signal.breaks.times, signal.linear)
    if isinstance(field, MLPField):
        return _perceptron(field, name, inputs), inputs
    return _layer(field, name, driven=inputs is not None), inputs


def _layer(field: VectorField, activation: str, driven: bool) -> kernels.Network | str:
    control = field.control
    if type(control) not in (ConstantControl, PiecewiseControl, PiecewiseLinearControl):
        return f"there is no kernel for a {type(control).__name__}"
    assert isinstance(control, ConstantControl | PiecewiseControl | PiecewiseLinearControl)
    w = control.w
    if driven:
        # An input that adds to the bias is one that the identity multiplies.
        identity = torch.eye(w.shape[-2], dtype=w.dtype, device=w.device)
        w = torch.cat([w, identity.expand(*w.shape[:-1], -1)], -1)
    timing = control.breaks.times, not control.stepwise
    return kernels.Network(activation, field.activation, (w, control.b), True, False, *timing)


def _perceptron(
    field: MLPField, activation: str, inputs: kernels.Inputs | None
) -> kernels.Network | str:
    if has_global_hooks():
        return _ALTERED
    tensors = []
    for layer in field.layers:
        if type(layer) is not nn.Linear or layer.bias is None:
            return "a layer has been replaced by another kind"
        tensors += [layer.weight, layer.bias]
    if field.skip is not None:
        if type(field.skip) is not nn.Linear or field.skip.bias is not None:
            return "the linear term has been replaced by another kind"
        tensors.append(field.skip.weight)
    if not tensors or field.inputs != (0 if inputs is None else inputs.values.shape[-1]):
        return f"the field takes {field.inputs} inputs"
    return kernels.Network(
        activation, field.activation, tuple(tensors), False, field.time_dependent
    )


def _is_altered(module: nn.Module) -> bool:
    return has_hooks(module) or not _METHODS.isdisjoint(vars(module))


def _method(name: str) -> kernels.Method:
    method = tableau(name)
    stages = len(method.weights) - method.ends_on_result
    rows = (*method.rows[: stages - 1], method.weights[:stages])
    return kernels.Method((0.0, *method.nodes)[:stages], rows)
