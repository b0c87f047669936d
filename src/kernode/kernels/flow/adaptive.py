"""Adaptive steps for all samples alike, chosen by the same rule as in torch."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.kernels.arrays import aligned
from kernode.kernels.flow.call import Call
from kernode.kernels.flow.kernels import Arrays, Pass
from kernode.kernels.flow.layout import Variant
from kernode.kernels.flow.schedule import MOST_STAGES, Clock, Leg
from kernode.kernels.flow.terms import Aim, Controller, Progress
from kernode.kernels.simd import Memory, Program, Value, simd_kernel
from kernode.kernels.team import share
from kernode.kernels.threads import LARGEST_SHARE_SECONDS, Team, team_for

_MOST_ATTEMPTS = 1024


class _Buffers(NamedTuple):
    """What the kernel keeps from one attempt to the next.

    Attributes:
        controller: The ``Controller``.
        aim: The ``Aim`` up to its ``longest``. The kernel updates the time and the size.
        counts: Whole numbers, at the places named below.
        ends: The time after each accepted step.
        kept: For each tile, in its own layout, a state and its slope on each of two sides: the one
            at hand, and the one that is tried.
        worst: Each tile's largest error over its tolerance.
    """

    controller: Any
    aim: Any
    counts: Any
    ends: Any
    kept: Any
    worst: Any


# The places in ``counts``: the attempts that are left, the accepted ones, the side at hand, whether
# its slope is known, and whether its state is.
_LEFT, _ACCEPTED, _SIDE, _KNOWN, _STARTED = range(5)


class AdaptiveSteps:
    """Takes the steps of an embedded pair from the ``x`` of ``call``; it follows no gradient."""

    def __init__(self, call: Call, controller: Controller) -> None:
        work, sizes, dtype = call.flow.work, call.sizes, call.nothing.dtype
        tasks = call.layout.controls * sizes.tiles
        seconds = work.kernel_seconds(gradients=False) * sizes.stages / work.evaluations
        # Python handles Ctrl-C only between calls.
        self._most = max(1, min(_MOST_ATTEMPTS, int(LARGEST_SHARE_SECONDS / seconds)))
        self._buffers = _Buffers(
            np.array(controller, np.float64),
            np.zeros(4),
            np.zeros(5, np.int64),
            np.empty(self._most),
            aligned(4 * tasks * call.layout.state, dtype),
            np.empty(tasks, dtype),
        )
        self._leg, self._clock = np.zeros(len(Leg._fields), np.int64), np.zeros(len(Clock._fields))
        team = team_for(0, tasks, seconds, repeated=True)
        self._reached = np.empty(sizes.state, dtype)
        arrays = call.arrays._replace(
            out=self._reached,
            scratch=call.scratch(team.threads),
            sizes=np.array(sizes, np.int64),
            legs=self._leg,
            clocks=self._clock,
        )
        kernel = adaptive_kernel(call.flow.variant)
        self._run = partial(kernel, np.array(team, np.int64), *self._buffers, *arrays)
        self._timings = call.flow.timings
        self._span: tuple[float, float] | None = None

    def advance(self, aim: Aim, x: Tensor) -> Progress:
        """Go towards ``aim.stop``. ``x`` must be the first state, or where the last call led."""
        buffers, counts = self._buffers, self._buffers.counts
        if aim.span != self._span:
            self._enter(aim.span)
        allowed = min(aim.attempts, self._most)
        buffers.aim[:], counts[_LEFT], counts[_ACCEPTED] = aim[:4], allowed, 0
        self._run()
        left, accepted, *_ = counts.tolist()
        moved = torch.from_numpy(self._reached.reshape(x.shape)).clone()
        ends, size = buffers.ends[:accepted].tolist(), float(buffers.aim[1])
        return Progress(ends, moved, size, allowed - left)

    def _enter(self, span: tuple[float, float]) -> None:
        (piece, *piece_clock), (held, *input_clock) = (
            timing.around(sum(span) / 2) for timing in self._timings
        )
        self._leg[:] = Leg(1, 0, piece, held, -1)
        self._clock[:] = Clock(0.0, 0.0, *piece_clock, *input_clock)
        self._span, self._buffers.counts[_KNOWN] = span, 0


@cache
def adaptive_kernel(variant: Variant) -> Callable[..., None]:
    """Return the kernel that tries steps until it lands, is stuck, or has no attempt left."""

    def write(program: Program, team: Memory, *given: Memory) -> None:
        own, arrays = _split(given)
        rule, aim, counts = own.controller.record(Controller), own.aim, own.counts
        stop, longest, worst = aim[2], aim[3], program.local(own.worst)

        def reached() -> Value:
            t, size = aim[0], aim[1].at_most(longest)
            return stop.choose(size < abs(stop - t), t + size.call("copysign", stop - t))

        def goes_on() -> Value:
            return abs(reached() - aim[0]).choose(counts[_LEFT] <= 0, 0.0) > 0.0

        for _ in program.repeat(goes_on):
            end, size = reached(), aim[1].at_most(longest)
            arrays.clocks[0], arrays.clocks[1] = aim[0], end - aim[0]
            share(program, team, partial(_attempt, variant), given)
            worst[0] = 0.0
            for task in program.loop(0, team.record(Team).last, plain=True):
                worst[0] = worst[0].at_least(own.worst[task])
            length = abs(arrays.clocks[1])
            ratio = worst[0].converted(length) * length
            growth = rule.safety / ratio.call("pow", rule.exponent)
            aim[1] = length * growth.at_least(rule.most_shrinkage)
            counts[_LEFT], counts[_KNOWN], counts[_STARTED] = counts[_LEFT] - 1, 1, 1
            with program.when(ratio <= 1.0):
                aim[0], aim[1] = end, size.at_least(length * growth.at_most(rule.most_growth))
                own.ends[counts[_ACCEPTED]] = end
                counts[_ACCEPTED], counts[_SIDE] = counts[_ACCEPTED] + 1, 1 - counts[_SIDE]
                counts[_KNOWN] = counts[_KNOWN].choose(rule.ends_on_result < 1.0, 0)
        share(program, team, partial(_hand_over, variant), given)

    return simd_kernel(write, f"flow adaptive {variant}")


def _attempt(
    variant: Variant, program: Program, rank: Value, tasks: Iterator[Value], *given: Memory
) -> None:
    own, arrays = _split(given)
    run = Pass(program, variant, arrays, rank)
    tile, stepper, x, side = run.tile, run.stepper, run.state, own.counts[_SIDE]
    rule, errors = (
        own.controller.record(Controller),
        arrays.method + (stepper.stages + 1) * MOST_STAGES,
    )
    rtol, atol = (tolerance.converted(arrays.x[0]) for tolerance in (rule.rtol, rule.atol))
    for task in tasks:
        run.begin(task, task // run.sizes.tiles, task % run.sizes.tiles)
        stepper.follow(0)
        (here, first), (there, last) = (_kept(run, own, task, half) for half in (side, 1 - side))
        with program.when(own.counts[_STARTED] <= 0):
            tile.read(here, run.start)
        tile.copy(x, here)
        tile.copy(stepper.slope(0), first)
        stepper.take_stages(x, 0, known=own.counts[_KNOWN], repeats=rule.ends_on_result > 0.0)
        with program.when(own.counts[_KNOWN] <= 0):
            tile.copy(first, stepper.slope(0))
        tile.copy(last, stepper.slope(stepper.stages - 1))
        tile.copy(there, stepper.read)
        for row, error in stepper.combinations(errors, 1, 0, stepper.stages):
            allowed = abs(stepper.read[row]).at_least(abs(x[row])).fma(rtol, atol)
            # The product with zero turns a state that overflowed into NaN, and so rejects it.
            ratio = allowed.fma(0.0, abs(error) / allowed)
            run.aside[row] = ratio.like(math.inf).choose(ratio < math.inf, ratio)
        own.worst[task] = tile.largest(run.aside)


def _hand_over(
    variant: Variant, program: Program, rank: Value, tasks: Iterator[Value], *given: Memory
) -> None:
    own, arrays = _split(given)
    run = Pass(program, variant, arrays, rank)
    for task in tasks:
        run.begin(task, task // run.sizes.tiles, task % run.sizes.tiles)
        run.tile.write(arrays.out + run.offset, _kept(run, own, task, own.counts[_SIDE])[0])


def _kept(run: Pass, own: _Buffers, task: Value, side: Value) -> tuple[Memory, Memory]:
    """Return the place of a tile's state on one side, and that of its slope."""
    state = own.kept.vectors(run.tile.lanes) + (task * 4 + side * 2) * run.tile.size
    return state, state + run.tile.size


def _split(given: tuple[Memory, ...]) -> tuple[_Buffers, Arrays]:
    count = len(_Buffers._fields)
    return _Buffers(*given[:count]), Arrays(*given[count:])
