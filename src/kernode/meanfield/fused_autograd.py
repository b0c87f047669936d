"""The solver's kernels as one differentiable torch operation."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.dynamics.fused_arrays import aligned, flat
from kernode.dynamics.fused_rule import tensor_obstacle
from kernode.dynamics.fused_threads import run_tasks
from kernode.meanfield.checkpoints import torch_gradients
from kernode.meanfield.fused_cost import Work
from kernode.meanfield.fused_kernels import forward_kernel, reverse_kernel
from kernode.meanfield.fused_layout import Layout, layout
from kernode.meanfield.fused_schemes import SIMD_SCHEMES
from kernode.meanfield.fused_stage import scratch_rows
from kernode.meanfield.fused_strips import STRIP_ROWS, Strips, strips, strips_kernel
from kernode.meanfield.mesh import Mesh
from kernode.meanfield.scheme import Counts, Scheme, take_steps

# A control's gradient is summed over its densities in this many parts, whatever the threads.
_GROUPS = 8


class _Call(NamedTuple):
    """The sizes of a call, and the arguments that every kernel takes before its layout."""

    work: Work
    mesh: Mesh
    dtype: np.dtype
    arguments: tuple[Any, ...]

    def layout(self) -> Layout:
        reach = SIMD_SCHEMES[self.work.scheme.name].reach
        return layout(self.work.cells, self.mesh.boundary, reach, self.dtype)

    def rows(self, row: Layout | Strips, count: int) -> np.ndarray:
        """Return uninitialised rows, in which no aligned vector straddles two cache lines."""
        return aligned(count * row.sizes[0], self.dtype)


def fused_steps(
    scheme: Scheme, mesh: Mesh, state: Tensor, shares: Tensor, counts: Counts
) -> Tensor:
    """Do what ``take_steps`` does, and leave to it the tensors that no kernel can read."""
    if tensor_obstacle(state, shares) or shares.dtype != state.dtype:
        return take_steps(scheme, mesh, state, shares, counts)
    if torch.is_grad_enabled() and (state.requires_grad or shares.requires_grad):
        return _FusedSteps.apply(scheme, mesh, state, shares, counts)
    return _forward(state, _prepare(scheme, mesh, state, shares, counts))


class _FusedSteps(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, scheme: Scheme, mesh: Mesh, state: Tensor, shares: Tensor, counts: Counts
    ) -> Tensor:
        ctx.save_for_backward(state, shares)
        ctx.scheme, ctx.mesh, ctx.counts = scheme, mesh, counts
        return _forward(state, _prepare(scheme, mesh, state, shares, counts))

    @staticmethod
    def backward(ctx: Any, out_grad: Tensor) -> tuple[Tensor | None, ...]:
        state, shares = ctx.saved_tensors
        if torch.is_grad_enabled() or tensor_obstacle(out_grad):
            # This reverse pass is itself differentiated or batched, which only torch can do.
            found = torch_gradients(
                partial(take_steps, ctx.scheme, ctx.mesh, counts=ctx.counts),
                (state, shares),
                ctx.needs_input_grad[2:4],
                out_grad,
            )
            return None, None, *found, None
        call = _prepare(ctx.scheme, ctx.mesh, state, shares, ctx.counts)
        return None, None, *_reverse(out_grad, shares, int(ctx.counts.sum(0).max()), call), None


def _prepare(scheme: Scheme, mesh: Mesh, state: Tensor, shares: Tensor, counts: Counts) -> _Call:
    (runs, nodes), (controls, classes), cells = shares.shape[:2], state.shape[:2], mesh.grid.cells
    # Kernels check no bounds.
    expected = (len(counts), nodes, controls, 2 * len(cells), *mesh.shape)
    if shares.shape != expected or state.shape[2:] != mesh.shape or counts.shape[1] != controls:
        raise RuntimeError(f"Shares {shares.shape} do not fit the state {state.shape}.")
    states = flat(state)
    steps = int(counts.sum()) // controls
    readings = runs if nodes == 1 else steps * scheme.stages
    work = Work(scheme, cells, controls * classes, steps, readings, states.itemsize)
    taken = np.ascontiguousarray(counts, np.int64)
    arguments = (states, flat(shares), taken, runs, nodes, controls, classes)
    return _Call(work, mesh, states.dtype, arguments)


def _forward(state: Tensor, call: _Call) -> Tensor:
    work, dim, out = call.work, len(call.work.cells), state.new_empty(state.shape)
    row: Layout | Strips
    if work.scheme.name == "upwind" and dim == 1:
        kernel, row, count = strips_kernel(), strips(call.mesh.size, call.dtype), STRIP_ROWS
    else:
        kernel, row, count = forward_kernel(work.scheme.name, dim), call.layout(), scratch_rows(dim)
    arguments = (flat(out), *call.arguments, *row)
    run_tasks(
        lambda first, last: kernel(first, last, call.rows(row, count), *arguments),
        work.densities,
        work.kernel_seconds(gradients=False),
    )
    return out


def _reverse(out_grad: Tensor, shares: Tensor, steps: int, call: _Call) -> tuple[Tensor, Tensor]:
    work, dim, groups = call.work, len(call.work.cells), min(out_grad.shape[1], _GROUPS)
    kernel, state_grad = reverse_kernel(work.scheme.name, dim), out_grad.new_empty(out_grad.shape)
    totals = shares.new_zeros(groups, *shares.shape)
    results, row = (flat(state_grad), flat(totals), groups), call.layout()
    arguments = (*results, flat(out_grad), *call.arguments, *row)

    def pull_back(first: int, last: int) -> None:
        tape = call.rows(row, steps * work.scheme.stages)
        kernel(first, last, call.rows(row, scratch_rows(dim)), tape, *arguments)

    seconds = work.kernel_seconds(gradients=True) - work.kernel_seconds(gradients=False)
    run_tasks(pull_back, len(out_grad) * groups, seconds)
    first, *others = totals
    return state_grad, sum(others, first)
