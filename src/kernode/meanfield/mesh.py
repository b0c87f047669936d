"""A grid's faces and boundary, as tensors on one device.

Every scheme moves mass from a cell to its neighbours cyclically. That is the periodic boundary as
it stands. A wall has zero speed on the outer faces. For outflow each axis gets one more cell, a
sink, which lies beyond both ends and never empties, so the scheme itself counts what left.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from kernode.meanfield.grid import Grid

BOUNDARIES = ("outflow", "wall", "periodic")
# Its multiples spread evenly modulo 1, and no period hits them all.
GOLDEN = (math.sqrt(5) - 1) / 2

# (P, 2 d, *mesh.shape): for each axis in turn, the speeds out of a cell through its upper and its
# lower face, in cells per unit time. Times the length of a step, they are called shares.
Rates = Tensor


class Mesh:
    """States on it are ``(P, C, *shape)``: controls, densities, then cells and any sinks.

    ``faces`` holds the centres ``(N, d)`` of each axis's faces. A ``sign`` of -1 turns every
    velocity round, for time that runs backwards.
    """

    def __init__(self, grid: Grid, boundary: str, like: Tensor, sign: float = 1.0) -> None:
        self.grid, self.boundary, self.dtype, self.device = grid, boundary, like.dtype, like.device
        self.sinks = int(boundary == "outflow")
        self.shape = tuple(count + self.sinks for count in grid.cells)
        self.size = math.prod(self.shape)
        self.axes = range(-grid.dim, 0)
        centres = [self._face_centres(axis) for axis in self.axes]
        self.faces = [part.flatten(0, -2) for part in centres]
        self._face_shapes = [part.shape[:-1] for part in centres]
        self._scales = [self._face_scales(axis, sign) for axis in self.axes]
        self._stencils: dict[tuple[int, int], Tensor] = {}

    def rates(self, normals: Iterable[Tensor]) -> Rates:
        """Return the outward speeds, given each axis's velocities ``(P, N)`` across its faces."""
        return self.with_sinks(torch.cat(self._outward(normals), 1))

    def peak_rates(self, normals: Iterable[Tensor]) -> Tensor:
        """Return ``peak_rate(self.rates(normals))``, with fewer copies."""
        first, *others = self._outward(normals)
        return sum(others, first).flatten(1).amax(1)

    def scattered(self, most: int) -> Tensor:
        """Return up to ``most`` centres of faces ``(N, d)`` from all over the grid."""
        faces = self.faces[0]
        if len(faces) <= most:
            return faces
        shares = torch.arange(most, dtype=torch.float64, device="cpu") * GOLDEN % 1
        return faces[(shares * len(faces)).long().to(self.device)]

    def with_sinks(self, values: Tensor) -> Tensor:
        """Append the empty sinks, if this boundary has any, to ``(..., *cells)``."""
        return pad(values, (0, 1) * self.grid.dim) if self.sinks else values

    def cells_of(self, state: Tensor) -> Tensor:
        """Return ``state`` without its sinks."""
        return pad(state, (0, -1) * self.grid.dim) if self.sinks else state

    def outflow(self, state: Tensor) -> Tensor:
        """Return the mass ``(P, C)`` in the sinks."""
        # Zero, but NaN for a control that diverged.
        total = state.flatten(-self.grid.dim)[..., 0] * 0
        for axis in self.axes if self.sinks else ():
            total = total + state.narrow(axis, -1, 1).sum(tuple(self.axes))
        return total * self.grid.cell_volume

    def with_ghosts(self, state: Tensor, axis: int, width: int) -> Tensor:
        """Extend ``axis`` by ``width`` cells each way, wrapped if periodic and else mirrored."""
        if (axis, width) not in self._stencils:
            count = self.grid.cells[axis]
            index = torch.arange(-width, self.shape[axis] + width, device=self.device)
            index = index % (count if self.boundary == "periodic" else 2 * count)
            self._stencils[axis, width] = torch.minimum(index, 2 * count - 1 - index)
        return state.index_select(axis, self._stencils[axis, width])

    def _outward(self, normals: Iterable[Tensor]) -> list[Tensor]:
        rates = []
        for axis, normal in zip(self.axes, normals, strict=True):
            half = normal.reshape(len(normal), 1, *self._face_shapes[axis]) * self._scales[axis]
            # Unlike a clamp, this has the centred derivative at rest, where training often starts.
            speed, count = half.abs(), self.grid.cells[axis]
            rates += [(speed + half).narrow(axis, 1, count), (speed - half).narrow(axis, 0, count)]
        return rates

    def _face_centres(self, normal: int) -> Tensor:
        grid = self.grid
        lines = [
            (grid.edges if axis == normal else grid.centres)(axis, self.dtype, self.device)
            for axis in self.axes
        ]
        return torch.stack(torch.meshgrid(*lines, indexing="ij"), dim=-1)

    def _face_scales(self, axis: int, sign: float) -> Tensor:
        shape, value = (self.grid.cells[axis] + 1,), 0.5 * sign / self.grid.spacing[axis]
        scales = torch.full(shape, value, dtype=self.dtype, device=self.device)
        if self.boundary == "wall":
            scales = pad(scales[1:-1], (1, 1))
        return scales.view(-1, *[1] * (-1 - axis))


def total_rate(rates: Rates) -> Tensor:
    """Return each cell's total speed ``(P, 1, ...)``; of shares, its Courant number."""
    # Unlike torch's sum, this adds in the same order for every shape.
    first, *others = rates.split(1, 1)
    return sum(others, first)


def peak_rate(rates: Rates) -> Tensor:
    """Return the largest total rate ``(P,)`` of each control."""
    return total_rate(rates).flatten(1).amax(1)


def without_rounding_below_zero(value: Tensor) -> Tensor:
    """Lift to zero what rounding took below it; a clamp would also cut the gradient there."""
    return value - value.detach().clamp(max=0)
