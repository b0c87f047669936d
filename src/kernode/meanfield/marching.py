"""Carry densities along a plan, in chunks that fit in memory."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode import kernels
from kernode.dynamics import VectorField
from kernode.meanfield.checkpoints import block_length, checkpoints_pay, run_stretches
from kernode.meanfield.grid import Grid
from kernode.meanfield.legs import Leg, Problem, Rows, stretches
from kernode.meanfield.limits import check_memory
from kernode.meanfield.mesh import Mesh
from kernode.meanfield.planning import Plan
from kernode.meanfield.scheme import Counts, Scheme, Stepper, take_steps

# Values in one chunk of the state. Torch on a CPU wants them in cache, the kernels want enough
# densities to share among threads, and a GPU wants many.
_CPU_CHUNK, _FUSED_CHUNK, _GPU_CHUNK = 2**16, 2**20, 2**23


class Execution(NamedTuple):
    """How a plan is run; ``gradients`` says whether autograd records it."""

    backend: str
    gradients: bool
    checkpoint: bool | None = None
    max_bytes: float | None = None


def working_values(grid: Grid, scheme: Scheme, varying: bool) -> int:
    """Return about how many values one step of one density holds at once."""
    velocities = (4 * grid.dim + 4) * (len(scheme.nodes) if varying else 1)
    fields = grid.dim**2 + velocities + 4 * math.isqrt(scheme.saved_fields) + 2 * grid.dim
    return fields * math.prod(count + 1 for count in grid.cells)


def march(
    problem: Problem, plan: Plan, density: Tensor, stops: Sequence[int], execution: Execution
) -> Tensor:
    """Return states ``(T, P, C, *mesh.shape)`` after ``stops[k]`` legs; NaN if not sound.

    ``density`` is ``(P, C, *cells)``, or ``(1, C, *cells)`` to share it among the controls.
    """
    mesh, controls, classes = problem.mesh, len(plan.sound), density.shape[1]
    live = np.flatnonzero(plan.sound)
    if not len(live):
        return _unsolved(plan.legs[0], density).expand(len(stops), controls, classes, *mesh.shape)
    execution = execution._replace(backend=_backend(problem, plan, density, execution))
    block = _block(problem, plan, classes, len(stops), execution) if execution.gradients else None
    on_cpu = _FUSED_CHUNK if execution.backend == "fused" else _CPU_CHUNK
    per_chunk = max(1, (on_cpu if mesh.device.type == "cpu" else _GPU_CHUNK) // mesh.size)
    stepper = _STEPPERS.get(execution.backend, take_steps)
    chunks = []
    for rows in np.array_split(live, math.ceil(len(live) / max(1, per_chunk // classes))):
        own = density
        if len(density) not in (1, len(rows)):
            own = density[torch.as_tensor(rows, device=mesh.device)]
        parts = [
            _chunk(problem, plan, rows, part, stops, block, stepper)
            for part in own.split(per_chunk, 1)
        ]
        chunks.append(_joined(parts, 2))
    states = _joined(chunks, 1)
    if len(live) == controls:
        return states
    blank = states.new_full((len(stops), controls, *states.shape[2:]), torch.nan)
    return blank.index_copy(1, torch.as_tensor(live, device=mesh.device), states)


def records_gradients(problem: Problem, plan: Plan, density: Tensor) -> bool:
    """Return whether the result will require gradients."""
    if not torch.is_grad_enabled() or density.requires_grad:
        return torch.is_grad_enabled()
    origin = density.new_zeros(1, problem.mesh.grid.dim)
    return any(
        problem.field.velocity(origin, *leg.piece().at((leg.start + leg.end) / 2)).requires_grad
        for leg in plan.legs
    )


def _backend(problem: Problem, plan: Plan, density: Tensor, execution: Execution) -> str:
    scheme, steps = problem.scheme, plan.steps[plan.sound]
    typical, densities = math.ceil(steps.mean()), len(steps) * density.shape[1]
    readings = len(plan.legs) if problem.steady else typical * scheme.stages
    sizes = problem.mesh.grid.cells, densities, typical, readings, density.element_size()
    work = kernels.DensityWork(scheme.name, scheme.stages, *sizes)
    fuses = kernels.fuses_densities(execution.backend, work, density, execution.gradients)
    return "fused" if fuses else execution.backend


def _fused_steps(
    scheme: Scheme, mesh: Mesh, state: Tensor, shares: Tensor, counts: Counts
) -> Tensor:
    cells = kernels.Cells(scheme.name, mesh.grid.cells, mesh.boundary)
    return kernels.density_steps(cells, state, shares, counts, partial(take_steps, scheme, mesh))


def _compiled_steps(
    scheme: Scheme, mesh: Mesh, state: Tensor, shares: Tensor, counts: Counts
) -> Tensor:
    scheme = replace(scheme, step=kernels.compiled(scheme.step))
    return take_steps(scheme, mesh, state.contiguous(), shares, counts)


_STEPPERS: dict[str, Stepper] = {"fused": _fused_steps, "compile": _compiled_steps}


def _chunk(
    problem: Problem,
    plan: Plan,
    rows: Rows,
    density: Tensor,
    stops: Sequence[int],
    block: int | None,
    stepper: Stepper,
) -> Tensor:
    mesh, field, scale = problem.mesh, problem.field, None
    if problem.scheme.needs_unit_scale:
        scale = density.mean(tuple(mesh.axes), keepdim=True)
        scale = scale.where(scale > 0, 1)
        density = density / scale
    state = mesh.with_sinks(density).expand(len(rows), -1, *mesh.shape)
    # A user's activation may hold parameters of its own.
    self_contained = type(field) is VectorField and field.activation_name is not None
    longest, states = block or int(plan.steps.max()), []
    for first, stop in pairwise([0, *stops]):
        work = stretches(plan.legs[first:stop], rows, longest, stepper)
        state = run_stretches(state, work, block, self_contained)
        states.append(state if scale is None else state * scale)
    return torch.stack(states)


def _block(
    problem: Problem, plan: Plan, classes: int, outputs: int, execution: Execution
) -> int | None:
    """Return the steps between checkpoints, once sure that the backward pass fits in memory."""
    mesh, scheme, steps = problem.mesh, problem.scheme, int(plan.steps.max())
    steady, fused = problem.steady, execution.backend == "fused"
    one_state, dim = mesh.size * mesh.dtype.itemsize, mesh.grid.dim
    all_states = int(plan.sound.sum()) * classes * one_state
    velocities = dim * (dim + 10)
    # A kernel tapes one density at a time, padded with ghost cells, and autograd sees no steps.
    stepping = 2 * scheme.stages if fused else scheme.saved_fields * dim
    fields = stepping + (0 if steady else len(scheme.nodes) * velocities)
    readings = len(plan.legs) if steady else steps * len(scheme.nodes)
    needed = steps * stepping * (one_state if fused else all_states)
    needed += readings * velocities * all_states
    wanted, block = execution.checkpoint, None
    if checkpoints_pay(needed, 0 if fused else steps) if wanted is None else wanted:
        block = block_length(steps, all_states, fields)
        needed = (steps // block + 3 * outputs) * all_states + 2 * block * fields * one_state
    check_memory(mesh.grid.cells, needed, mesh.device, execution.max_bytes)
    return block


def _unsolved(leg: Leg, density: Tensor) -> Tensor:
    """Return a NaN whose gradients are zero, so that ``backward`` works when all diverge."""
    nothing = sum(part.flatten()[:0].sum().to(density) for part in leg.piece().at(leg.start))
    return density.flatten()[:0].sum() + nothing + torch.nan


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
