"""The door to all fused code. It takes tensors and plain descriptions, and knows no model.

Numba is imported only once a kernel is needed, because that takes longer than many whole runs.
"""

from kernode.kernels.compile import compiled
from kernode.kernels.cost import DensityWork
from kernode.kernels.density.entry import Cells, density_steps, fuses_densities
from kernode.kernels.flow.entry import flow_attempts, flow_states
from kernode.kernels.flow.terms import Check, Inputs, Method, Network, Stops
from kernode.kernels.rule import BACKENDS

__all__ = [
    "BACKENDS",
    "Cells",
    "Check",
    "DensityWork",
    "Inputs",
    "Method",
    "Network",
    "Stops",
    "compiled",
    "density_steps",
    "flow_attempts",
    "flow_states",
    "fuses_densities",
]
