"""The ResNet's kernels as one differentiable torch operation."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.kernels.arrays import aligned, flat
from kernode.kernels.cost import FlowWork, tile_lanes
from kernode.kernels.flow.kernels import forward_kernel, reverse_kernel
from kernode.kernels.flow.schedule import Schedule
from kernode.kernels.rule import needs_gradients, tensor_obstacle
from kernode.kernels.threads import run_tasks
from kernode.numerics import gradients_by_repeating

# A control's gradient is summed in this many parts, whatever the batch and the thread count.
_GROUPS = 32
_HUGE_BYTES = 1 << 22
_Sigma = Callable[[Tensor], Tensor]


class _Call(NamedTuple):
    """The sizes of a call, and the arguments that both kernels end with."""

    work: FlowWork
    dtype: np.dtype
    arguments: tuple[Any, ...]


def euler_steps(
    x: Tensor, w: Tensor, b: Tensor, activation: str, schedule: Schedule, sigma: _Sigma
) -> Tensor:
    """Move ``x`` ``(*batch, M, d)`` by ``w`` ``(..., K, d, d)`` and ``b`` ``(..., K, d)``.

    All three must share a dtype, and ``w`` and ``b`` must broadcast to the batch of ``x``.
    """
    if needs_gradients(x, w, b):
        return _EulerSteps.apply(x, w, b, activation, schedule, sigma)
    return _forward(x, _prepare(x, w, b, activation, schedule))


def rehearse(
    activation: str, dim: int, dtype: torch.dtype, gradients: bool, schedule: Schedule
) -> None:
    """Compile the kernels, or load them, by moving one sample along a schedule of one piece."""
    w = torch.zeros(1, dim, dim, dtype=dtype, device="cpu")
    x = b = w[:, 0]
    call = _prepare(x, w, b, activation, schedule)
    out = _forward(x, call)
    if gradients:
        _reverse(out, call, 1, True)


class _EulerSteps(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        w: Tensor,
        b: Tensor,
        activation: str,
        schedule: Schedule,
        sigma: _Sigma,
    ) -> Tensor:
        ctx.save_for_backward(x, w, b)
        ctx.settings, ctx.definition = (activation, schedule), partial(_steps, sigma, schedule)
        return _forward(x, _prepare(x, w, b, activation, schedule))

    @staticmethod
    def backward(ctx: Any, out_grad: Tensor) -> tuple[Tensor | None, ...]:
        x, w, b = ctx.saved_tensors
        wanted = ctx.needs_input_grad[:3]
        if torch.is_grad_enabled() or tensor_obstacle(out_grad):
            gradients = gradients_by_repeating(ctx.definition, (x, w, b), wanted, out_grad)
        else:
            gradients = _reverse(out_grad, _prepare(x, w, b, *ctx.settings), b.shape[-2], wanted[0])
        # Autograd sums each gradient over the axes along which its tensor was broadcast.
        return (
            *(g if needed else None for g, needed in zip(gradients, wanted, strict=True)),
            *[None] * 3,
        )


def _new_like(tensor: Tensor, dtype: np.dtype) -> Tensor:
    # NumPy asks for huge pages, which spares a large result most of its page faults.
    if tensor.nbytes < _HUGE_BYTES:
        return tensor.new_empty(tensor.shape)
    return torch.from_numpy(aligned(tensor.numel(), dtype).reshape(tensor.shape))


def _prepare(x: Tensor, w: Tensor, b: Tensor, activation: str, schedule: Schedule) -> _Call:
    *batch, samples, dim = x.shape
    values = b.shape[-2]
    shared = bool(batch) and not any(x.stride()[:-2])
    states = flat(x[(0,) * len(batch)] if shared else x)
    arguments = (
        states,
        0 if shared else samples * dim,
        samples,
        flat(w, (*batch, values, dim, dim)),
        flat(b, (*batch, values, dim)),
        values,
        schedule.pieces,
        schedule.counts,
        schedule.sizes.astype(states.dtype, copy=False),
        len(schedule.pieces),
    )
    work = FlowWork(activation, math.prod(batch), samples, dim, schedule.steps, states.itemsize)
    return _Call(work, states.dtype, arguments)


def _forward(x: Tensor, call: _Call) -> Tensor:
    work, out = call.work, _new_like(x, call.dtype)
    kernel, arguments = forward_kernel(work.activation, work.dim), (flat(out), *call.arguments)
    run_tasks(
        lambda first, last: kernel(first, last, *arguments),
        work.controls * work.tiles,
        work.kernel_seconds(gradients=False),
    )
    return out


def _reverse(out_grad: Tensor, call: _Call, values: int, x_wanted: bool) -> list[Tensor | None]:
    work, flat_grad = call.work, flat(out_grad)
    dim, groups = work.dim, min(work.tiles, _GROUPS)
    kernel = reverse_kernel(work.activation, dim)
    totals = np.zeros((work.controls, groups, values * (dim + 1) * dim), call.dtype)
    x_grad = _new_like(out_grad, call.dtype) if x_wanted else out_grad.new_empty(0)
    arguments = (totals, groups, flat(x_grad), int(x_wanted), flat_grad, *call.arguments)
    tape_size = work.steps * 2 * dim * tile_lanes(dim, work.itemsize)

    def pull_back(first: int, last: int) -> None:
        kernel(first, last, aligned(tape_size, call.dtype), *arguments)

    seconds = work.kernel_seconds(gradients=True) - work.kernel_seconds(gradients=False)
    run_tasks(pull_back, work.controls * groups, seconds)
    with np.errstate(all="ignore"):
        total = totals.sum(axis=1).reshape(*out_grad.shape[:-2], values, dim + 1, dim)
    # Copies have torch's fixed alignment, on which the rounding of later BLAS calls can depend.
    parts = total[..., :dim, :], total[..., dim, :]
    return [x_grad, *(torch.from_numpy(part).clone() for part in parts)]


def _steps(sigma: _Sigma, schedule: Schedule, x: Tensor, w: Tensor, b: Tensor) -> Tensor:
    """Take the steps in torch, for a reverse pass that is itself differentiated or batched."""
    for piece, count, size in schedule.runs():
        weight, bias = w[..., piece, :, :].mT, b[..., piece, None, :]
        for _ in range(count):
            x = torch.add(x, sigma(x @ weight + bias), alpha=size)
    return x
