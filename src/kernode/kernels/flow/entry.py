"""Hand a particle flow to the kernels, if they apply and pay."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from kernode.kernels.cost import FlowWork
from kernode.kernels.flow.layout import Variant
from kernode.kernels.flow.terms import Check, Controller, Inputs, Method, Network, Run, Stops
from kernode.kernels.rule import decline, fuses, needs_gradients, tensor_obstacle

if TYPE_CHECKING:
    from kernode.kernels.flow.adaptive import AdaptiveSteps
    from kernode.kernels.flow.call import Flow

# The rule must choose before the steps are known.
_USUAL_ADAPTIVE_STEPS = 20


def flow_states(
    backend: str,
    field: Network | str,
    inputs: Inputs | None,
    method: Method,
    x: Tensor,
    runs: Sequence[Run],
    stops: Stops,
    check: Check | None = None,
) -> Tensor | None:
    """Return the states ``(outputs, *x.shape)`` at ``stops``, or ``None`` to leave them to torch.

    In place of a field that has no kernel, pass the reason. A reverse pass hands ``check`` the
    gradients that it found.
    """
    steps = stops.steps[-1] + sum(map(bool, stops.parts))
    if (planned := _plan(backend, field, inputs, method, x, steps)) is None:
        return None
    from kernode.kernels.flow.autograd import fused_steps

    flow, rows = planned
    states = fused_steps(flow, rows, tuple(runs), stops, check)
    return states if rows is x else states.reshape(-1, *x.shape)


def adaptive_steps(
    backend: str,
    field: Network | str,
    inputs: Inputs | None,
    method: Method,
    x: Tensor,
    controller: Controller,
) -> "AdaptiveSteps | None":
    """Return what takes adaptive steps from ``x``, or ``None`` to leave them to torch."""
    if (planned := _plan(backend, field, inputs, method, x, _USUAL_ADAPTIVE_STEPS)) is None:
        return None
    from kernode.kernels.flow.adaptive import AdaptiveSteps
    from kernode.kernels.flow.call import Call

    flow, rows = planned
    return AdaptiveSteps(Call(flow, rows, flow.tensors), controller)


def _plan(
    backend: str, field: Network | str, inputs: Inputs | None, method: Method, x: Tensor, steps: int
) -> "tuple[Flow, Tensor] | None":
    """Return the flow and its state ``(*batch, M, d)``, once its kernels are compiled."""
    if isinstance(field, str) or (obstacle := _obstacle(field, inputs, x)):
        decline(backend, field if isinstance(field, str) else str(obstacle))
        return None
    if not x.numel():
        return None
    rows = _as_rows(field, inputs, x)
    work = _work(field, rows, steps * len(method.nodes))
    variant = _variant(field, inputs, work, euler=len(method.nodes) == 1)
    tensors = field.tensors if inputs is None else (*field.tensors, inputs.values)
    passes = bool(method.errors), needs_gradients(x, *tensors)
    if not fuses(backend, None, work, _rehearse, variant, x.dtype, *passes):
        return None
    from kernode.kernels.flow.call import Flow

    return Flow(*_converted(field, inputs, x.dtype), method, work, variant), rows


def _as_rows(field: Network, inputs: Inputs | None, x: Tensor) -> Tensor:
    """Return ``x`` with its leading axes merged into the samples, if nothing tells them apart."""
    axes = 2 + bool(field.knots)
    batched = any(tensor.ndim > axes - n % 2 for n, tensor in enumerate(field.tensors))
    if x.ndim == 2 or batched or (inputs is not None and inputs.own):
        return x
    return x.reshape(-1, x.shape[-1])


def _work(field: Network, x: Tensor, evaluations: int) -> FlowWork:
    shape = field.activation, field.sizes, field.squashed, field.has_skip
    return FlowWork(*shape, math.prod(x.shape[:-2]), x.shape[-2], evaluations, x.element_size())


def _variant(field: Network, inputs: Inputs | None, work: FlowWork, euler: bool) -> Variant:
    if not work.has_own_kernel or inputs is not None:
        return Variant(field.activation)
    return Variant(field.activation, work.sizes[-1], euler, field.linear, work.has_few_samples)


def _converted(
    field: Network, inputs: Inputs | None, dtype: torch.dtype
) -> tuple[Network, Inputs | None]:
    field = field._replace(tensors=tuple(tensor.to(dtype) for tensor in field.tensors))
    return field, None if inputs is None else inputs._replace(values=inputs.values.to(dtype))


def _obstacle(field: Network, inputs: Inputs | None, x: Tensor) -> str | None:
    tensors = field.tensors if inputs is None else (*field.tensors, inputs.values)
    if reason := tensor_obstacle(x, *tensors):
        return reason
    if not all(tensor.is_floating_point() and tensor.ndim and tensor.numel() for tensor in tensors):
        return "a weight or an input is empty, or no array of real numbers"
    # Kernels check no bounds, and any tensor may have been replaced since it was checked.
    sizes, pieces = field.sizes, (field.pieces,) * bool(field.knots)
    endings = [end for reads, units in pairwise(sizes) for end in ((units, reads), (units,))]
    endings += [(sizes[-1], sizes[0])] * field.has_skip
    if not all(_fits(t, pieces + end, x) for t, end in zip(field.tensors, endings, strict=True)):
        return "a weight has changed shape since the field was built"
    given = 0 if inputs is None else inputs.size
    if x.shape[-1:] != sizes[-1:] or sizes[0] != sizes[-1] + given + field.reads_time:
        return f"the field does not take x {tuple(x.shape)} and {given} inputs"
    if inputs is not None:
        count, own = len(inputs.times), x.shape[-2:-1]
        if inputs.values.shape[:-1] not in ((count,), (count, 1), (count, *own)):
            return "the signal's values have changed shape since it was built"
    return None


def _fits(tensor: Tensor, ending: tuple[int, ...], x: Tensor) -> bool:
    """Return whether ``tensor`` is ``(..., *ending)`` and broadcasts to the batch of ``x``."""
    shape = tuple(tensor.shape)
    batch = shape[: -len(ending)]
    return (
        shape[len(batch) :] == ending
        and len(batch) <= max(x.ndim - 2, 0)
        and all(size in (1, x.shape[-3 - axis]) for axis, size in enumerate(reversed(batch)))
    )


def _rehearse(variant: Variant, dtype: torch.dtype, adaptive: bool, gradients: bool) -> None:
    from kernode.kernels.flow.autograd import rehearse

    rehearse(variant, dtype, adaptive, gradients)
