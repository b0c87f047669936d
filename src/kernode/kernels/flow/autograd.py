"""The flow kernels as one differentiable torch operation."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from kernode.kernels.cost import FlowWork
from kernode.kernels.flow.adaptive import AdaptiveSteps
from kernode.kernels.flow.call import Call, Flow
from kernode.kernels.flow.definition import states_in_torch
from kernode.kernels.flow.layout import Variant
from kernode.kernels.flow.schedule import Schedule
from kernode.kernels.flow.terms import Aim, Check, Controller, Method, Network, Run, Stops
from kernode.kernels.rule import needs_gradients, tensor_obstacle
from kernode.numerics import gradients_by_repeating


def fused_steps(
    flow: Flow, x: Tensor, runs: tuple[Run, ...], stops: Stops, check: Check | None
) -> Tensor:
    """Return the states ``(outputs, *batch, M, d)``. All tensors must have the dtype of ``x``."""
    tensors, outputs = flow.tensors, len(stops.steps)
    gradients = needs_gradients(x, *tensors)
    steps = flow.schedule(runs, stops, gradients)
    if gradients:
        # As in the torch loop, the caller may write over the state and the inputs afterwards.
        x = x.clone() if all(x.stride()) else x
        if flow.inputs is not None:
            tensors = (*tensors[:-1], tensors[-1].clone())
        return _FusedSteps.apply(flow, steps, outputs, check, x, *tensors)
    return Call(flow, x, tensors).forward(steps, outputs)[0]


def rehearse(variant: Variant, dtype: torch.dtype, adaptive: bool, gradients: bool) -> None:
    """Compile the kernels, or load them, by moving one sample by one step."""
    dim, knots = variant.dim or 1, (0.0, 1.0)
    w = torch.zeros(1 + variant.interpolates, dim, dim, dtype=dtype, device="cpu")
    x, tensors = w[0, :1], (w, w[:, 0])
    network = Network(variant.activation, abs, tensors, True, False, knots, variant.interpolates)
    work = FlowWork(variant.activation, (dim, dim), True, False, 1, 1, 1, w.element_size())
    call = Call(Flow(network, None, Method((0.0,), ((1.0,),)), work, variant), x, tensors)
    if adaptive:
        AdaptiveSteps(call, Controller(1.0, 1.0, 1.0, False)).advance(Aim(0, 1, 1, 1, knots, 1), x)
        if not gradients:
            return
    steps = call.flow.schedule(((0.0, 1.0, 1, True),), Stops((1,)), gradients)
    out, checkpoints = call.forward(steps, 1)
    if gradients:
        call.reverse(steps, checkpoints, out, [False] * 3)


class _FusedSteps(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        flow: Flow,
        steps: Schedule,
        outputs: int,
        check: Check | None,
        x: Tensor,
        *tensors: Tensor,
    ) -> Tensor:
        out, checkpoints = Call(flow, x, tensors).forward(steps, outputs)
        ctx.save_for_backward(checkpoints, x, *tensors)
        ctx.flow, ctx.steps, ctx.check = flow, steps, check
        return out

    @staticmethod
    def backward(ctx: Any, out_grad: Tensor) -> tuple[Tensor | None, ...]:
        (checkpoints, x, *tensors), wanted = ctx.saved_tensors, ctx.needs_input_grad[4:]
        if torch.is_grad_enabled() or tensor_obstacle(out_grad):
            definition = partial(states_in_torch, ctx.flow, ctx.steps)
            gradients = gradients_by_repeating(definition, (x, *tensors), wanted, out_grad)
        else:
            gradients = Call(ctx.flow, x, tensors).reverse(ctx.steps, checkpoints, out_grad, wanted)
        if ctx.check is not None:
            ctx.check(gradients)
        # Autograd sums each gradient over the axes along which its tensor was broadcast.
        return None, None, None, None, *gradients
