"""A faster forward kernel for upwind steps on a line, which need only three products a cell.

The mesh, sink included, is a ring. It is cut into one strip for each SIMD lane, so a cell's
neighbours are in the vectors before and after it. Each strip also repeats ``_DEPTH`` cells of its
neighbours, which lets one sweep take that many steps with the states between them in registers.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from kernode.kernels.cost import REGISTER_BYTES
from kernode.kernels.density.layout import Indices
from kernode.kernels.density.schemes import SIMD_SCHEMES
from kernode.kernels.simd import Memory, Program, Value, simd_kernel

_DEPTH = 3
# The scratch holds the state and three weights, and their margins fit in two more rows.
STRIP_ROWS = 6


class Strips(NamedTuple):
    """The arrays that describe a row of strips to the kernel.

    Attributes:
        sizes: The row's length and the number of cells.
        places: The position of each cell, among those that a sweep leaves exact.
        cells: For each position, the cell below it, its own, and the one above.
        sources: For each position, the place of its cell.
    """

    sizes: Indices
    places: Indices
    cells: Indices
    sources: Indices


@lru_cache(maxsize=4)
def strips(size: int, dtype: np.dtype) -> Strips:
    """Return the row for a ring of ``size`` cells."""
    lanes = REGISTER_BYTES // dtype.itemsize
    length = math.ceil(size / lanes)
    cells = (np.arange(-_DEPTH, length + _DEPTH)[:, None] + length * np.arange(lanes)).ravel()
    lane, along = np.divmod(np.arange(size), length)
    places = (along + _DEPTH) * lanes + lane
    stencils = (cells[:, None] + np.arange(-1, 2)) % size
    return Strips(np.array([len(cells), size]), places, stencils, places[cells % size])


def _sweep(program: Program, state: Memory, weights: Memory, vectors: Value, depth: int) -> None:
    """Emit ``depth`` steps in place; each works one vector behind the step before it."""
    recent = program.local(state, 2 * depth)
    for slot in range(2 * depth):
        recent[slot] = 0.0
    for index in program.loop(_DEPTH - depth, vectors - (_DEPTH - depth)):
        above = state[index]
        for step in range(depth):
            below, cell = recent[2 * step], recent[2 * step + 1]
            recent[2 * step], recent[2 * step + 1] = cell, above
            weight = weights + (index - (step + 1)) * 3
            above = above.fma(weight[2], below.fma(weight[0], cell * weight[1]))
        state[index - depth] = above


@cache
def strips_kernel() -> Callable[..., None]:
    """Return a kernel like ``forward_kernel("upwind", 1)``, but that ends with ``Strips``."""
    rounded = SIMD_SCHEMES["upwind"].rounded

    def write(
        program: Program,
        first: Value,
        last: Value,
        scratch: Memory,
        out: Memory,
        states: Memory,
        shares: Memory,
        counts: Memory,
        runs: Value,
        _nodes: Value,
        controls: Value,
        classes: Value,
        sizes: Memory,
        places: Memory,
        cells: Memory,
        sources: Memory,
    ) -> None:
        lanes, length, size = REGISTER_BYTES * 8 // scratch[0].bits, sizes[0], sizes[1]
        # A sweep starts before its first result is due, and so touches a margin before each array.
        state = scratch + _DEPTH * lanes
        weights = state + (length + 3 * _DEPTH * lanes)

        def read_weights(upward: Memory, downward: Memory) -> None:
            for vector in program.loop(0, length // lanes):
                for lane in program.loop(0, lanes):
                    below, cell, above = (cells[(vector * lanes + lane) * 3 + k] for k in range(3))
                    weight = weights + (vector * (3 * lanes) + lane)
                    weight[0], weight[2 * lanes] = rounded(upward[below]), rounded(downward[above])
                    leaving = rounded(upward[cell]) + rounded(downward[cell])
                    weight[lanes] = (1.0 - leaving).at_least(0.0)

        def steps(depth: int) -> None:
            for start in ((_DEPTH - depth) * lanes, length - _DEPTH * lanes):
                for offset in program.loop(0, depth * lanes):
                    state[offset + start] = state[sources[offset + start]]
            _sweep(program, state.vectors(lanes), weights.vectors(lanes), length // lanes, depth)

        for index in program.loop(0, length * 4 + 4 * _DEPTH * lanes):
            scratch[index] = 0.0
        for density in program.loop(first, last):
            for position in program.loop(0, length):
                state[position] = states[density * size + cells[position * 3 + 1]]
            for run in program.loop(0, runs):
                row = run * controls + density // classes
                read_weights(shares + row * size * 2, shares + (row * size * 2 + size))
                for _ in program.loop(0, counts[row] // _DEPTH):
                    steps(_DEPTH)
                for _ in program.loop(0, counts[row] % _DEPTH):
                    steps(1)
            for cell in program.loop(0, size):
                out[density * size + cell] = state[places[cell]]

    return simd_kernel(write, "density strips")
