"""Run stretches of steps, recomputing them in the backward pass so that memory stays small."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kernode.dynamics.adjoint import Move, outputs_by_adjoint
from kernode.meanfield.legs import Stretch
from kernode.meanfield.readers import Reader
from kernode.numerics import gradients_by_repeating, has_tangent

# Up to both of these a whole solve is recorded, which saves the second forward pass.
_PLAIN_BYTES = 2**26
_PLAIN_STEPS = 256
_BLOCK_BYTES = 2**23


def checkpoints_pay(recorded_bytes: int, recorded_steps: int) -> bool:
    """Return whether a backward pass is too large to record whole."""
    return recorded_bytes > _PLAIN_BYTES or recorded_steps > _PLAIN_STEPS


def block_length(steps: int, state_bytes: int, saved_fields: int, network: bool) -> int:
    """Return the number of steps between checkpoints."""
    step_bytes = state_bytes * saved_fields
    # The first needs the least memory; longer blocks have less overhead while they stay small.
    leanest, longest = math.sqrt(steps / saved_fields), math.sqrt(steps)
    # A network is dear, and the steps of one block share its values at their common times.
    small = _PLAIN_BYTES if network else _BLOCK_BYTES
    return math.ceil(min(max(leanest, small / step_bytes), longest))


def run_stretches(
    state: Tensor, stretches: Iterable[Stretch], block: int | None, reader: Reader
) -> Tensor:
    """Run ``stretches`` in order, keeping the state every ``block`` steps if that is given."""
    if block is None:
        for stretch in stretches:
            state = _run_stretch(stretch, state)
        return state
    blocks = _blocks(stretches, block)
    if reader.self_contained:
        for run, tensors, _ in blocks:
            plain = has_tangent(state, *tensors)
            state = run(state, *tensors) if plain else _Recomputed.apply(run, state, *tensors)
        return state
    # The user's code reads tensors of its own, which the adjoint finds and puts back. Readings
    # are taken first, since it takes its steps without a record.
    held = list(blocks)
    return outputs_by_adjoint(partial(_walk, held), state, reader.field)[0] if held else state


def _blocks(stretches: Iterable[Stretch], length: int) -> Iterator[Stretch]:
    """Join stretches into ones of up to ``length`` steps."""
    pending: list[Stretch] = []
    for stretch in stretches:
        if pending and sum(held.steps for held in pending) + stretch.steps > length:
            yield _joined(pending)
            pending = []
        pending.append(stretch)
    if pending:
        yield _joined(pending)


def _joined(parts: Sequence[Stretch]) -> Stretch:
    run = partial(_run_block, [(part.run, len(part.tensors)) for part in parts])
    tensors = tuple(tensor for part in parts for tensor in part.tensors)
    return Stretch(run, tensors, sum(part.steps for part in parts))


def _walk(blocks: Sequence[Stretch], state: Tensor) -> Iterator[Move]:
    for block in blocks:
        repeat = partial(_run_stretch, block)
        state = repeat(state)
        yield Move(repeat, state, block is blocks[-1])


def _run_stretch(stretch: Stretch, state: Tensor) -> Tensor:
    return stretch.run(state, *stretch.tensors)


def _run_block(
    runs: Sequence[tuple[Callable[..., Tensor], int]], state: Tensor, *tensors: Tensor
) -> Tensor:
    for run, count in runs:
        state, tensors = run(state, *tensors[:count]), tensors[count:]
    return state


class _Recomputed(torch.autograd.Function):
    """A checkpoint that is one node of the graph.

    torch's own keeps a node for every operation, which on a small grid outweighs the tensors that
    it frees; its reentrant form does not, but fails under ``torch.autograd.grad``.
    """

    @staticmethod
    def forward(ctx: Any, run: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.run = run
        ctx.save_for_backward(*tensors)
        return run(*tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, *gradients_by_repeating(
            ctx.run, ctx.saved_tensors, ctx.needs_input_grad[1:], gradient
        )
