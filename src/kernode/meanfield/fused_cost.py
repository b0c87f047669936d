"""Estimates of the solver's time on either path, from sizes alone.

The constants were fitted on one thread of an AMD EPYC. They are never measured at run time,
because a choice that followed the clock would make results differ between runs.
"""

import math
from typing import NamedTuple

from kernode.meanfield.scheme import Scheme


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


class Work(NamedTuple):
    """The size of one solve; ``readings`` counts the changes of the velocities."""

    scheme: Scheme
    cells: tuple[int, ...]
    densities: int
    steps: int
    readings: int
    itemsize: int

    def eager_seconds(self, gradients: bool) -> float:
        """Return a low estimate for the steps in torch."""
        stage, values = _STAGES[self.scheme.name], self.densities * math.prod(self.cells)
        each = stage.dispatch + values * stage.eager_cell * self.itemsize / 8
        return 1e-9 * self._axis_stages * each * (5 if gradients else 1)

    def kernel_seconds(self, gradients: bool) -> float:
        """Return an estimate for the kernels alone, which also sweep the ghost cells."""
        stepping = self._axis_stages * _STAGES[self.scheme.name].kernel_cell * self.itemsize / 8
        reading = (self.readings * len(self.cells) + 1) * _READING_NANOSECONDS
        values = self.densities * (math.prod(count + 4 for count in self.cells) + 64)
        return 1e-9 * values * (stepping + reading) * (5 if gradients else 1)

    def saving(self, gradients: bool) -> float:
        """Return the seconds that a warm fused solve saves, which may be negative."""
        overhead = 1e-4 if gradients else 3e-5
        return self.eager_seconds(gradients) - self.kernel_seconds(gradients) - overhead

    def startup_seconds(self, gradients: bool) -> float:
        """Return the time to import Numba and compile, with nothing in the cache."""
        return 1.9 + 0.2 * len(self.cells) if gradients else 1.4

    @property
    def _axis_stages(self) -> int:
        return self.steps * self.scheme.stages * len(self.cells)
