"""Estimates of a call's time on either path, from sizes alone.

The constants were fitted on one thread of an AMD EPYC. They are never measured at run time,
because a choice that followed the clock would make results differ between runs.
"""

import math
from typing import NamedTuple

import torch

# A tile that is too wide for the registers spills, at half the speed. NEON's 32 registers of 16
# bytes hold as much as AVX2's 16 of 32.
REGISTER_BYTES = 64 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 32

# Nanoseconds for one float64 activation with its update of the state: (eager, fused).
_UNIT_NANOSECONDS = {
    "identity": (1.5, 0.05),
    "relu": (1.7, 0.08),
    "sigmoid": (3.0, 0.8),
    "tanh": (5.0, 0.7),
    "gcu": (5.0, 1.2),
}
# One multiply-add of a matrix product, near the processor's peak on either path.
_PRODUCT_NANOSECONDS = 0.045


def tile_lanes(dim: int, itemsize: int, register_bytes: int = REGISTER_BYTES) -> int:
    """Return the samples in a tile: enough independent registers to hide their latency."""
    return (8 if dim == 1 else 4) * register_bytes // itemsize


class FlowWork(NamedTuple):
    """The size of one call of a ResNet."""

    activation: str
    controls: int
    samples: int
    dim: int
    steps: int
    itemsize: int

    @property
    def tiles(self) -> int:
        """The tiles of one control."""
        return -(-self.samples // tile_lanes(self.dim, self.itemsize))

    def eager_seconds(self, gradients: bool) -> float:
        """Return a low estimate for the torch loop."""
        unit, products = _UNIT_NANOSECONDS[self.activation][0], _PRODUCT_NANOSECONDS * self.dim
        unit = 2 * unit + 3 * products + 3 if gradients else unit + products
        dispatch = 5e4 if gradients else 1e4
        numbers = self.controls * self.samples * self.dim
        return 1e-9 * self.steps * (dispatch + numbers * unit * self.itemsize / 8)

    def kernel_seconds(self, gradients: bool) -> float:
        """Return an estimate for the kernels alone, which pay for whole tiles."""
        unit, products = _UNIT_NANOSECONDS[self.activation][1], _PRODUCT_NANOSECONDS * self.dim
        unit = 2 * unit + 4.5 * products + 0.3 if gradients else unit + products
        # The widest tiles are assumed, so that every machine picks the same backend.
        tiles = -(-self.samples // tile_lanes(self.dim, self.itemsize, 64))
        lanes = self.controls * tiles * tile_lanes(self.dim, 8, 64)
        return 1e-9 * self.steps * lanes * self.dim * unit

    def saving(self, gradients: bool) -> float:
        """Return the seconds that a warm fused call saves, which may be negative."""
        overhead = 1.7e-4 if gradients else 6e-5
        return self.eager_seconds(gradients) - self.kernel_seconds(gradients) - overhead


class _Stage(NamedTuple):
    """Nanoseconds for one float64 Euler stage along one axis."""

    dispatch: float
    eager_cell: float
    kernel_cell: float


_STAGES = {
    "upwind": _Stage(1.1e4, 1.2, 0.15),
    "muscl": _Stage(4.5e4, 8.0, 0.4),
    "weno5": _Stage(1.1e5, 20.0, 1.2),
}
# A kernel copies each reading of the velocities into its own layout, one number at a time.
_READING_NANOSECONDS = 1.5


class DensityWork(NamedTuple):
    """The size of one solve; ``readings`` counts the changes of the velocities."""

    scheme: str
    stages: int
    cells: tuple[int, ...]
    densities: int
    steps: int
    readings: int
    itemsize: int

    @property
    def has_kernel(self) -> bool:
        """Whether the scheme is one that is fused."""
        return self.scheme in _STAGES

    def eager_seconds(self, gradients: bool) -> float:
        """Return a low estimate for the steps in torch."""
        stage, values = _STAGES[self.scheme], self.densities * math.prod(self.cells)
        each = stage.dispatch + values * stage.eager_cell * self.itemsize / 8
        return 1e-9 * self._axis_stages * each * (5 if gradients else 1)

    def kernel_seconds(self, gradients: bool) -> float:
        """Return an estimate for the kernels alone, which also sweep the ghost cells."""
        stepping = self._axis_stages * _STAGES[self.scheme].kernel_cell * self.itemsize / 8
        reading = (self.readings * len(self.cells) + 1) * _READING_NANOSECONDS
        values = self.densities * (math.prod(count + 4 for count in self.cells) + 64)
        return 1e-9 * values * (stepping + reading) * (5 if gradients else 1)

    def saving(self, gradients: bool) -> float:
        """Return the seconds that a warm fused solve saves, which may be negative."""
        overhead = 1e-4 if gradients else 3e-5
        return self.eager_seconds(gradients) - self.kernel_seconds(gradients) - overhead

    @property
    def _axis_stages(self) -> int:
        return self.steps * self.stages * len(self.cells)
