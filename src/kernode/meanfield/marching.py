"""Carry densities along a plan, in chunks that fit in memory."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode import kernels
from kernode.dynamics.snapshot import Snapshot
from kernode.errors import Remedy
from kernode.meanfield.checkpoints import block_length, checkpoints_pay, run_stretches
from kernode.meanfield.grid import Grid
from kernode.meanfield.legs import Leg, joined, stretches
from kernode.meanfield.limits import FEWER_CELLS, SMALLER_BATCH, check_memory
from kernode.meanfield.mesh import Mesh
from kernode.meanfield.planning import Plan
from kernode.meanfield.problem import Problem
from kernode.meanfield.readers import Rows
from kernode.meanfield.scheme import Counts, Scheme, Stepper, take_steps
from kernode.numerics import transforms

# Values in one chunk of the state. Torch on a CPU wants them in cache, the kernels want enough
# densities to share among threads, and a GPU wants many.
_CPU_CHUNK, _FUSED_CHUNK, _GPU_CHUNK = 2**16, 2**20, 2**23
_FIRST = np.zeros(1, np.int64)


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


def march(problem: Problem, plan: Plan, density: Tensor, execution: Execution) -> Tensor:
    """Return states ``(T, P, C, *mesh.shape)`` at the outputs in turn; NaN if not sound.

    ``density`` is ``(P, C, *cells)``, or ``(1, C, *cells)`` to share it among the controls.
    """
    mesh, controls, classes = problem.mesh, len(plan.sound), density.shape[1]
    live = np.flatnonzero(plan.sound)
    stops = problem.timeline.landings([problem.timeline.start, *(leg.end for leg in plan.legs)])
    if not len(live):
        return _unsolved(plan.legs[0], density).expand(len(stops), controls, classes, *mesh.shape)
    execution = execution._replace(backend=_backend(problem, plan, density, execution))
    block = _block(problem, plan, classes, len(stops), execution) if execution.gradients else None
    for leg in plan.legs if block else ():
        leg.planned = None  # Checkpoints keep only the readings, which are far smaller.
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
        chunks.append(joined(parts, 2))
    states = joined(chunks, 1)
    if len(live) == controls:
        return states
    blank = states.new_full((len(stops), controls, *states.shape[2:]), torch.nan)
    return blank.index_copy(1, torch.as_tensor(live, device=mesh.device), states)


def records_gradients(problem: Problem, plan: Plan, density: Tensor) -> bool:
    """Return whether the result will require gradients."""
    if not torch.is_grad_enabled() or density.requires_grad:
        return torch.is_grad_enabled()
    reader, origin = problem.reader, problem.mesh.faces[0][:2]
    if problem.timeline.moving:
        return True
    if (rates := plan.legs[0].planned) is not None:
        return rates.requires_grad
    if reader.trusted:
        return any(part.requires_grad for part in plan.legs[0].read([plan.legs[0].start], _FIRST))
    return any(
        reader.motion.between(leg.span)(sum(leg.span) / 2, origin).requires_grad
        for leg in plan.legs
    )


def _backend(problem: Problem, plan: Plan, density: Tensor, execution: Execution) -> str:
    scheme, steps = problem.scheme, plan.steps[plan.sound]
    typical, densities = math.ceil(steps.mean()), len(steps) * density.shape[1]
    readings = len(plan.legs) if problem.reader.steady else typical * scheme.stages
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
    stops: Sequence[tuple[int, Tensor | None]],
    block: int | None,
    stepper: Stepper,
) -> Tensor:
    mesh, scale = problem.mesh, None
    if problem.scheme.needs_unit_scale:
        scale = density.mean(tuple(mesh.axes), keepdim=True)
        scale = scale.where(scale > 0, 1)
        density = density / scale
    state = mesh.with_sinks(density).expand(len(rows), -1, *mesh.shape)
    longest, states, first = block or int(plan.steps.max()), [], 0
    for stop, beyond in stops:
        work = stretches(plan.legs[first:stop], rows, longest, stepper)
        output = state = run_stretches(state, work, block, problem.reader)
        if beyond is not None:
            leg = plan.legs[max(stop - 1, 0)]
            nudge = leg.nudge(leg.end if stop else leg.start, beyond, rows)
            output = nudge.run(state, *nudge.tensors)
        states.append(output if scale is None else output * scale)
        first = stop
    return joined([state[None] for state in states], 0)


def _block(
    problem: Problem, plan: Plan, classes: int, outputs: int, execution: Execution
) -> int | None:
    """Return the steps between checkpoints, once sure that the backward pass fits in memory."""
    mesh, scheme, steps = problem.mesh, problem.scheme, int(plan.steps.max())
    steady, fused = problem.reader.steady, execution.backend == "fused"
    one_state, dim = mesh.size * mesh.dtype.itemsize, mesh.grid.dim
    all_states = int(plan.sound.sum()) * classes * one_state
    velocities = dim * (dim + 10)
    hidden = dim * problem.reader.hidden
    # A kernel tapes one density at a time, padded with ghost cells, and autograd sees no steps.
    stepping = 2 * scheme.stages if fused else scheme.saved_fields * dim
    fields = stepping + (0 if steady else len(scheme.nodes) * (velocities + hidden))
    readings = len(plan.legs) if steady else steps * len(scheme.nodes)
    needed = steps * stepping * (one_state if fused else all_states)
    needed += readings * (velocities * all_states + hidden * one_state)
    # torch.func cannot look into the steps that a backward pass repeats.
    wanted, block = False if transforms() else execution.checkpoint, None
    if wanted is None:
        too_large = needed > (execution.max_bytes or math.inf)
        wanted = too_large or checkpoints_pay(needed, 0 if fused else steps)
    if wanted:
        block = block_length(steps, all_states, fields, network=bool(hidden))
        needed = (steps // block + 3 * outputs) * all_states + 2 * block * fields * one_state
    remedies = [FEWER_CELLS, *[SMALLER_BATCH] * (all_states > one_state)]
    if plan.given:
        remedies.insert(0, Remedy("take fewer {}", "steps"))
    if block is None and transforms():
        remedies.insert(0, Remedy("call backward, since torch.func records every step"))
    elif block is None:
        remedies.insert(0, Remedy("pass {}", "checkpoint", True))
    work = f"The gradient of {steps:,} steps"
    check_memory(mesh.grid.cells, needed, mesh.device, execution.max_bytes, work, remedies)
    return block


def _unsolved(leg: Leg, density: Tensor) -> Tensor:
    """Return a NaN whose gradients are zero, so that ``backward`` works when all diverge."""
    reader = leg.problem.reader
    held = [*Snapshot(reader.field).tensors, *Snapshot(reader.motion.inputs).tensors]
    sources = [*leg.read([leg.start], _FIRST), *(part for part in held if part.requires_grad)]
    nothing = sum(part.flatten()[:0].sum().to(density) for part in sources)
    return density.flatten()[:0].sum() + nothing + torch.nan
