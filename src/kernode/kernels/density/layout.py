"""Where a kernel keeps each cell: one flat row, in which every neighbour is a fixed stride away.

The row holds a margin, the cells wrapped in layers of ghosts, the sinks, and another margin. A
ghost has no shares, so nothing leaves it. The boundary is then two lists of pairs, and the
kernels are the same for every boundary.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kernode.kernels.cost import REGISTER_BYTES

Indices = NDArray[np.int64]


class Layout(NamedTuple):
    """The arrays that describe a row to a kernel.

    Attributes:
        sizes: The row's length, its margin, the lengths of ``places``, ``copies`` and ``exits``,
            and the stride of each axis.
        places: The position of each cell and sink of the mesh.
        copies: Pairs of a ghost and the cell whose value stencils should find there.
        exits: Pairs of a ghost and the cell or sink that gets what flows into it.
        inside: A row with 1 at each of ``places``, and 0 elsewhere.
    """

    sizes: Indices
    places: Indices
    copies: Indices
    exits: Indices
    inside: NDArray[np.floating]


@lru_cache(maxsize=4)
def layout(cells: tuple[int, ...], boundary: str, reach: int, dtype: np.dtype) -> Layout:
    """Return the row of a mesh, for stencils of ``reach`` cells on each side."""
    lanes, ghosts = REGISTER_BYTES // dtype.itemsize, max(reach, 1)
    padded = [count + 2 * ghosts for count in cells]
    strides = [math.prod(padded[axis + 1 :]) for axis in range(len(cells))]
    margin = lanes * math.ceil(ghosts * strides[0] / lanes)
    own = tuple(slice(count) for count in cells)
    box = margin + np.arange(math.prod(padded), dtype=np.int64).reshape(padded)
    places = np.full([count + (boundary == "outflow") for count in cells], -1, np.int64)
    places[own] = box[(slice(ghosts, -ghosts),) * len(cells)]
    sinks = places.size - math.prod(cells)
    places[places < 0] = margin + box.size + np.arange(sinks)

    def layer(axis: int, index: int) -> Indices:
        return places[own].take(0, axis).ravel() + index * strides[axis]

    copies, exits = [np.empty((0, 2), np.int64)], []
    for axis, count in enumerate(cells):
        for index in (*range(-reach, 0), *range(count, count + reach)):
            wrapped = index % (count if boundary == "periodic" else 2 * count)
            source = min(wrapped, 2 * count - 1 - wrapped)
            copies.append(np.stack([layer(axis, index), layer(axis, source)], 1))
        for index in (-1, count):
            target = places[(*own[:axis], index % places.shape[axis], *own[axis + 1 :])]
            exits.append(np.stack([layer(axis, index), np.ravel(target)], 1))
    lists = places.ravel(), np.concatenate(copies), np.concatenate(exits)
    inside = np.zeros(2 * margin + lanes * math.ceil((box.size + sinks) / lanes), dtype)
    inside[places] = 1
    sizes = np.array([len(inside), margin, *map(len, lists), *strides], np.int64)
    return Layout(sizes, *lists, inside)
