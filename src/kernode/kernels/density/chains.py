"""The forward kernel for long runs of upwind steps on a line that is not periodic.

Mass crosses each face one way only, so the line falls into chains that run from a source to an
end. Laid out in the direction of the flow, one after another, they need two products a cell, and a
sweep takes many steps with the same two weights in registers. A source that feeds both ways stands
in both of its chains. An end that is fed from both sides does too, and the two parts are added.

The row is cut into one strip for each SIMD lane, and each strip repeats the ``_DEPTH`` cells
before it.
"""

from collections.abc import Callable, Iterator
from functools import cache

from kernode.kernels.cost import REGISTER_BYTES
from kernode.kernels.density.schemes import SIMD_SCHEMES
from kernode.kernels.simd import Memory, Program, Value, simd_kernel

_DEPTH = 6


def chain_scratch(size: int, itemsize: int) -> int:
    """Return the values in the state and two weights, if every cell stood in two chains."""
    return 3 * (2 * size + (2 * _DEPTH + 2) * REGISTER_BYTES // itemsize)


class _Chains:
    """Emits one run of steps on ``cells`` ``(size,)``, under ``shares`` ``(2, size)``."""

    def __init__(
        self, program: Program, scratch: Memory, cells: Memory, shares: Memory, size: Value
    ) -> None:
        self.program, self.cells, self.shares, self.size = program, cells, shares, size
        self.lanes = lanes = REGISTER_BYTES * 8 // scratch[0].bits
        count = program.local(size)
        count[0] = lanes - 1
        for _ in self._links():
            count[0] += 1
        self.strip = (count[0] // lanes).at_least(_DEPTH) * lanes
        self.length = self.strip + _DEPTH * lanes
        self.state, self.kept, self.sent = (scratch + self.length * row for row in range(3))

    def gather(self) -> None:
        """Fill the row from the cells."""
        for index in self.program.loop(0, self.length * 3):
            self.state[index] = 0.0
        for place, (cell, kept, sent, spare) in self._placed():
            value = self.cells[cell]
            self.state[place] = value if spare is None else value.choose(spare, 0.0)
            self.kept[place], self.sent[place] = kept, sent
        self._repeat(self.kept)
        self._repeat(self.sent)
        for vector in range(_DEPTH):
            self.sent[vector * self.lanes] = 0.0  # Nothing comes before the first strip.

    def sweep(self, depth: int) -> None:
        """Emit ``depth`` steps in place."""
        self._repeat(self.state)
        state, kept, sent = (row.vectors(self.lanes) for row in (self.state, self.kept, self.sent))
        arriving = self.program.local(state, depth)
        for step in range(depth):
            arriving[step] = 0.0
        for index in self.program.loop(_DEPTH - depth, self.length // self.lanes):
            value, keeps, sends = state[index], kept[index], sent[index]
            for step in range(depth):
                value, arriving[step] = value.fma(keeps, arriving[step]), value * sends
            state[index] = value

    def scatter(self) -> None:
        """Write the row back to the cells."""
        for place, (cell, _, _, spare) in self._placed():
            value = self.state[place]
            self.cells[cell] = (
                value if spare is None else value.choose(spare, value + self.cells[cell])
            )

    def _links(self) -> Iterator[tuple[Value, Value, Value, Value | None]]:
        """Emit loops over the row: a cell, what it keeps and sends, and if it is a second end."""
        program, size, rounded = self.program, self.size, SIMD_SCHEMES["upwind"].rounded

        def shares_of(cell: Value) -> tuple[Value, Value, Value]:
            up, down = rounded(self.shares[cell]), rounded(self.shares[size + cell])
            return up, down, (1.0 - (up + down)).at_least(0.0)

        for cell in program.loop(0, size):
            up, down, kept = shares_of(cell)
            # A NaN stands in the upward chain, so that it reaches the result.
            with program.when(size.like(1).choose(down > 0.0, 0).choose(up > 0.0, 1) > 0):
                yield cell, kept, up, None
        fed = program.local(self.shares)
        fed[0] = 0.0
        # What leaves the first cell downwards ends in the sink, which is the last.
        for turn in program.loop(0, size + 1):
            wrapped = turn > size - 1
            cell = (size - 1 - turn).choose(wrapped, size - 1)
            _, down, kept = shares_of(cell)
            down = down.choose(wrapped, 0.0)
            with program.when(down + fed[0] > 0.0):
                yield cell, kept, down, down <= 0.0
            fed[0] = down

    def _placed(self) -> Iterator[tuple[Value, tuple[Value, Value, Value, Value | None]]]:
        place = self.program.local(self.size)
        place[0] = _DEPTH * self.lanes
        for link in self._links():
            yield place[0], link
            ahead = place[0] + self.lanes
            place[0] = ahead.choose(self.length <= ahead, ahead - self.strip + 1)

    def _repeat(self, row: Memory) -> None:
        """Copy the end of each strip before the start of the next."""
        ends = (row + (self.strip - 1)).vectors(self.lanes)
        for vector, value in enumerate([ends[vector] for vector in range(_DEPTH)]):
            row.vectors(self.lanes)[vector] = value


@cache
def chains_kernel() -> Callable[..., None]:
    """Return a kernel like ``forward_kernel("upwind", 1)``, but that ends with the mesh's size."""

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
        size: Value,
    ) -> None:
        for density in program.loop(first, last):
            cells = out + density * size
            for cell in program.loop(0, size):
                cells[cell] = states[density * size + cell]
            for run in program.loop(0, runs):
                row = run * controls + density // classes
                chains = _Chains(program, scratch, cells, shares + row * size * 2, size)
                chains.gather()
                for _ in program.loop(0, counts[row] // _DEPTH):
                    chains.sweep(_DEPTH)
                for _ in program.loop(0, counts[row] % _DEPTH):
                    chains.sweep(1)
                chains.scatter()

    return simd_kernel(write, "density chains")
