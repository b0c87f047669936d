"""The solver's kernels as one differentiable torch operation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.kernels.arrays import aligned, flat
from kernode.kernels.cost import DensityWork
from kernode.kernels.density.chains import chain_scratch, chains_kernel
from kernode.kernels.density.entry import Cells, Counts, Definition
from kernode.kernels.density.idlers import rest_idlers
from kernode.kernels.density.kernels import forward_kernel, reverse_kernel
from kernode.kernels.density.layout import Layout, layout
from kernode.kernels.density.schemes import SIMD_SCHEMES
from kernode.kernels.density.stage import scratch_rows
from kernode.kernels.density.strips import STRIP_ROWS, strips, strips_kernel
from kernode.kernels.rule import needs_gradients, tensor_obstacle
from kernode.kernels.threads import run_tasks
from kernode.numerics import gradients_by_repeating

# A control's gradient is summed over its densities in this many parts, whatever the threads.
_GROUPS = 8
# From this many steps under the same shares, laying out chains pays.
_LONG_RUN = 64


class _Call(NamedTuple):
    """The sizes of a call, and the arguments that every kernel takes before its layout."""

    work: DensityWork
    mesh: Cells
    dtype: np.dtype
    arguments: tuple[Any, ...]

    def layout(self) -> Layout:
        reach = SIMD_SCHEMES[self.work.scheme].reach
        return layout(self.work.cells, self.mesh.boundary, reach, self.dtype)

    def rows(self, row: Layout, count: int) -> np.ndarray:
        """Return uninitialised rows, in which no aligned vector straddles two cache lines."""
        return aligned(count * row.sizes[0], self.dtype)


def fused_steps(
    mesh: Cells, state: Tensor, shares: Tensor, counts: Counts, definition: Definition
) -> Tensor:
    """Move ``state`` ``(P, C, *mesh.shape)`` as ``definition`` does."""
    call = _prepare(mesh, state, shares, counts)
    if call.work.densities > 1:
        rest_idlers(shares, call.work.kernel_seconds(gradients=False))
    if needs_gradients(state, shares):
        return _FusedSteps.apply(call, state, shares, counts, definition)
    return _forward(state, call)


def rehearse(mesh: Cells, dtype: torch.dtype, gradients: bool) -> None:
    """Compile the kernels, or load them, by taking one step at rest."""
    state = torch.ones(1, 1, *mesh.shape, dtype=dtype, device="cpu")
    shares = state.new_zeros(1, 1, 1, 2 * len(mesh.cells), *mesh.shape)
    call = _prepare(mesh, state, shares, np.ones((1, 1), np.int64))
    moved = _forward(state, call)
    if gradients:
        _reverse(moved, shares, 1, call)


class _FusedSteps(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, call: _Call, state: Tensor, shares: Tensor, counts: Counts, definition: Definition
    ) -> Tensor:
        ctx.save_for_backward(state, shares)
        ctx.mesh, ctx.counts = call.mesh, counts
        ctx.definition = lambda state, shares: definition(state, shares, counts)
        return _forward(state, call)

    @staticmethod
    def backward(ctx: Any, out_grad: Tensor) -> tuple[Tensor | None, ...]:
        state, shares = ctx.saved_tensors
        if torch.is_grad_enabled() or tensor_obstacle(out_grad):
            # This reverse pass is itself differentiated or batched, which only torch can do.
            wanted = ctx.needs_input_grad[1:3]
            found = gradients_by_repeating(ctx.definition, (state, shares), wanted, out_grad)
            return None, *found, None, None
        call = _prepare(ctx.mesh, state, shares, ctx.counts)
        return None, *_reverse(out_grad, shares, int(ctx.counts.sum(0).max()), call), None, None


def _prepare(mesh: Cells, state: Tensor, shares: Tensor, counts: Counts) -> _Call:
    (runs, nodes), (controls, classes), cells = shares.shape[:2], state.shape[:2], mesh.cells
    # Kernels check no bounds.
    expected = (len(counts), nodes, controls, 2 * len(cells), *mesh.shape)
    if shares.shape != expected or state.shape[2:] != mesh.shape or counts.shape[1] != controls:
        raise RuntimeError(f"Shares {shares.shape} do not fit the state {state.shape}.")
    states = flat(state)
    steps, stages = int(counts.sum()) // controls, len(SIMD_SCHEMES[mesh.scheme].nodes)
    readings = runs if nodes == 1 else steps * stages
    work = DensityWork(
        mesh.scheme, stages, cells, controls * classes, steps, readings, states.itemsize
    )
    taken = np.ascontiguousarray(counts, np.int64)
    arguments = (states, flat(shares), taken, runs, nodes, controls, classes)
    return _Call(work, mesh, states.dtype, arguments)


def _forward(state: Tensor, call: _Call) -> Tensor:
    work, out = call.work, state.new_empty(state.shape)
    kernel, row, values = _forward_kernel(call)
    arguments = (flat(out), *call.arguments, *row)
    run_tasks(
        lambda first, last: kernel(first, last, aligned(values, call.dtype), *arguments),
        work.densities,
        work.kernel_seconds(gradients=False),
    )
    return out


def _forward_kernel(call: _Call) -> tuple[Callable[..., None], tuple[Any, ...], int]:
    """Return the fastest kernel, its last arguments, and the size of its scratch."""
    work, dim, size = call.work, len(call.work.cells), math.prod(call.mesh.shape)
    if work.scheme != "upwind" or dim > 1:
        row = call.layout()
        return forward_kernel(work.scheme, dim), row, scratch_rows(dim) * row.sizes[0]
    if call.mesh.boundary != "periodic" and work.steps >= _LONG_RUN * work.readings:
        return chains_kernel(), (size,), chain_scratch(size, call.dtype.itemsize)
    ring = strips(size, call.dtype)
    return strips_kernel(), ring, STRIP_ROWS * ring.sizes[0]


def _reverse(out_grad: Tensor, shares: Tensor, steps: int, call: _Call) -> tuple[Tensor, Tensor]:
    work, dim, groups = call.work, len(call.work.cells), min(out_grad.shape[1], _GROUPS)
    kernel, state_grad = reverse_kernel(work.scheme, dim), out_grad.new_empty(out_grad.shape)
    totals = shares.new_zeros(groups, *shares.shape)
    results, row = (flat(state_grad), flat(totals), groups), call.layout()
    arguments = (*results, flat(out_grad), *call.arguments, *row)

    def pull_back(first: int, last: int) -> None:
        tape = call.rows(row, steps * work.stages)
        kernel(first, last, call.rows(row, scratch_rows(dim)), tape, *arguments)

    seconds = work.kernel_seconds(gradients=True) - work.kernel_seconds(gradients=False)
    run_tasks(pull_back, len(out_grad) * groups, seconds)
    first, *others = totals
    return state_grad, sum(others, first)
