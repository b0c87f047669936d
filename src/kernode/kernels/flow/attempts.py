"""One attempt at an adaptive step, for all samples. The caller judges it and picks the next."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from kernode.kernels.arrays import aligned, flat
from kernode.kernels.flow.call import Call
from kernode.kernels.flow.kernels import Arrays, Pass
from kernode.kernels.flow.layout import Variant
from kernode.kernels.flow.schedule import MOST_STAGES, Clock, Leg
from kernode.kernels.simd import Memory, Program, Value, simd_kernel
from kernode.kernels.threads import run_tasks


class Attempts:
    """Tries steps of an embedded pair; it follows no gradient."""

    def __init__(self, call: Call, rtol: float, atol: float) -> None:
        flow, dtype = call.flow, call.nothing.dtype
        self._call, self._kernel = call, attempt_kernel(flow.variant)
        self._tasks = call.layout.controls * call.sizes.tiles
        share = call.sizes.stages / flow.work.evaluations
        self._seconds = share * flow.work.kernel_seconds(gradients=False)
        # The first slope of the step at hand and its last, in the tiles' own layout.
        self._slopes = [aligned(self._tasks * call.layout.state, dtype) for _ in range(2)]
        self._worst, self._tolerances = np.empty(self._tasks, dtype), np.array([rtol, atol], dtype)
        self._leg, self._clock = np.zeros(len(Leg._fields), np.int64), np.zeros(len(Clock._fields))
        sizes = call.sizes._replace(x_stride=call.sizes.samples * call.sizes.dim)
        tables = {"sizes": np.array(sizes, np.int64), "legs": self._leg, "clocks": self._clock}
        self._arrays = call.arrays._replace(firsts=self._leg, **tables)
        self._scratches: list[np.ndarray] = []
        self._span: tuple[float, float] | None = None
        self._knows_slope = False

    def attempt(
        self, start: float, size: float, span: tuple[float, float], x: Tensor
    ) -> tuple[Tensor, float]:
        """Return the state after a step within a smooth ``span``, and its error over tolerance.

        ``x`` must be that of the last attempt, or its result if that was accepted.
        """
        if span != self._span:
            self._enter(span)
        self._clock[:2] = start, size
        moved = torch.empty_like(x, memory_format=torch.contiguous_format)
        arrays = self._arrays._replace(x=flat(x), out=flat(moved))[1:]
        own = int(self._knows_slope), *self._slopes, self._worst, self._tolerances

        def work(first: int, last: int) -> None:
            try:
                scratch = self._scratches.pop()
            except IndexError:
                scratch = self._call.scratch()
            self._kernel(first, last, *own, scratch, *arrays)
            self._scratches.append(scratch)

        run_tasks(work, self._tasks, self._seconds)
        self._knows_slope = True
        return moved, float(self._worst.max()) * abs(size)

    def accept(self, ends_on_result: bool) -> None:
        """Go on from the last attempt, whose last slope may be the next one's first."""
        self._slopes.reverse()
        self._knows_slope = ends_on_result

    def _enter(self, span: tuple[float, float]) -> None:
        middle = np.array([sum(span) / 2])
        (piece, *piece_clock), (held, *input_clock) = (
            [column[0] for column in timing.place(middle)] for timing in self._call.flow.timings
        )
        self._leg[:] = Leg(1, 0, piece, held, -1)
        self._clock[:] = Clock(0.0, 0.0, *piece_clock, *input_clock)
        self._span, self._knows_slope = span, False


@cache
def attempt_kernel(variant: Variant) -> Callable[..., None]:
    """Return the kernel that takes one step into ``out``, and each tile's error into ``worst``."""

    def write(
        program: Program,
        first: Value,
        last: Value,
        known: Value,
        first_slopes: Memory,
        last_slopes: Memory,
        worst: Memory,
        tolerances: Memory,
        *arrays: Memory,
    ) -> None:
        run = Pass(program, variant, Arrays(*arrays))
        tile, stepper, x = run.tile, run.stepper, run.state
        errors = run.arrays.method + (stepper.stages + 1) * MOST_STAGES
        for task in program.loop(first, last, plain=True):
            run.begin(task, task // run.sizes.tiles, task % run.sizes.tiles)
            stepper.follow(0)
            before, after = (
                slopes.vectors(tile.lanes) + task * tile.size
                for slopes in (first_slopes, last_slopes)
            )
            tile.read(x, run.start)
            tile.copy(stepper.slope(0), before)
            stepper.take_stages(x, 0, known=known)
            tile.copy(before, stepper.slope(0))
            tile.copy(after, stepper.slope(stepper.stages - 1))
            tile.write(run.output(first.like(0)), stepper.read)
            for row, error in stepper.combinations(errors, 1, 0, stepper.stages):
                extent = abs(stepper.read[row]).at_least(abs(x[row]))
                allowed = extent.fma(tolerances[0], tolerances[1])
                # The product with zero turns a state that overflowed into NaN, and so rejects it.
                ratio = allowed.fma(0.0, abs(error) / allowed)
                run.aside[row] = ratio.like(math.inf).choose(ratio < math.inf, ratio)
            worst[task] = tile.largest(run.aside)

    return simd_kernel(write, f"flow attempt {variant}")
