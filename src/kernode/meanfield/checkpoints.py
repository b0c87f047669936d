"""Run stretches of steps, recomputing them in the backward pass so that memory stays small."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from kernode.meanfield.legs import Stretch
from kernode.numerics import gradients_by_repeating

# Up to both of these a whole solve is recorded, which saves the second forward pass.
_PLAIN_BYTES = 2**26
_PLAIN_STEPS = 256
_BLOCK_BYTES = 2**23


def checkpoints_pay(recorded_bytes: int, recorded_steps: int) -> bool:
    """Return whether a backward pass is too large to record whole."""
    return recorded_bytes > _PLAIN_BYTES or recorded_steps > _PLAIN_STEPS


def block_length(steps: int, state_bytes: int, saved_fields: int) -> int:
    """Return the number of steps between checkpoints."""
    step_bytes = state_bytes * saved_fields
    # The first needs the least memory; longer blocks have less overhead while they stay small.
    leanest, longest = math.sqrt(steps / saved_fields), math.sqrt(steps)
    return math.ceil(min(max(leanest, _BLOCK_BYTES / step_bytes), longest))


def run_stretches(
    state: Tensor, stretches: Iterable[Stretch], block: int | None, self_contained: bool
) -> Tensor:
    """Run ``stretches`` in order, keeping the state every ``block`` steps if that is given.

    ``self_contained`` promises that they need gradients for no tensors but those they list.
    """
    pending: list[Stretch] = []
    for stretch in stretches:
        if block is None:
            state = stretch.run(state, *stretch.tensors)
            continue
        if sum(held.steps for held in pending) + stretch.steps > block:
            state, pending = _checkpointed(state, pending, self_contained), []
        pending.append(stretch)
    return _checkpointed(state, pending, self_contained) if pending else state


def _checkpointed(state: Tensor, block: Sequence[Stretch], self_contained: bool) -> Tensor:
    tensors = [tensor for stretch in block for tensor in stretch.tensors]
    run = partial(_run_block, [(stretch.run, len(stretch.tensors)) for stretch in block])
    if self_contained:
        return _Recomputed.apply(run, state, *tensors)
    return checkpoint(run, state, *tensors, use_reentrant=False)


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
