"""A Runge–Kutta step and its reverse, for any tile and any tableau.

The tableau is read at run time, so all methods share a kernel. Only Euler's on a narrow layer has
its own, since that step is short enough to stay in registers.
"""

from collections.abc import Iterator
from typing import Any

from kernode.kernels.flow.layout import Sizes, Variant
from kernode.kernels.flow.sample_tile import SampleTile
from kernode.kernels.flow.schedule import MOST_STAGES, Clock, Leg
from kernode.kernels.flow.tile import Moment
from kernode.kernels.flow.unit_tile import UnitTile
from kernode.kernels.simd import Index, Memory, Program, Value


class Stepper:
    """Emits the steps of one tile along one leg at a time."""

    def __init__(self, program: Program, variant: Variant, arrays: Any) -> None:
        self.program, self.arrays, self.euler = program, arrays, variant.euler
        self.sizes = sizes = arrays.sizes.record(Sizes)
        self.tile = tile = (SampleTile if variant.dim else UnitTile)(
            program, variant, sizes, arrays
        )
        self.stages: Index = 1 if self.euler else sizes.stages
        self.slopes = tile.states(1 if self.euler else MOST_STAGES + 1)
        self.read = tile.states()
        self._blend, self._blend_grad = (
            tile.as_weights(tile.take(sizes.blend)) for _ in ("values", "gradient")
        )

    def follow(self, index: Index) -> Leg:
        """Turn to that leg of the schedule, and return it."""
        self.leg = self.arrays.legs.record(Leg, index)
        self.clock = self.arrays.clocks.record(Clock, index)
        self.size = self._rounded(self.clock.size)
        self._weights = self.tile.weights() + self.leg.piece * self.sizes.piece
        return self.leg

    def advance(self, x: Memory, taped: Memory | None = None) -> None:
        """Emit the leg's steps. With ``taped``, a count of entries, keep a tape of them."""
        tile, count = self.tile, self.leg.count
        first = tile.glide(x, self._weights, self.size, count) if taped is None else 0
        for step in self.program.loop(first, count, plain=True):
            if self.euler:
                self.evaluate(0, x, step, taped)
                for row in tile.rows():
                    x[row] = self.slopes[row].fma(self.size, x[row])
            else:
                self.take_stages(x, step, taped)
                tile.copy(x, self.read)

    def take_stages(
        self,
        x: Memory,
        step: Index,
        taped: Memory | None = None,
        known: Value | None = None,
        repeats: Value | None = None,
    ) -> None:
        """Emit a step from ``x`` into ``read``.

        The first ``known`` slopes are in their place. If the last row ``repeats`` the one before,
        it is left out.
        """
        self.tile.copy(self.read, x)
        for stage in self.program.loop(0, self.stages, plain=True):
            for _ in self.program.provided(True if known is None else known <= stage):
                self.evaluate(stage, self.read, step, taped)
            weights, later = self.arrays.method + (stage + 1) * MOST_STAGES, self.stages - stage
            for _ in self.program.provided(
                repeats is None or later.like(2).choose(repeats, later) > 1
            ):
                for row, total in self.combinations(weights, 1, 0, stage + 1):
                    self.read[row] = total.fma(self.size, x[row])

    def evaluate(self, stage: Index, x: Memory, step: Index, taped: Memory | None) -> None:
        """Emit the slope of a stage at ``x``."""
        moment, _ = self._moment(step, stage)
        self.tile.evaluate(self.slope(stage), x, moment, None if taped is None else taped[0])
        if taped is not None:
            taped[0] += 1

    def undo(self, adjoint: Memory, taped: Memory, totals: Memory) -> None:
        """Pull ``adjoint`` back through the leg's steps, which end the tape."""
        tile, leg, stages = self.tile, self.leg, self.stages
        total = totals + leg.piece * self.sizes.gradient
        for done in self.program.loop(0, leg.count, plain=True):
            step = leg.count - 1 - done
            if self.euler:
                for row in tile.rows():
                    self.read[row] = adjoint[row] * self.size
                self._pull(0, step, taped, total)
                for row in tile.rows():
                    adjoint[row] += self.slopes[row]
                continue
            # The place of each stage's slope takes the gradient of the state that it read.
            tile.copy(self.slope(stages), adjoint)
            for undone in self.program.loop(0, stages, plain=True):
                stage = stages - 1 - undone
                column = self.arrays.method + stage
                for row, found in self.combinations(column, MOST_STAGES, stage + 1, stages + 1):
                    self.read[row] = found * self.size
                self._pull(stage, step, taped, total)
                for row in tile.rows():
                    adjoint[row] += self.slope(stage)[row]
        with self.program.when(leg.count > 0):
            tile.flush(total)

    def slope(self, stage: Index) -> Memory:
        """Return the place of a stage's slope."""
        return self.slopes + stage * self.tile.size

    def combinations(
        self, weights: Memory, stride: int, first: Index, last: Index
    ) -> Iterator[tuple[Index, Value]]:
        """Loop over the rows of ``Σ weights[n stride] slope(n)``, from ``first`` up to ``last``."""
        total = self.program.local(self.slopes)
        for row in self.tile.rows():
            total[0] = 0.0
            for stage in self.program.loop(first, last, plain=True):
                weight = weights[stage * stride]
                # As in torch, a slope without weight may be infinite.
                with self.program.when(abs(weight) > 0.0):
                    total[0] = self.slope(stage)[row].fma(self._rounded(weight), total[0])
            yield row, total[0]

    def _pull(self, stage: Index, step: Value, taped: Memory, total: Memory) -> None:
        tile, count, passing = self.tile, self.sizes.gradient, self._blend_grad
        moment, share = self._moment(step, stage)
        taped[0] -= 1
        target = total.choose(tile.interpolates, passing)
        tile.pull(self.slope(stage), self.read, moment, taped[0], target)
        for _ in self.program.provided(tile.interpolates):
            tile.flush(passing)
            for index in self.program.loop(0, count, plain=True):
                total[index] = passing[index].fma(1.0 - share, total[index])
                total[index + count] = passing[index].fma(share, total[index + count])
                passing[index] = 0.0

    def _moment(self, step: Index, stage: Index) -> tuple[Moment, Value]:
        """Return what a stage reads, and how far the weights have gone to their next value."""
        clock, weights, count = self.clock, self._weights, self.sizes.piece
        begin = clock.start + (self.leg.taken + step).converted(clock.size) * clock.size
        time = begin + self.arrays.method[stage] * clock.size
        share = self._rounded((time - clock.piece_start) * clock.piece_rate)
        for _ in self.program.provided(self.tile.interpolates):
            for index in self.program.loop(0, count, plain=True):
                self._blend[index] = weights[index].fma(1.0 - share, weights[index + count] * share)
        input_share = self._rounded((time - clock.input_start) * clock.input_rate)
        weights = weights.choose(self.tile.interpolates, self._blend)
        return Moment(self._rounded(time), weights, self.leg.input, input_share), share

    def _rounded(self, number: Value) -> Value:
        return number.converted(self.arrays.x[0])
