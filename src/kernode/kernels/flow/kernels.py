"""The forward and the reverse kernel of fixed steps. Each tile takes all steps before the next."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

from kernode.kernels.flow.layout import Sizes, Variant
from kernode.kernels.flow.stepping import Stepper
from kernode.kernels.simd import Memory, Program, Value, simd_kernel
from kernode.kernels.team import share


class Arrays(NamedTuple):
    """What a kernel takes after its ``Team``.

    Attributes:
        scratch: Zeros, with a part for each thread; ``tape`` has such parts too.
        sizes: One ``Sizes``.
        layers: A table of ``Affine``.
        method: The table of ``coefficients``.
        legs: With ``clocks`` and ``firsts``, the ``Schedule``.
        x: ``(P, M, d)``, or ``(M, d)`` for all controls.
        out: The outputs ``(slots, P, M, d)``, or in a reverse pass their gradient.
        checkpoints: The state ``(P, M, d)`` at the start of each stretch but the first.
        totals: The gradient of the weights for each task, so that no sum depends on the threads.
        x_grad: The gradient of the state: after the last leg if ``carried``, then of ``x``.
    """

    scratch: Any
    tape: Any
    sizes: Any
    layers: Any
    method: Any
    legs: Any
    clocks: Any
    firsts: Any
    x: Any
    weights: Any
    inputs: Any
    out: Any
    checkpoints: Any
    totals: Any
    inputs_grad: Any
    x_grad: Any


class Pass:
    """What the kernels share: a stepper, and the place of its tile in each array."""

    def __init__(self, program: Program, variant: Variant, arrays: Arrays, rank: Value) -> None:
        sizes = arrays.sizes.record(Sizes)
        scratch, tape = arrays.scratch + rank * sizes.scratch, arrays.tape + rank * sizes.tape
        arrays = arrays._replace(scratch=scratch, tape=tape)
        self.program, self.arrays = program, arrays
        self.stepper = Stepper(program, variant, arrays)
        self.tile, self.sizes = self.stepper.tile, self.stepper.sizes
        self.state, self.aside = self.tile.states(), self.tile.states()

    def begin(self, task: Value, control: Value, index: Value) -> None:
        """Turn to tile ``index`` of ``control``."""
        sizes, sample = self.sizes, index * self.tile.capacity
        self.tile.begin(task, control, sample)
        self.offset = (control * sizes.samples + sample) * sizes.dim
        self.start = self.arrays.x + (control * sizes.x_stride + sample * sizes.dim)

    def output(self, slot: Value) -> Memory:
        """Return the tile's place in an output."""
        return self.arrays.out + (slot * self.sizes.out_stride + self.offset)

    def checkpoint(self, stretch: Value) -> Memory:
        """Return the tile's place in the state at the start of a stretch other than the first."""
        return self.arrays.checkpoints + ((stretch - 1) * self.sizes.state + self.offset)

    def walk(self, stretch: Value, taped: Memory | None) -> None:
        """Emit the legs of a stretch, which either write their outputs or keep a tape."""
        program, tile, firsts = self.program, self.tile, self.arrays.firsts
        for index in program.loop(firsts[stretch], firsts[stretch + 1], plain=True):
            leg = self.stepper.follow(index)
            leaves_path = (leg.slot + 1) * leg.count > 0
            with program.when(leaves_path):
                tile.copy(self.aside, self.state)
            self.stepper.advance(self.state, taped)
            if taped is None:
                with program.when(leg.slot > -1):
                    tile.write(self.output(leg.slot), self.state)
            with program.when(leaves_path):
                tile.copy(self.state, self.aside)

    def walk_back(self, stretch: Value, adjoint: Memory, taped: Memory, total: Memory) -> None:
        """Emit the reverse of a stretch that is on the tape."""
        program, tile, firsts = self.program, self.tile, self.arrays.firsts
        last = firsts[stretch + 1] - 1
        for done in program.loop(0, last + 1 - firsts[stretch], plain=True):
            leg = self.stepper.follow(last - done)
            with program.when(leg.slot > -1):
                tile.copy(self.aside, adjoint)
                tile.read(adjoint, self.output(leg.slot))
            self.stepper.undo(adjoint, taped, total)
            with program.when(leg.slot > -1):
                for row in tile.rows():
                    adjoint[row] += self.aside[row]


@cache
def forward_kernel(variant: Variant) -> Callable[..., None]:
    """Return the kernel that fills ``out`` and ``checkpoints``. A task is one tile."""

    def write(program: Program, rank: Value, tasks: Iterator[Value], *arrays: Memory) -> None:
        run = Pass(program, variant, Arrays(*arrays), rank)
        for task in tasks:
            run.begin(task, task // run.sizes.tiles, task % run.sizes.tiles)
            run.tile.read(run.state, run.start)
            for stretch in program.loop(0, run.sizes.stretches, plain=True):
                with program.when(stretch > 0):
                    run.tile.write(run.checkpoint(stretch), run.state)
                run.walk(stretch, None)

    return _shared(write, f"flow forward {variant}")


@cache
def reverse_kernel(variant: Variant) -> Callable[..., None]:
    """Return the kernel that pulls the gradient of the outputs back through the steps.

    It repeats a stretch from its checkpoint onto a tape that fits the cache, and then undoes it.
    A task is one of a control's ``groups`` of tiles.
    """

    def write(program: Program, rank: Value, tasks: Iterator[Value], *arrays: Memory) -> None:
        run = Pass(program, variant, Arrays(*arrays), rank)
        tile, sizes, x_grad = run.tile, run.sizes, run.arrays.x_grad
        adjoint, taped, tiles, groups = (
            tile.states(),
            program.local(rank),
            sizes.tiles,
            sizes.groups,
        )
        for task in tasks:
            group = task % groups
            total = tile.as_weights(run.arrays.totals) + task * sizes.pieces * sizes.gradient
            for index in program.loop(tiles * group // groups, tiles * (group + 1) // groups, True):
                run.begin(task, task // groups, index)
                tile.clear(adjoint)
                with program.when(sizes.carried > 0):
                    tile.read(adjoint, x_grad + run.offset)
                for done in program.loop(0, sizes.stretches, plain=True):
                    stretch, taped[0] = sizes.stretches - 1 - done, 0
                    tile.read(run.state, run.start.choose(stretch > 0, run.checkpoint(stretch)))
                    run.walk(stretch, taped)
                    run.walk_back(stretch, adjoint, taped, total)
                with program.when(sizes.x_wanted > 0):
                    tile.write(x_grad + run.offset, adjoint)

    return _shared(write, f"flow reverse {variant}")


def _shared(write: Callable[..., None], name: str) -> Callable[..., None]:
    return simd_kernel(lambda program, team, *arrays: share(program, team, write, arrays), name)
