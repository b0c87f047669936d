"""The tile for one narrow layer ``σ(w x + b)``: its SIMD lanes are samples.

It is compiled for one ``d``, and its ``d`` rows stay in registers or in the first-level cache. With
``Variant.own_weights`` each lane has its own control, so few samples still fill the lanes.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from kernode.kernels.cost import REGISTER_BYTES, tile_lanes
from kernode.kernels.flow.layout import Sizes, Variant
from kernode.kernels.flow.tile import Moment, Tile
from kernode.kernels.simd import Index, Memory, Program, Value

# Rows of a matrix product that are summed at once; their accumulators take half of the registers.
_BLOCK = REGISTER_BYTES // 16
# Up to this many rows, a tile's loops are unrolled. More would not fit the registers.
_UNROLLED = 2


class SampleTile(Tile):
    """A piece's weights are ``w`` and then ``b``. An entry of the tape is ``x`` and the memos."""

    def __init__(self, program: Program, variant: Variant, sizes: Sizes, arrays: Any) -> None:
        super().__init__(program, variant, sizes, arrays)
        self.size = self.dim = variant.dim
        self.capacity = self.lanes = tile_lanes(self.dim, REGISTER_BYTES // self.register_lanes)
        self.interpolates = variant.interpolates
        self._staged, self._tape = self.states(), arrays.tape.vectors(self.lanes)
        self._count = self.dim * (self.dim + 1)
        # The gradient of the weights waits here, since summing over lanes is slow.
        self._sums = program.local(arrays.x.vectors(self.register_lanes), self._count)
        for index in program.loop(0, self._count, plain=True):
            self._sums[index] = 0.0

    def as_weights(self, numbers: Memory) -> Memory:
        return numbers.vectors(self.lanes) if self.variant.own_weights else numbers

    def weights(self) -> Memory:
        owner = self.task if self.variant.own_weights else self.control
        return self.as_weights(self.arrays.weights) + owner * self.sizes.weights_stride

    def rows(self) -> Iterable[Index]:
        return range(self.dim) if self.dim <= _UNROLLED else self.program.loop(0, self.dim, True)

    def states(self, count: int = 1) -> Memory:
        return self.program.local(self.arrays.x.vectors(self.lanes), count * self.dim)

    def read(self, state: Memory, source: Memory) -> None:
        with self.program.when(self.valid < self.lanes):
            self.clear(self._staged)
        for inner, outer in self._coordinates():
            self._staged.numbers()[inner] = source[outer]
        self.copy(state, self._staged)

    def write(self, target: Memory, state: Memory) -> None:
        self.copy(self._staged, state)
        for inner, outer in self._coordinates():
            target[outer] = self._staged.numbers()[inner]

    def evaluate(self, slope: Memory, x: Memory, moment: Moment, entry: Value | None) -> None:
        z, kept = self.states(), None if entry is None else self._tape + entry * (2 * self.dim)
        if kept is not None:
            self.copy(kept, x)
        self._multiply(z, moment.weights, x, moment.weights + self.dim**2)
        for row in self.rows():
            slope[row] = value = self.activation.value(self.program, z[row])
            if kept is not None:
                kept[row + self.dim] = self.activation.memo(self.program, z[row], value)

    def pull(
        self, x_grad: Memory, slope_grad: Memory, moment: Moment, entry: Value, total: Memory
    ) -> None:
        dim, x = self.dim, self._tape + entry * (2 * self.dim)
        pulled = x + dim
        for row in self.rows():
            pulled[row] = self.activation.pull(slope_grad[row], pulled[row])
        if self.variant.own_weights:
            for i in self.rows():
                total[i + dim**2] += pulled[i]
                for j in self.rows():
                    total[i * dim + j] = pulled[i].fma(x[j], total[i * dim + j])
        else:
            # An unused lane may overflow, and must not reach the sums as 0 × inf.
            with self.program.when(self.valid < self.lanes):
                padding = self.program.lane_numbers(self.lanes) > self.valid - 1
                for row in self.program.loop(0, 2 * dim, plain=True):
                    x[row] = x[row].choose(padding, 0.0)
            self._hold_gradient(x, pulled)
        self._multiply(x_grad, moment.weights, pulled, None)

    def largest(self, state: Memory) -> Value:
        lanes, found = self._staged.numbers(), self.program.local(state.numbers())
        self._staged[0], found[0] = 0.0, 0.0
        for row in self.rows():
            self._staged[0] = self._staged[0].at_least(state[row])
        for lane in self.program.loop(0, self.valid, plain=True):
            found[0] = found[0].at_least(lanes[lane])
        return found[0]

    def flush(self, total: Memory) -> None:
        for index in () if self.variant.own_weights else self.program.loop(0, self._count, True):
            total[index] += self._sums[index].total()
            self._sums[index] = 0.0

    def glide(self, x: Memory, weights: Memory, size: Value, count: Value) -> Value:
        """Scale the weights in place of the slope, where ``σ`` allows it.

        What remains of an Euler step is an addition, which runs on other ports than the products.
        No tape is kept so, since scaling rounds away the exact zero on which ReLU has no slope.
        """
        variant = self.variant
        scales = variant.activation in ("identity", "relu") and self.dim <= 2 and variant.euler
        if not scales or variant.interpolates or variant.own_weights:
            return super().glide(x, weights, size, count)
        count, scaled = count.choose(size <= 0.0, 0), self.program.local(weights, self._count)
        for index in range(self._count):
            scaled[index] = weights[index] * size
        if self.dim == 1:
            self._glide_by_registers(x, scaled[0], scaled[1], count)
            return count
        z = self.states()
        for _ in self.program.loop(0, count):
            self._multiply(z, scaled, x, scaled + self.dim**2)
            for row in self.rows():
                x[row] += self.activation.value(self.program, z[row])
        return count

    def _glide_by_registers(self, x: Memory, w: Value, b: Value, count: Value) -> None:
        # Taken together, so short a step spills its intermediate values.
        parts = range(self.lanes // self.register_lanes)
        staged = self._staged.vectors(self.register_lanes)
        state = self.program.local(staged, len(parts))
        self._staged[0] = x[0]
        for part in parts:
            state[part] = staged[part]
        for _ in self.program.loop(0, count):
            for part in parts:
                state[part] += self.activation.value(self.program, state[part].fma(w, b))
        for part in parts:
            staged[part] = state[part]
        x[0] = self._staged[0]

    def _hold_gradient(self, x: Memory, pulled: Memory) -> None:
        dim, parts, sums = self.dim, self.lanes // self.register_lanes, self._sums
        x, pulled = x.vectors(self.register_lanes), pulled.vectors(self.register_lanes)
        for i in self.rows():
            factors = [pulled[i * parts + part] for part in range(parts)]
            sums[i + dim**2] += sum(factors[1:], factors[0])
            for j in range(dim):
                found = sums[i * dim + j]
                for part, factor in enumerate(factors):
                    found = factor.fma(x[j * parts + part], found)
                sums[i * dim + j] = found

    def _multiply(self, out: Memory, w: Memory, rows: Memory, b: Memory | None) -> None:
        """Emit ``out = w @ rows + b``, or without ``b``, ``out = wᵀ @ rows``."""
        sums = self.program.local(rows, _BLOCK)
        for block in self._blocks():
            for slot, i in enumerate(block):
                # Adding -0 changes nothing, so LLVM drops it.
                sums[slot] = -0.0 if b is None else b[i]
            for j in self.rows():
                row = rows[j]
                for slot, i in enumerate(block):
                    weight = w[j * self.dim + i if b is None else i * self.dim + j]
                    sums[slot] = row.fma(weight, sums[slot])
            for slot, i in enumerate(block):
                out[i] = sums[slot]

    def _blocks(self) -> Iterator[Sequence[Index]]:
        whole = self.dim // _BLOCK if self.dim > _UNROLLED else 0
        if whole:
            for block in self.program.loop(0, whole, plain=True):
                yield [block * _BLOCK + row for row in range(_BLOCK)]
        for first in range(whole * _BLOCK, self.dim, _BLOCK):
            yield range(first, min(first + _BLOCK, self.dim))

    def _coordinates(self) -> Iterator[tuple[Index, Index]]:
        for lane in self.program.loop(0, self.valid):
            for row in self.rows():
                yield lane + row * self.lanes, lane * self.dim + row
