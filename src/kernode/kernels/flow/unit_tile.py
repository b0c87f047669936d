"""The tile for any network: its SIMD lanes are the units of a layer.

All sizes are read at run time, so one compiled kernel serves every width, depth and number of
samples, and a single sample fills the lanes. A state has a padded row for each sample, as long as
what the first layer reads. Padding may hold anything, since no sum runs over it.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from kernode.kernels.flow.layout import WIDE_REGISTERS, Affine, Sizes, Variant
from kernode.kernels.flow.products import Matrix, multiply
from kernode.kernels.flow.tile import Moment, Tile
from kernode.kernels.simd import Index, Memory, Program, Value


class UnitTile(Tile):
    """An entry of its tape holds the input and the units of each layer, at ``Affine``'s offsets."""

    def __init__(self, program: Program, variant: Variant, sizes: Sizes, arrays: Any) -> None:
        super().__init__(program, variant, sizes, arrays)
        self.lanes = WIDE_REGISTERS * self.register_lanes
        self.capacity, self.interpolates = sizes.capacity, sizes.interpolates > 0
        self.size = self._vectors(sizes.capacity * sizes.stride)
        self._spare = self.take(sizes.entry)

    def begin(self, task: Value, control: Value, sample: Value) -> None:
        super().begin(task, control, sample)
        self._used = self._vectors(self.valid * self.sizes.stride)

    def weights(self) -> Memory:
        return self.arrays.weights + self.control * self.sizes.weights_stride

    def rows(self) -> Iterable[Index]:
        return self._loop(self._used)

    def states(self, count: int = 1) -> Memory:
        return self._wide(self.take(self.size * (count * self.lanes)))

    def read(self, state: Memory, source: Memory) -> None:
        self.clear(state)
        for inner, outer in self._coordinates():
            state.numbers()[inner] = source[outer]

    def write(self, target: Memory, state: Memory) -> None:
        for inner, outer in self._coordinates():
            target[outer] = state.numbers()[inner]

    def evaluate(self, slope: Memory, x: Memory, moment: Moment, entry: Value | None) -> None:
        program, sizes = self.program, self.sizes
        units = self._spare if entry is None else self.arrays.tape + entry * sizes.entry
        self.copy(self._wide(units), x)
        self._append_inputs(units, moment)
        for index in self._loop(sizes.layers):
            layer = self._layer(index)
            weights, target = moment.weights + layer.weights, units + layer.target
            multiply(
                program,
                self.register_lanes,
                Matrix(target, layer.target_stride),
                Matrix(weights + layer.reads * layer.weights_stride, 0),
                Matrix(units + layer.source, layer.source_stride),
                Matrix(weights, layer.weights_stride),
                (self.valid, layer.reads, layer.units),
            )
            values, memos = self._wide(target), self._wide(target + sizes.memos)
            for row in self._activated(layer):
                z = values[row]
                values[row] = value = self.activation.value(program, z)
                if entry is not None and self.activation.reads_argument:
                    memos[row] = self.activation.memo(program, z, value)
        self.copy(slope, self._wide(units + sizes.result))
        with program.when(sizes.skip > 0):
            for part in self.rows():
                slope[part] += self._wide(units + sizes.skip)[part]
        self._pace(slope, moment)

    def pull(
        self, x_grad: Memory, slope_grad: Memory, moment: Moment, entry: Value, total: Memory
    ) -> None:
        program, sizes, lanes = self.program, self.sizes, self.register_lanes
        units, grads = self.arrays.tape + entry * sizes.entry, self._spare
        for row in self._loop(sizes.result // self.lanes):
            self._wide(grads)[row] = 0.0
        self._pace(slope_grad, moment)
        self.copy(self._wide(grads + sizes.result), slope_grad)
        with program.when(sizes.skip > 0):
            self.copy(self._wide(grads + sizes.skip), slope_grad)
        for done in self._loop(sizes.layers):
            layer = self._layer(sizes.layers - 1 - done)
            pulled = Matrix(grads + layer.target, layer.target_stride)
            self._pull_activation(self._wide(pulled.numbers), units + layer.target, layer)
            with program.when(sizes.weights_wanted > 0):
                sums = Matrix(total + layer.weights, layer.weights_stride)
                read = Matrix(units + layer.source, 1, layer.source_stride)
                shape = layer.reads, self.valid, layer.units
                multiply(program, lanes, sums, sums, read, pulled, shape)
                self._add_rows(sums.numbers + layer.reads * layer.weights_stride, pulled, layer)
            earlier = Matrix(grads + layer.source, layer.source_stride)
            weights = Matrix(moment.weights + layer.transposed, layer.transposed_stride)
            shape = self.valid, layer.units, layer.reads
            multiply(program, lanes, earlier, earlier, pulled, weights, shape)
        self.copy(x_grad, self._wide(grads))
        with program.when(sizes.inputs_wanted > 0):
            self._add_input_gradient(grads, moment)

    def largest(self, state: Memory) -> Value:
        found = self.program.local(state.numbers())
        found[0] = 0.0
        for inner, _ in self._coordinates():
            found[0] = found[0].at_least(state.numbers()[inner])
        return found[0]

    def _pace(self, slope: Memory, moment: Moment) -> None:
        sizes, lanes = self.sizes, self.register_lanes
        for sample in self._loop(self.valid * sizes.paced):
            pace = self.arrays.inputs[self._input_row(moment, sample) + sizes.inputs]
            row = (slope.numbers() + sample * sizes.stride).vectors(lanes)
            for part in self._loop(sizes.stride // lanes):
                row[part] *= pace

    def _input_row(self, moment: Moment, sample: Value) -> Value:
        sizes = self.sizes
        return moment.input * sizes.input_stride + (self.sample + sample) * sizes.sample_stride

    def _pull_activation(self, grads: Memory, units: Memory, layer: Affine) -> None:
        for row in self._activated(layer):
            if self.activation.reads_argument:
                memo = self._wide(units + self.sizes.memos)[row]
            else:
                value = self._wide(units)[row]
                memo = self.activation.memo(self.program, value, value)
            grads[row] = self.activation.pull(grads[row], memo)

    def _add_rows(self, total: Memory, rows: Matrix, layer: Affine) -> None:
        lanes = self.register_lanes
        found = self.program.local(total.vectors(lanes))
        for column in self._loop((layer.units + (lanes - 1)) // lanes):
            found[0] = 0.0
            for sample in self._loop(self.valid):
                found[0] += (rows.numbers + sample * rows.stride).vectors(lanes)[column]
            total.vectors(lanes)[column] += found[0]

    def _append_inputs(self, read: Memory, moment: Moment) -> None:
        sizes, values = self.sizes, self.arrays.inputs
        for inner, outer in self._inputs(moment):
            read[inner] = before = values[outer]
            with self.program.when(sizes.inputs_linear > 0):
                read[inner] = (values[outer + sizes.input_stride] - before).fma(
                    moment.share, before
                )
        with self.program.when(sizes.reads_time > 0):
            for sample in self._loop(self.valid):
                read[sample * sizes.stride + sizes.dim + sizes.inputs] = moment.time

    def _add_input_gradient(self, read_grad: Memory, moment: Moment) -> None:
        sizes = self.sizes
        # Shared inputs have a sum for each task, and a sample's own one for each control.
        owner = self.task.choose(sizes.sample_stride > 0, self.control)
        total = self.arrays.inputs_grad + owner * sizes.inputs_size
        for inner, outer in self._inputs(moment):
            total[outer] += read_grad[inner] * (1.0 - moment.share)
            with self.program.when(sizes.inputs_linear > 0):
                total[outer + sizes.input_stride] += read_grad[inner] * moment.share

    def _inputs(self, moment: Moment) -> Iterator[tuple[Value, Value]]:
        """Loop over each input's place in what the first layer reads, and among the values."""
        sizes = self.sizes
        for index in self._loop(sizes.inputs):
            for sample in self._loop(self.valid):
                row = self._input_row(moment, sample)
                yield sample * sizes.stride + sizes.dim + index, row + index

    def _coordinates(self) -> Iterator[tuple[Value, Value]]:
        for sample in self._loop(self.valid):
            for index in self._loop(self.sizes.dim):
                yield sample * self.sizes.stride + index, sample * self.sizes.dim + index

    def _activated(self, layer: Affine) -> Iterator[Value]:
        return self._loop(self._vectors(self.valid * layer.target_stride) * layer.activated)

    def _layer(self, index: Value) -> Affine:
        return self.arrays.layers.record(Affine, index)

    def _loop(self, count: Index) -> Iterator[Value]:
        return self.program.loop(0, count, plain=True)

    def _vectors(self, numbers: Value) -> Value:
        return (numbers + (self.lanes - 1)) // self.lanes

    def _wide(self, memory: Memory) -> Memory:
        return memory.vectors(self.lanes)
