"""Estimates of a call's time on either path, from sizes alone.

The constants were fitted on one thread of an AMD EPYC. They are never measured at run time,
because a choice that followed the clock would make results differ between runs.
"""

import math
from itertools import pairwise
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
# Fetching one weight for a product, and copying it into the kernels' layout for a call.
_FETCH_NANOSECONDS, _PACKING_NANOSECONDS = 0.15, 4.0
MOST_TILE_SAMPLES = 32
# A wider layer fills the lanes with its units. With fewer activations to compute than this, the
# kernel for all networks takes about a millisecond, and is likely to be compiled already.
_WIDEST_OWN_KERNEL, _LEAST_OWN_WORK = 12, 200_000


def tile_lanes(dim: int, itemsize: int, register_bytes: int = REGISTER_BYTES) -> int:
    """Return the samples in a tile: enough independent registers to hide their latency."""
    return (8 if dim == 1 else 4) * register_bytes // itemsize


class FlowWork(NamedTuple):
    """The size of one call of a particle model.

    Attributes:
        sizes: The numbers that the field's first layer reads, then the units of each layer.
        squashed: Whether the activation also follows the last layer, as in the layer field.
        evaluations: How often the field is evaluated.
    """

    activation: str
    sizes: tuple[int, ...]
    squashed: bool
    has_skip: bool
    controls: int
    samples: int
    evaluations: int
    itemsize: int

    @property
    def has_own_kernel(self) -> bool:
        """Whether this is one narrow layer, with work enough to compile a kernel for its ``d``."""
        dim, rows = self.sizes[-1], self.controls * self.samples
        narrow = self.squashed and self.sizes == (dim, dim) and dim <= _WIDEST_OWN_KERNEL
        return narrow and rows * dim * self.evaluations >= _LEAST_OWN_WORK

    @property
    def has_few_samples(self) -> bool:
        """Whether a tile should hold several controls, since one would leave it half empty."""
        return self.controls > 1 and self.samples <= 8

    def eager_seconds(self, gradients: bool) -> float:
        """Return a low estimate for the torch loop."""
        unit, layers = _UNIT_NANOSECONDS[self.activation][0], len(self.sizes) - 1 + self.has_skip
        units, products = self._units * unit, self._products * _PRODUCT_NANOSECONDS
        each = 2 * units + 3 * products + 3 * self._units if gradients else units + products
        dispatch = (1e4 if self.squashed else 1e4 + 8e3 * layers) * (5 if gradients else 1)
        dispatch += self._products * _FETCH_NANOSECONDS * (3 if gradients else 1)
        rows = self.controls * self.samples
        return 1e-9 * self.evaluations * (dispatch + rows * each * self.itemsize / 8)

    def kernel_seconds(self, gradients: bool) -> float:
        """Return an estimate for the kernels alone."""
        units = self._units * _UNIT_NANOSECONDS[self.activation][1]
        products, samples, fixed = self._products * _PRODUCT_NANOSECONDS, self.samples, 0.0
        if not self.has_own_kernel:
            # BLAS blocks a wide layer for the caches, while each tile fetches all weights anew.
            fetches = self._products * _FETCH_NANOSECONDS * -(-samples // MOST_TILE_SAMPLES)
            products, fixed = 1.15 * products + 5, 40 * len(self.sizes) + fetches
        elif not self.has_few_samples:
            # The widest tiles are assumed, so that every machine picks the same backend.
            lanes = tile_lanes(self.sizes[-1], self.itemsize, 64)
            samples = -(-samples // lanes) * lanes
        each = 2 * units + 4 * products + 0.3 * self._units if gradients else units + products
        control = samples * each * self.itemsize / 8 + fixed * (4 if gradients else 1)
        return 1e-9 * self.evaluations * self.controls * control

    def saving(self, gradients: bool) -> float:
        """Return the seconds that a warm fused call saves, which may be negative."""
        packing = 1e-9 * _PACKING_NANOSECONDS * self._products * self.controls
        overhead = (1.5e-4 + packing) * (3 if gradients else 1)
        return self.eager_seconds(gradients) - self.kernel_seconds(gradients) - overhead

    @property
    def _units(self) -> int:
        return sum(self.sizes[1:]) - (0 if self.squashed else self.sizes[-1])

    @property
    def _products(self) -> int:
        skip = self.has_skip * self.sizes[0] * self.sizes[-1]
        return sum(reads * units for reads, units in pairwise(self.sizes)) + skip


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
