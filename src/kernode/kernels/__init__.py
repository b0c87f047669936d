"""The door to all fused code. It takes tensors and plain descriptions, and knows no model.

Numba is imported only once a kernel is needed, because that takes longer than many whole runs.
"""

from kernode.kernels import threads  # noqa: F401 (it notes which process this is, before any fork)
from kernode.kernels.compile import compiled
from kernode.kernels.cost import DensityWork
from kernode.kernels.density.entry import Cells, density_steps, fuses_densities
from kernode.kernels.flow.entry import adaptive_steps, flow_states
from kernode.kernels.flow.terms import (
    Aim,
    Check,
    Controller,
    Inputs,
    Method,
    Network,
    Progress,
    Stops,
)
from kernode.kernels.rule import BACKENDS

__all__ = [
    "BACKENDS",
    "Aim",
    "Cells",
    "Check",
    "Controller",
    "DensityWork",
    "Inputs",
    "Method",
    "Network",
    "Progress",
    "Stops",
    "adaptive_steps",
    "compiled",
    "density_steps",
    "flow_states",
    "fuses_densities",
]
