"""The solver's forward and reverse kernels, for one scheme, dimension and dtype each.

One density goes through all its steps, in cache, before the next is read. Both kernels end with
the arguments of ``scheme.take_steps``: ``state`` ``(P, C, size)``, ``shares``
``(R, nodes, P, 2 d, size)`` and ``counts`` ``(R, P)``, then ``R, nodes, P, C`` and a ``Layout``.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from kernode.kernels.density.schemes import SIMD_SCHEMES
from kernode.kernels.density.stage import Stage
from kernode.kernels.simd import Memory, Program, Value, simd_kernel


class _March:
    """Emits the passage of one density through every stage, in either direction."""

    def __init__(
        self, program: Program, name: str, dim: int, scratch: Memory, arguments: Sequence[Any]
    ) -> None:
        self.program, self.scheme, self.faces = program, SIMD_SCHEMES[name], 2 * dim
        self.states, self.shares, self.counts = arguments[:3]
        self.runs, self.nodes, self.controls, self.classes = arguments[3:7]
        self.stage = Stage(program, self.scheme, dim, scratch, arguments[7:])
        self.pair, _, self.held = self.stage.new_rows(3)
        # Which row of the pair holds the moving state, and how many stages are on the tape.
        self.turn, self.taped = program.local(self.runs), program.local(self.runs)
        self.stage_nodes = self._table(self.runs, self.scheme.nodes)
        self.blends = self._table(scratch[0], [w for pair in self.scheme.blends for w in pair])

    @property
    def moving(self) -> Memory:
        return self.pair + self.turn[0] * self.stage.length

    @property
    def spare(self) -> Memory:
        return self.pair + (1 - self.turn[0]) * self.stage.length

    def forward(self, density: Value, tape: Memory | None = None) -> None:
        """Leave the result in ``moving``, and each stage's input on ``tape`` if it is given."""
        stage, control = self.stage, density // self.classes
        stage.clear_all()
        self.turn[0], self.taped[0] = 0, 0
        for index, place in stage.cells():
            self.pair[place] = self.held[place] = self.states[density * stage.size + index]
        for run in self.program.loop(0, self.runs):
            for number in self.program.loop(0, self._stages(run, control)):
                with self._if_fresh(number):
                    self._read_shares(self._reading(run, number, control))
                stage.fill_ghosts(self.moving)
                if tape is not None:
                    self._copy(tape + self.taped[0] * stage.length, self.moving)
                    self.taped[0] += 1
                stage.advance(self.spare, self.moving)
                self.turn[0] = 1 - self.turn[0]
                for held, moving, to_held, to_moving in self._blend(number):
                    start, change = held[0], moving[0] - held[0]
                    held[0], moving[0] = change.fma(to_held, start), change.fma(to_moving, start)

    def reverse(
        self, control: Value, tape: Memory, rows: Sequence[Memory], shares_grad: Memory
    ) -> None:
        """Undo the taped stages; ``moving`` and ``held`` hold the gradients of those states."""
        stage, (state, *totals) = self.stage, rows
        for runs_done in self.program.loop(0, self.runs):
            run = self.runs - 1 - runs_done
            count = self._stages(run, control)
            for done in self.program.loop(0, count):
                number = count - 1 - done
                reading = self._reading(run, number, control)
                with self._if_fresh(done):
                    self._read_shares(reading)
                for held, moving, to_held, to_moving in self._blend(number):
                    both, blended = held[0] + moving[0], held[0].fma(to_held, moving[0] * to_moving)
                    held[0], moving[0] = both - blended, blended
                self.taped[0] -= 1
                self._copy(state, tape + self.taped[0] * stage.length)
                stage.pull_back(self.spare, self.moving, state, totals)
                self.turn[0] = 1 - self.turn[0]
                with self._if_fresh(number):
                    self._flush(totals, shares_grad + reading)

    def _stages(self, run: Value, control: Value) -> Value:
        return self.counts[run * self.controls + control] * len(self.scheme.nodes)

    def _if_fresh(self, number: Value) -> AbstractContextManager[None]:
        """Emit a branch for stage 0 of a run, or for every stage if the shares vary."""
        return self.program.when(number.choose(self.nodes > 1, 0) < 1)

    def _reading(self, run: Value, number: Value, control: Value) -> Value:
        """Return where in ``shares`` a stage reads."""
        node = self.stage_nodes[number % len(self.scheme.nodes)].at_most(self.nodes - 1)
        return ((run * self.nodes + node) * self.controls + control) * self.stage.size * self.faces

    def _read_shares(self, reading: Value) -> None:
        for index, place in self.stage.cells():
            for face, row in enumerate(self.stage.shares):
                share = self.shares[reading + self.stage.size * face + index]
                row[place] = self.scheme.rounded(share)

    def _flush(self, totals: Sequence[Memory], target: Memory) -> None:
        for index, place in self.stage.cells():
            for face, row in enumerate(totals):
                target[self.stage.size * face + index] += row[place]
                row[place] = 0.0

    def _blend(self, number: Value) -> Iterator[tuple[Memory, Memory, Value, Value]]:
        """If this stage ends a round, emit a sweep over both states, with that round's weights."""
        if rounds := len(self.scheme.blends):
            length = len(self.scheme.nodes) // rounds
            with self.program.when(number % length > length - 2):
                weights = self.blends + number // length % rounds * 2
                to_held, to_moving = weights[0], weights[1]
                for held, moving in self.stage.sweep(self.held, self.moving):
                    yield held, moving, to_held, to_moving

    def _copy(self, target: Memory, source: Memory) -> None:
        for written, read in self.stage.sweep(target, source):
            written[0] = read[0]

    def _table(self, like: Value, entries: Sequence[float]) -> Memory:
        table = self.program.local(like, len(entries))
        for index, entry in enumerate(entries):
            table[index] = entry
        return table


@cache
def forward_kernel(name: str, dim: int) -> Callable[..., None]:
    """Return the kernel that fills ``out`` ``(P, C, size)``. A task is one density."""

    def write(
        program: Program, first: Value, last: Value, scratch: Memory, out: Memory, *arguments: Any
    ) -> None:
        march = _March(program, name, dim, scratch, arguments)
        for density in program.loop(first, last):
            march.forward(density)
            result = march.moving
            for index, place in march.stage.cells():
                out[density * march.stage.size + index] = result[place]

    return simd_kernel(write, f"density forward {name} {dim}")


@cache
def reverse_kernel(name: str, dim: int) -> Callable[..., None]:
    """Return the kernel that pulls ``out_grad`` ``(P, C, size)`` back to ``state_grad``.

    A task is one of a control's ``groups`` of densities. It adds to that group's own copy of
    ``shares_grad`` ``(groups, *shares.shape)``, so no sum depends on the threads.
    """

    def write(
        program: Program,
        first: Value,
        last: Value,
        scratch: Memory,
        tape: Memory,
        state_grad: Memory,
        shares_grad: Memory,
        groups: Value,
        out_grad: Memory,
        *arguments: Any,
    ) -> None:
        march = _March(program, name, dim, scratch, arguments)
        stage, classes = march.stage, march.classes
        rows = stage.new_rows(1 + march.faces)
        group_size = march.runs * march.nodes * march.controls * stage.size * march.faces
        for task in program.loop(first, last):
            control, group = task // groups, task % groups
            for member in program.loop(classes * group // groups, classes * (group + 1) // groups):
                density = control * classes + member
                march.forward(density, tape)
                stage.clear_all()
                adjoint = march.moving
                for index, place in stage.cells():
                    adjoint[place] = out_grad[density * stage.size + index]
                march.reverse(control, tape, rows, shares_grad + group * group_size)
                adjoint = march.moving
                for index, place in stage.cells():
                    state_grad[density * stage.size + index] = adjoint[place] + march.held[place]

    return simd_kernel(write, f"density reverse {name} {dim}")
