"""The flow kernels as one differentiable torch operation."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from kernode.kernels.cost import FlowWork
from kernode.kernels.flow.call import Call, Flow
from kernode.kernels.flow.definition import states_in_torch
from kernode.kernels.flow.layout import Variant
from kernode.kernels.flow.schedule import Schedule
from kernode.kernels.flow.terms import Method, Network, Run, Stops
from kernode.kernels.rule import needs_gradients, tensor_obstacle
from kernode.numerics import gradients_by_repeating


def fused_steps(flow: Flow, x: Tensor, runs: tuple[Run, ...], stops: Stops) -> Tensor:
    """Return the states ``(outputs, *batch, M, d)``. All tensors must have the dtype of ``x``."""
    tensors, outputs = flow.tensors, len(stops.steps)
    gradients = needs_gradients(x, *tensors)
    steps = flow.schedule(runs, stops, gradients)
    if gradients:
        return _FusedSteps.apply(flow, steps, outputs, x, *tensors)
    return Call(flow, x, tensors).forward(steps, outputs)[0]


def smallest_call(variant: Variant, dtype: torch.dtype) -> Call:
    """Return a call on one sample, for which the kernels of ``variant`` can be compiled."""
    dim = variant.dim or 1
    w = torch.zeros(1, dim, dim, dtype=dtype, device="cpu")
    knots = (0.0, 1.0) * variant.interpolates
    tensors = (w.expand(2, dim, dim), w[0, 0].expand(2, dim)) if knots else (w, w[0, 0])
    network = Network(variant.activation, abs, tensors, True, False, knots, bool(knots))
    work = FlowWork(variant.activation, (dim, dim), True, False, 1, 1, 1, w.element_size())
    return Call(Flow(network, None, Method((0.0,), ((1.0,),)), work, variant), w[:, :1], tensors)


def rehearse(variant: Variant, dtype: torch.dtype, gradients: bool) -> None:
    """Compile the kernels, or load them, by taking one step."""
    call = smallest_call(variant, dtype)
    steps = call.flow.schedule(((0.0, 1.0, 1, True),), Stops((1,)), gradients)
    out, checkpoints = call.forward(steps, 1)
    if gradients:
        call.reverse(steps, checkpoints, out, [False] * 3)


class _FusedSteps(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, flow: Flow, steps: Schedule, outputs: int, x: Tensor, *tensors: Tensor
    ) -> Tensor:
        out, checkpoints = Call(flow, x, tensors).forward(steps, outputs)
        ctx.save_for_backward(checkpoints, x, *tensors)
        ctx.flow, ctx.steps = flow, steps
        return out

    @staticmethod
    def backward(ctx: Any, out_grad: Tensor) -> tuple[Tensor | None, ...]:
        (checkpoints, x, *tensors), wanted = ctx.saved_tensors, ctx.needs_input_grad[3:]
        if torch.is_grad_enabled() or tensor_obstacle(out_grad):
            definition = partial(states_in_torch, ctx.flow, ctx.steps)
            gradients = gradients_by_repeating(definition, (x, *tensors), wanted, out_grad)
        else:
            gradients = Call(ctx.flow, x, tensors).reverse(ctx.steps, checkpoints, out_grad, wanted)
        # Autograd sums each gradient over the axes along which its tensor was broadcast.
        return None, None, None, *gradients
