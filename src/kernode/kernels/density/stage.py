"""Emit one Euler stage on a row of cells, and its transpose. See ``layout`` for the row."""

from collections.abc import Callable, Iterator, Sequence

from llvmlite import ir

from kernode.kernels.cost import REGISTER_BYTES
from kernode.kernels.density.schemes import SimdScheme
from kernode.kernels.simd import Index, Memory, Program, Value
from kernode.kernels.trace import Traced, gradients

# An axis, and a signed number of cells along it.
Offset = tuple[int, int]


def scratch_rows(dim: int) -> int:
    """Return the rows that ``Stage`` may ask for: states, shares, their gradients, and spills."""
    return 4 + 4 * dim + 4 * (dim - 1)


class Stage:
    """Emits operations on the rows in ``scratch``, which ``layout`` describes."""

    def __init__(
        self,
        program: Program,
        scheme: SimdScheme,
        dim: int,
        scratch: Memory,
        layout: Sequence[Memory],
    ) -> None:
        self.program, self.scheme, self.dim, self._scratch = program, scheme, dim, scratch
        sizes, self._places, self._copies, self._exits, self._inside = layout
        self.length, self._margin, self.size = sizes[0], sizes[1], sizes[2]
        self._copy_count, self._exit_count = sizes[3], sizes[4]
        self._strides: list[Index] = [*(sizes[5 + axis] for axis in range(dim - 1)), 1]
        self._lanes, self._rows = REGISTER_BYTES * 8 // scratch[0].bits, 0
        self._faces = [(axis, side) for axis in range(dim) for side in (1, -1)]
        self.shares = self.new_rows(2 * dim)
        self._spills = self.new_rows(2 * max(scheme.reach, 1) * (dim - 1))

    def new_rows(self, count: int) -> list[Memory]:
        """Return consecutive rows that nothing else uses."""
        self._rows += count
        return [self._scratch + self.length * row for row in range(self._rows - count, self._rows)]

    def clear_all(self) -> None:
        """Zero every row, so that no NaN of an earlier density lingers in a margin."""
        for index in self.program.loop(0, self.length * self._rows // self._lanes):
            self._scratch.vectors(self._lanes)[index] = 0.0

    def sweep(self, *rows: Memory) -> Iterator[list[Memory]]:
        """Emit a loop over all but the margins; ``[0]`` of each yielded item is a row's vector."""
        for position in self._positions():
            yield [self._at(row, position) for row in rows]

    def cells(self) -> Iterator[tuple[Value, Value]]:
        """Emit a loop over each cell's index in the mesh and its position in a row."""
        for index in self.program.loop(0, self.size):
            yield index, self._places[index]

    def fill_ghosts(self, state: Memory) -> None:
        """Give the ghosts the values that stencils read."""
        for ghost, cell in self._pairs(self._copies, self._copy_count):
            state[ghost] = state[cell]

    def advance(self, out: Memory, state: Memory) -> None:
        """Emit ``out = euler(state)``, for a state whose ghosts are filled."""

        def sent(position: Value) -> tuple[Value, list[Value]]:
            kept, leaving, _ = self._split(state, position)
            return kept.value, [part.value for part in leaving]

        self._scatter(out, self._faces, sent)
        for ghost, cell in self._pairs(self._exits, self._exit_count):
            out[cell] += out[ghost]
            out[ghost] = 0.0

    def pull_back(
        self, out: Memory, adjoint: Memory, state: Memory, totals: Sequence[Memory]
    ) -> None:
        """Emit the gradient ``out`` of the stage's input, and add the shares' to ``totals``."""
        stencil = self._stencil()

        def sent(position: Value) -> tuple[Value, list[Value]]:
            kept, leaving, inputs = self._split(state, position)
            seeds = [self._at(adjoint, position + self._distance(face))[0] for face in self._faces]
            outputs = (kept, self._at(adjoint, position)[0]), *zip(leaving, seeds, strict=True)
            own, *others = gradients(outputs, inputs)
            for total, gradient in zip(totals, others[len(stencil) :], strict=True):
                self._at(total, position)[0] += gradient
            return own, others[: len(stencil)]

        for ghost, cell in self._pairs(self._exits, self._exit_count):
            adjoint[ghost] = adjoint[cell]
        self._scatter(out, stencil, sent)
        for ghost, cell in self._pairs(self._copies, self._copy_count):
            out[cell] += out[ghost]

    def _split(self, state: Memory, position: Value) -> tuple[Traced, list[Traced], list[Traced]]:
        """Return what stays, what leaves, and their inputs: the cell, its stencil, its shares."""
        cell, reach = Traced(self._at(state, position)[0]), self.scheme.reach
        near = {
            offset: Traced(self._at(state, position + self._distance(offset))[0])
            for offset in self._stencil()
        }
        lines = [
            [near.get((axis, k), cell) for k in range(-reach, reach + 1)]
            for axis in range(self.dim)
        ]
        shares = [Traced(self._at(row, position)[0]) for row in self.shares]
        kept, leaving = self.scheme.split(cell, lines, shares)
        if reach:
            # A filled ghost must end the stage with only what flowed into it.
            kept = kept * self._at(self._inside, position)[0]
        return kept, leaving, [cell, *near.values(), *shares]

    def _scatter(
        self,
        out: Memory,
        offsets: Sequence[Offset],
        sent: Callable[[Value], tuple[Value, list[Value]]],
    ) -> None:
        """Set each cell of ``out`` to the sum of what is ``sent`` to it.

        ``sent`` returns what a vector of cells keeps, and what it sends to each of ``offsets``.
        Along the last axis that moves between registers, one vector behind the loop. Along the
        others it is spilled, and a second pass adds it.
        """
        far = [offset for offset in offsets if offset[0] < self.dim - 1]
        spills = dict(zip(far, self._spills, strict=False))
        carried = self.program.local(out.vectors(self._lanes), len(offsets) + 1)
        for slot in range(len(offsets) + 1):
            carried[slot] = 0.0
        for position in self._positions():
            (current, parts), behind = sent(position), carried[0]
            for slot, (offset, part) in enumerate(zip(offsets, parts, strict=True), 1):
                if offset in spills:
                    self._at(spills[offset], position)[0] = part
                    continue
                arriving = _window(carried[slot], part, -offset[1] % self._lanes)
                if offset[1] > 0:
                    current = current + arriving
                else:
                    behind = behind + arriving
                carried[slot] = part
            self._at(out, position - self._lanes)[0], carried[0] = behind, current
        last = carried[0]
        for slot, (axis, cells) in enumerate(offsets, 1):
            if axis == self.dim - 1 and cells < 0:
                last = last + _window(carried[slot], last.like(0.0), -cells)
        self._at(out, self.length - self._margin - self._lanes)[0] = last
        if spills:
            sources = (row + self._distance(offset) * -1 for offset, row in spills.items())
            for target, *arrivals in self.sweep(out, *sources):
                target[0] = sum((source[0] for source in arrivals), target[0])

    def _stencil(self) -> list[Offset]:
        reach = self.scheme.reach
        return [(axis, k) for axis in range(self.dim) for k in range(-reach, reach + 1) if k]

    def _distance(self, offset: Offset) -> Index:
        return self._strides[offset[0]] * offset[1]

    def _positions(self) -> Iterator[Value]:
        for index in self.program.loop(0, (self.length - self._margin * 2) // self._lanes):
            yield self._margin + index * self._lanes

    def _at(self, row: Memory, position: Value) -> Memory:
        return (row + position).vectors(self._lanes)

    def _pairs(self, pairs: Memory, count: Value) -> Iterator[tuple[Value, Value]]:
        for index in self.program.loop(0, count):
            yield pairs[index * 2], pairs[index * 2 + 1]


def _window(first: Value, second: Value, start: int) -> Value:
    """Return one vector's worth of the two joined, from lane ``start`` on."""
    lanes = first.raw.type.count
    order = ir.Constant(ir.VectorType(ir.IntType(32), lanes), list(range(start, start + lanes)))
    return Value(first.builder, first.builder.shuffle_vector(first.raw, second.raw, order))
