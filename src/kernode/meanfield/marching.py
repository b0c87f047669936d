"""Carry densities along a plan, in chunks that fit in memory."""

import math
from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np
import torch
from torch import Tensor

from kernode.dynamics import VectorField
from kernode.meanfield.checkpoints import block_length, run_stretches
from kernode.meanfield.grid import Grid
from kernode.meanfield.legs import Leg, Problem, Rows, SteadyLeg
from kernode.meanfield.limits import check_memory
from kernode.meanfield.planning import Plan
from kernode.meanfield.scheme import Scheme

# Values in one chunk of the state: a CPU wants them in cache, a GPU wants many.
_CPU_CHUNK, _GPU_CHUNK = 2**16, 2**23


def working_values(grid: Grid, scheme: Scheme, varying: bool) -> int:
    """Return about how many values one step of one density holds at once."""
    velocities = (4 * grid.dim + 4) * (len(scheme.nodes) if varying else 1)
    fields = grid.dim**2 + velocities + 4 * math.isqrt(scheme.saved_fields) + 2 * grid.dim
    return fields * math.prod(count + 1 for count in grid.cells)


def march(
    problem: Problem,
    plan: Plan,
    density: Tensor,
    stops: Sequence[int],
    checkpoint: bool | None = None,
    max_bytes: float | None = None,
) -> Tensor:
    """Return states ``(T, P, C, *mesh.shape)`` after ``stops[k]`` legs; NaN if not sound.

    ``density`` is ``(P, C, *cells)``, or ``(1, C, *cells)`` to share it among the controls.
    """
    mesh, controls, classes = problem.mesh, len(plan.sound), density.shape[1]
    live = np.flatnonzero(plan.sound)
    if not len(live):
        return _unsolved(plan.legs[0], density).expand(len(stops), controls, classes, *mesh.shape)
    block = _block(problem, plan, density, len(stops), checkpoint, max_bytes)
    per_chunk = max(1, (_CPU_CHUNK if mesh.device.type == "cpu" else _GPU_CHUNK) // mesh.size)
    chunks = []
    for rows in np.array_split(live, math.ceil(len(live) / max(1, per_chunk // classes))):
        own = density
        if len(density) not in (1, len(rows)):
            own = density[torch.as_tensor(rows, device=mesh.device)]
        parts = [
            _chunk(problem, plan, rows, part, stops, block) for part in own.split(per_chunk, 1)
        ]
        chunks.append(_joined(parts, 2))
    states = _joined(chunks, 1)
    if len(live) == controls:
        return states
    blank = states.new_full((len(stops), controls, *states.shape[2:]), torch.nan)
    return blank.index_copy(1, torch.as_tensor(live, device=mesh.device), states)


def _chunk(
    problem: Problem,
    plan: Plan,
    rows: Rows,
    density: Tensor,
    stops: Sequence[int],
    block: int | None,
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
        stretches = chain.from_iterable(
            leg.stretches(rows, longest) for leg in plan.legs[first:stop]
        )
        state = run_stretches(state, stretches, block, self_contained)
        states.append(state if scale is None else state * scale)
    return torch.stack(states)


def _block(
    problem: Problem,
    plan: Plan,
    density: Tensor,
    outputs: int,
    checkpoint: bool | None,
    max_bytes: float | None,
) -> int | None:
    """Return the steps between checkpoints, once sure that the backward pass fits in memory."""
    if not _records_gradients(problem, plan, density):
        return None
    mesh, scheme, steps = problem.mesh, problem.scheme, int(plan.steps.max())
    one_state = mesh.size * mesh.dtype.itemsize
    all_states = int(plan.sound.sum()) * density.shape[1] * one_state
    fields = scheme.saved_fields * mesh.grid.dim
    if not isinstance(plan.legs[0], SteadyLeg):
        fields += len(scheme.nodes) * mesh.grid.dim * (mesh.grid.dim + 6)
    block = (
        None if checkpoint is False else block_length(steps, all_states, fields, bool(checkpoint))
    )
    if block is None:
        needed = steps * fields * all_states
    else:
        needed = (steps // block + 3 * outputs) * all_states + 2 * block * fields * one_state
    check_memory(mesh.grid.cells, needed, mesh.device, max_bytes)
    return block


def _records_gradients(problem: Problem, plan: Plan, density: Tensor) -> bool:
    if not torch.is_grad_enabled() or density.requires_grad:
        return torch.is_grad_enabled()
    origin = density.new_zeros(1, problem.mesh.grid.dim)
    return any(
        problem.field.velocity(origin, *leg.piece().at((leg.start + leg.end) / 2)).requires_grad
        for leg in plan.legs
    )


def _unsolved(leg: Leg, density: Tensor) -> Tensor:
    """Return a NaN whose gradients are zero, so that ``backward`` works when all diverge."""
    nothing = sum(part.flatten()[:0].sum().to(density) for part in leg.piece().at(leg.start))
    return density.flatten()[:0].sum() + nothing + torch.nan


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
