"""Choose the solver's backend once for a whole training run."""

import math
from typing import Literal

from torch import Tensor

from kernode.dynamics.fused_rule import tensor_obstacle
from kernode.errors import InputError
from kernode.meanfield.fused_cost import Work
from kernode.meanfield.grid import check_density
from kernode.meanfield.schemes import SCHEMES_BY_NAME
from kernode.meanfield.solver import MeanFieldSolver

# Training often starts at rest, so the control at hand says nothing of the steps to come.
_TYPICAL_SPEED = 0.5


def choose_backend(
    solver: MeanFieldSolver, density: Tensor, calls: int, gradients: bool
) -> Literal["torch", "fused"]:
    """Return the backend that finishes the planned work sooner, compilation included.

    The answer depends only on the arguments' types and sizes, and not on the control's values.
    Pass it to each solver of a run, and the run repeats, or resumes, bit for bit.

    Args:
        solver: A solver like those of the run, with the same batch.
        density: Its input.
        calls: How often the whole run calls it.
        gradients: Whether a reverse pass follows each call.

    Example:
        >>> import torch
        >>> from kernode import ConstantControl, Grid, MeanFieldSolver, VectorField
        >>> field = VectorField(ConstantControl(torch.zeros(1, 1), torch.zeros(1)))
        >>> solver = MeanFieldSolver(field, Grid([-3], [3], 128), 4.0, "muscl")
        >>> [choose_backend(solver, torch.ones(128), calls, True) for calls in (5, 500)]
        ['torch', 'fused']
    """
    grid, control, scheme = solver.grid, solver.field.control, SCHEMES_BY_NAME[solver.scheme]
    density = check_density(grid, density)
    if not calls >= 0:
        raise InputError(f"calls must be a count of at least 0, not {calls!r}.")
    if tensor_obstacle(density):
        return "torch"
    legs = len(control.breaks.inside(solver.t_start, solver.t_final)) + 1
    rate = sum(_TYPICAL_SPEED / width for width in grid.spacing)
    automatic = rate * (solver.t_final - solver.t_start) / (solver.cfl or scheme.cfl)
    steps = max(legs, solver.steps or math.ceil(automatic))
    densities = density.shape[: -grid.dim].numel()
    densities *= 1 if solver.paired else control.batch_shape.numel()
    readings = legs if control.stepwise else steps * scheme.stages
    work = Work(scheme, grid.cells, densities, steps, readings, density.element_size())
    pays = calls * work.saving(gradients) >= work.startup_seconds(gradients)
    return "fused" if pays else "torch"
