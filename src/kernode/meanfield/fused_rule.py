"""Which backend runs one solve."""

import math

from torch import Tensor

from kernode.dynamics.fused_rule import BACKENDS, Ledger, tensor_obstacle
from kernode.errors import InputError, check_choice
from kernode.meanfield.fused_cost import Work
from kernode.meanfield.planning import Plan


def resolve_backend(
    backend: str, ledger: Ledger, plan: Plan, density: Tensor, gradients: bool
) -> str:
    """Return the backend that runs ``plan``, counting the call in ``ledger`` if it is ``auto``."""
    check_choice("backend", backend, BACKENDS)
    if backend in ("torch", "compile"):
        return backend
    problem = plan.legs[0].problem
    obstacle = tensor_obstacle(density)
    if backend == "fused":
        if obstacle:
            raise InputError(
                f"backend='fused' cannot run here: {obstacle}. Use backend='auto' or 'torch'."
            )
        return backend
    if obstacle or not plan.sound.any():
        return "torch"
    scheme, steps = problem.scheme, plan.steps[plan.sound]
    typical, densities = math.ceil(steps.mean()), len(steps) * density.shape[1]
    readings = len(plan.legs) if problem.steady else typical * scheme.stages
    cells = problem.mesh.grid.cells
    work = Work(scheme, cells, densities, typical, readings, density.element_size())
    fuses = ledger.fuses(work.saving(gradients), work.startup_seconds(gradients))
    return "fused" if fuses else "torch"
