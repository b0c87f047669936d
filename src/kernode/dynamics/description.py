"""A field and its steps in the plain terms that the kernels read."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor, nn

from kernode import kernels
from kernode.dynamics.adaptive import Adaptive
from kernode.dynamics.controls import ConstantControl, PiecewiseControl, PiecewiseLinearControl
from kernode.dynamics.field import VectorField
from kernode.dynamics.holder import has_global_hooks, has_hooks
from kernode.dynamics.mlp import MLPField, Switching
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
    check: kernels.Check | None = None,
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
    return kernels.flow_states(backend, field, inputs, _method(method), x, runs, stops, check)


def fused_solver(backend: str, solver: Adaptive, x: Tensor) -> tuple[Adaptive, bool]:
    """Return the solver, with the kernels if they apply, and whether they owe a gradient."""
    if backend in ("torch", "compile") or solver.motion.is_extended:
        return solver, False
    (field, inputs), method = describe(solver.motion), _method(solver.method, adaptive=True)
    steps = kernels.adaptive_steps(backend, field, inputs, method, x, solver.controller)
    if steps is None or isinstance(field, str):
        return solver, False
    tensors = (x, *field.tensors, *([inputs.values] if inputs else []))
    gradients = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return replace(solver, fused=steps, unrecorded=solver.unrecorded or gradients), gradients


def fused_windows(
    field: object,
    method: str,
    x: Tensor,
    sizes: Tensor,
    before: Tensor,
    after: Tensor | None = None,
    backend: str = "auto",
) -> Tensor | None:
    """Return the states ``(T + 1, M, d)`` along each sample's own steps, or ``None`` for torch.

    Args:
        field: An ``MLPField`` that does not read the time; any other gives ``None``.
        method: A fixed-step method.
        x: The first states ``(M, d)``.
        sizes: The sizes of the steps ``(T, M)``, without a gradient; 0 leaves a sample in place.
        before: The inputs at the start of each step ``(T, M, k)``.
        after: Those at its end, unless they are held.
        backend: As for the models.
    """
    if backend in ("torch", "compile") or not len(sizes):
        return None
    pace, count = sizes[..., None].to(x), len(sizes)
    values = torch.cat([before, pace], -1)
    if after is not None:
        values = torch.stack([values, torch.cat([after, pace], -1)], 1).flatten(0, 1)
    runs, times, stops = _unit_steps(count, after is not None)
    inputs = kernels.Inputs(values, times, after is not None, paced=True)
    timeless = type(field) is MLPField and not field.time_dependent and not sizes.requires_grad
    reason = "own steps take no gradient, and need an MLPField that does not read the time"
    network = _network(field, inputs) if timeless else reason
    return kernels.flow_states(backend, network, inputs, _method(method), x, runs, stops)


@lru_cache(maxsize=8)
def _unit_steps(
    count: int, both_ends: bool
) -> tuple[tuple[Run, ...], tuple[float, ...], kernels.Stops]:
    """Return ``count`` steps of size 1, the times of their inputs, and a stop at every boundary."""
    runs = tuple(Run(float(n), n + 1.0, 1, True) for n in range(count))
    times = tuple(time for run in runs for time in run[: 1 + both_ends])
    return runs, times, kernels.Stops(tuple(range(count + 1)))


def describe(motion: Motion) -> tuple[kernels.Network | str, kernels.Inputs | None]:
    """Return the field, or the reason why no kernel can stand in for it, and its inputs."""
    signal, inputs = motion.inputs, None
    if motion.is_packed:
        return "the state is a tuple", None
    if signal is not None:
        if type(signal) is not Signal or _is_altered(signal):
            return "the signal is of a subclass, or has a hook or a replaced method", None
        inputs = kernels.Inputs(signal.values, signal.breaks.times, signal.linear)
    return _network(motion.field, inputs), inputs


def _network(field: object, inputs: kernels.Inputs | None) -> kernels.Network | str:
    # A subclass, which may move otherwise, does not inherit the offer.
    if isinstance(field, Switching) and "networks" in vars(type(field)):
        return _ALTERED if _is_altered(field) else _switching(field, inputs)
    if type(field) is not VectorField and type(field) is not MLPField:
        return f"there is no kernel for a {type(field).__name__}"
    if field.activation_name is None:
        return "the activation is not built in"
    if any(map(_is_altered, field.modules())):
        return _ALTERED
    if isinstance(field, MLPField):
        return _perceptron(field, inputs)
    return _layer(field, driven=inputs is not None)


def _switching(field: Switching, inputs: kernels.Inputs | None) -> kernels.Network | str:
    pieces = []
    for network in field.networks():
        if type(network) is not MLPField:
            return f"there is no kernel for a {type(network).__name__}"
        if isinstance(piece := _network(network, inputs), str):
            return piece
        pieces.append(piece)
    tensors = tuple(map(torch.stack, zip(*(piece.tensors for piece in pieces), strict=True)))
    return pieces[0]._replace(tensors=tensors, knots=tuple(field.knots))


def _layer(field: VectorField, driven: bool) -> kernels.Network | str:
    control = field.control
    if type(control) not in (ConstantControl, PiecewiseControl, PiecewiseLinearControl):
        return f"there is no kernel for a {type(control).__name__}"
    assert isinstance(control, ConstantControl | PiecewiseControl | PiecewiseLinearControl)
    w = control.w
    if driven:
        # An input that adds to the bias is one that the identity multiplies.
        identity = torch.eye(w.shape[-2], dtype=w.dtype, device=w.device)
        w = torch.cat([w, identity.expand(*w.shape[:-1], -1)], -1)
    name, timing = str(field.activation_name), (control.breaks.times, not control.stepwise)
    return kernels.Network(name, field.activation, (w, control.b), True, False, *timing)


def _perceptron(field: MLPField, inputs: kernels.Inputs | None) -> kernels.Network | str:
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
    if not tensors or field.inputs != (0 if inputs is None else inputs.size):
        return f"the field takes {field.inputs} inputs"
    return kernels.Network(
        str(field.activation_name), field.activation, tuple(tensors), False, field.time_dependent
    )


def _is_altered(module: nn.Module) -> bool:
    return has_hooks(module) or not _METHODS.isdisjoint(vars(module))


def _method(name: str, adaptive: bool = False) -> kernels.Method:
    method = tableau(name)
    # A last stage that reads the result serves only the estimate of the error.
    stages = len(method.weights) - (method.ends_on_result and not adaptive)
    rows = (*method.rows[: stages - 1], method.weights[:stages])
    return kernels.Method((0.0, *method.nodes)[:stages], rows, method.errors if adaptive else ())
