"""The ResNet's forward and reverse kernels, for one activation, dimension and dtype each.

A tile of samples, one in each SIMD lane, goes through all steps before the next tile is read. Its
``d`` rows stay in registers, or for larger ``d`` in the first-level cache.

Both kernels take ``x`` ``(P, M, d)``, with ``x_stride`` numbers between controls, ``w``
``(P, K, d, d)`` and ``b`` ``(P, K, d)``. Run ``r`` takes ``counts[r]`` steps of ``sizes[r]`` with
piece ``pieces[r]``.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import product

from kernode.kernels.activations import SIMD_ACTIVATIONS
from kernode.kernels.cost import REGISTER_BYTES, tile_lanes
from kernode.kernels.simd import Index, Memory, Program, Value, simd_kernel

# Rows of a matrix product that are summed at once; their accumulators take half of the registers.
_BLOCK = REGISTER_BYTES // 16
# Up to this many rows, a tile's loops are unrolled.
_UNROLLED = 4


class _Tile:
    """Emits the operations on one tile."""

    def __init__(self, program: Program, like: Memory, activation: str, dim: int) -> None:
        itemsize = like[0].bits // 8
        self.program, self.dim, self.activation = program, dim, SIMD_ACTIVATIONS[activation]
        self.lanes, self.register_lanes = tile_lanes(dim, itemsize), REGISTER_BYTES // itemsize
        self.scales_control = activation in ("identity", "relu") and dim <= 2
        self.staged = program.local(like.vectors(self.lanes), dim)

    def new_rows(self) -> Memory:
        return self.program.local(self.staged, self.dim)

    def rows(self) -> Iterable[Index]:
        return range(self.dim) if self.dim <= _UNROLLED else self.program.loop(0, self.dim)

    def blocks(self, size: int) -> Iterator[Sequence[Index]]:
        whole = self.dim // size if self.dim > _UNROLLED else 0
        if whole:
            for block in self.program.loop(0, whole):
                yield [block * size + row for row in range(size)]
        for first in range(whole * size, self.dim, size):
            yield range(first, min(first + size, self.dim))

    def read(self, source: Memory, valid: Value) -> Memory:
        """Return ``valid`` samples as rows, with zeros in the other lanes."""
        rows, staged = self.new_rows(), self.staged.numbers()
        with self.program.when(valid < self.lanes):
            for row in self.rows():
                self.staged[row] = 0.0
        for lane in self.program.loop(0, valid):
            for row in self.rows():
                staged[lane + row * self.lanes] = source[lane * self.dim + row]
        for row in self.rows():
            rows[row] = self.staged[row]
        return rows

    def write(self, rows: Memory, target: Memory, valid: Value) -> None:
        staged = self.staged.numbers()
        for row in self.rows():
            self.staged[row] = rows[row]
        for lane in self.program.loop(0, valid):
            for row in self.rows():
                target[lane * self.dim + row] = staged[lane + row * self.lanes]

    def multiply(
        self, out: Memory, w: Memory, rows: Memory, start: Memory, transposed: bool = False
    ) -> None:
        """Emit ``out = start + w @ rows``."""
        sums = self.program.local(rows, _BLOCK)
        for block in self.blocks(_BLOCK):
            for slot, i in enumerate(block):
                sums[slot] = start[i]
            for j in self.rows():
                row = rows[j]
                for slot, i in enumerate(block):
                    weight = w[j * self.dim + i if transposed else i * self.dim + j]
                    sums[slot] = row.fma(weight, sums[slot])
            for slot, i in enumerate(block):
                out[i] = sums[slot]

    def step(self, x: Memory, w: Memory, b: Memory, size: Value, memos: Memory | None) -> None:
        """Emit ``x += size σ(w x + b)``."""
        z = self.new_rows()
        # Scaling rounds an exact zero away, and ReLU's slope would then differ from torch's.
        scales = self.scales_control and memos is None
        if scales:
            # LLVM lifts these products out of the loop over steps. What remains of the update is
            # an addition, which runs on other ports than the multiplications.
            w, b = self._scaled(w, size, self.dim**2), self._scaled(b, size, self.dim)
        self.multiply(z, w, x, b)
        for row in self.rows():
            velocity = self.activation.value(self.program, z[row])
            if memos is not None:
                memos[row] = self.activation.memo(self.program, z[row], velocity)
            x[row] = x[row] + velocity if scales else velocity.fma(size, x[row])

    def run(self, x: Memory, w: Memory, b: Memory, size: Value, count: Value) -> None:
        """Emit ``count`` steps that keep no memos."""
        if self.dim > 1 or not self.scales_control:
            for _ in self.program.loop(0, count):
                self.step(x, w, b, size, None)
            return
        # One register at a time: taken together, so short a step spills its intermediate values.
        parts, staged = (
            range(self.lanes // self.register_lanes),
            self.staged.vectors(self.register_lanes),
        )
        state, weight, bias = self.program.local(staged, len(parts)), w[0] * size, b[0] * size
        self.staged[0] = x[0]
        for part in parts:
            state[part] = staged[part]
        for _ in self.program.loop(0, count):
            for part in parts:
                state[part] += self.activation.value(self.program, state[part].fma(weight, bias))
        for part in parts:
            staged[part] = state[part]
        x[0] = self.staged[0]

    def _scaled(self, numbers: Memory, factor: Value, count: int) -> Memory:
        scaled = self.program.local(numbers, count)
        for index in range(count):
            scaled[index] = numbers[index] * factor
        return scaled

    def add_control_gradient(self, total: Memory, tape: Memory, steps: Value) -> None:
        """Add ``Σ g xᵀ`` and ``Σ g`` over the lanes and steps to ``total`` ``(d + 1, d)``."""
        dim, parts = self.dim, self.lanes // self.register_lanes
        tape = tape.vectors(self.register_lanes)
        sums = self.program.local(tape, _UNROLLED * _BLOCK)

        def accumulate(left: Sequence[Index], right: Sequence[Index | None]) -> None:
            pairs = list(enumerate(product(left, right)))
            for slot, _ in pairs:
                sums[slot] = 0.0
            for step in self.program.loop(0, steps):
                for part in self.program.loop(0, parts):
                    x = tape + (step * (2 * dim * parts) + part)
                    for slot, (i, j) in pairs:
                        g = x[(i + dim) * parts]
                        sums[slot] = (
                            sums[slot] + g if j is None else g.fma(x[j * parts], sums[slot])
                        )
            for slot, (i, j) in pairs:
                total[i + dim * dim if j is None else i * dim + j] += sums[slot].total()

        for left in self.blocks(_UNROLLED):
            accumulate(left, [None])
            for right in self.blocks(_BLOCK):
                accumulate(left, right)


@cache
def forward_kernel(activation: str, dim: int) -> Callable[..., None]:
    """Return the kernel that fills ``out`` ``(P, M, d)``. A task is one tile of one control."""

    def write(
        program: Program,
        first: Value,
        last: Value,
        out: Memory,
        x: Memory,
        x_stride: Value,
        samples: Value,
        w: Memory,
        b: Memory,
        values: Value,
        pieces: Memory,
        counts: Memory,
        sizes: Memory,
        runs: Value,
    ) -> None:
        tile = _Tile(program, x, activation, dim)
        tiles = (samples + (tile.lanes - 1)) // tile.lanes
        for task in program.loop(first, last):
            control, sample = task // tiles, task % tiles * tile.lanes
            valid = (samples - sample).at_most(tile.lanes)
            state = tile.read(x + (control * x_stride + sample * dim), valid)
            for run in program.loop(0, runs):
                piece, size = control * values + pieces[run], sizes[run]
                tile.run(state, w + piece * dim**2, b + piece * dim, size, counts[run])
            tile.write(state, out + (control * samples + sample) * dim, valid)

    return simd_kernel(write, f"resnet forward {activation} {dim}")


@cache
def reverse_kernel(activation: str, dim: int) -> Callable[..., None]:
    """Return the kernel that pulls ``out_grad`` ``(P, M, d)`` back through the steps.

    It repeats each tile's steps onto ``tape`` ``(steps, 2, d, lanes)`` and then undoes them. A
    task is one of a control's ``groups`` of tiles, and adds to its own part of ``totals``
    ``(P, groups, K, d + 1, d)``, so no sum depends on the threads. It fills ``x_grad`` if wanted.
    """

    def write(
        program: Program,
        first: Value,
        last: Value,
        tape: Memory,
        totals: Memory,
        groups: Value,
        x_grad: Memory,
        x_grad_wanted: Value,
        out_grad: Memory,
        x: Memory,
        x_stride: Value,
        samples: Value,
        w: Memory,
        b: Memory,
        values: Value,
        pieces: Memory,
        counts: Memory,
        sizes: Memory,
        runs: Value,
    ) -> None:
        tile = _Tile(program, x, activation, dim)
        tiles = (samples + (tile.lanes - 1)) // tile.lanes
        tape, taped = tape.vectors(tile.lanes), program.local(runs)

        def record(state: Memory, control: Value, padding: Value) -> None:
            taped[0] = 0
            for run in program.loop(0, runs):
                piece, size = control * values + pieces[run], sizes[run]
                for _ in program.loop(0, counts[run]):
                    entry = tape + taped[0] * (2 * dim)
                    # An unused lane may overflow, and must not reach the sums as 0 × inf.
                    for row in tile.rows():
                        entry[row] = state[row].choose(padding, 0.0)
                    tile.step(state, w + piece * dim**2, b + piece * dim, size, entry + dim)
                    taped[0] += 1

        def undo(adjoint: Memory, control: Value, padding: Value, total: Memory) -> None:
            for done in program.loop(0, runs):
                run = runs - 1 - done
                weights = w + (control * values + pieces[run]) * dim**2
                count, size = counts[run], sizes[run]
                for _ in program.loop(0, count):
                    taped[0] -= 1
                    memos = tape + (taped[0] * (2 * dim) + dim)
                    for row in tile.rows():
                        pulled = tile.activation.pull(adjoint[row] * size, memos[row])
                        memos[row] = pulled.choose(padding, 0.0)
                    tile.multiply(adjoint, weights, memos, adjoint, transposed=True)
                entries = tape + taped[0] * (2 * dim)
                tile.add_control_gradient(total + pieces[run] * (dim**2 + dim), entries, count)

        for task in program.loop(first, last):
            control, group = task // groups, task % groups
            for index in program.loop(tiles * group // groups, tiles * (group + 1) // groups):
                sample = index * tile.lanes
                valid = (samples - sample).at_most(tile.lanes)
                padding = program.lane_numbers(tile.lanes) > valid - 1
                record(tile.read(x + (control * x_stride + sample * dim), valid), control, padding)
                offset = (control * samples + sample) * dim
                adjoint = tile.read(out_grad + offset, valid)
                undo(adjoint, control, padding, totals + task * values * (dim**2 + dim))
                with program.when(x_grad_wanted > 0):
                    tile.write(adjoint, x_grad + offset, valid)

    return simd_kernel(write, f"resnet reverse {activation} {dim}")
