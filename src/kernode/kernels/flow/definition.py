"""A call of the kernels in torch, for a reverse pass that is itself differentiated or batched."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kernode.kernels.flow.call import Flow
from kernode.kernels.flow.schedule import Clock, Leg, Schedule


def states_in_torch(flow: Flow, steps: Schedule, x: Tensor, *tensors: Tensor) -> Tensor:
    """Return the outputs of the legs from ``x``, with ``tensors`` in place of ``flow``'s."""
    outputs = []
    for numbers, times in zip(steps.legs.tolist(), steps.clocks.tolist(), strict=True):
        leg, clock, state = Leg(*numbers), Clock(*times), x
        for step in range(leg.taken, leg.taken + leg.count):
            read, slopes = state, []
            for node, row in zip(flow.method.nodes, flow.method.rows, strict=True):
                time = clock.start + step * clock.size + node * clock.size
                slopes.append(_velocity(flow, tensors, leg, clock, time, read))
                terms = [weight * k for weight, k in zip(row, slopes, strict=False) if weight]
                read = torch.add(state, sum(terms[1:], terms[0]), alpha=clock.size)
            state = read
        if leg.slot < 0:
            x = state
        else:
            outputs.append(state)
    return torch.stack(outputs)


def _velocity(
    flow: Flow, tensors: Sequence[Tensor], leg: Leg, clock: Clock, time: float, x: Tensor
) -> Tensor:
    network, parts = flow.network, [x]
    held = list(tensors[: len(network.tensors)])
    if network.knots:
        share = (time - clock.piece_start) * clock.piece_rate if network.linear else None
        held = [_at(t, -2 if n % 2 else -3, leg.piece, share) for n, t in enumerate(held)]
    if flow.inputs is not None:
        share = (time - clock.input_start) * clock.input_rate if flow.inputs.linear else None
        given = _at(tensors[-1], 0, leg.input, share)
        parts.append(given[..., : flow.inputs.size])
    if network.reads_time:
        parts.append(x.new_full((1,), time))
    units = read = torch.cat([part.expand(*x.shape[:-1], -1) for part in parts], -1)
    layers = list(zip(held[::2], held[1::2], strict=False))
    for number, (w, b) in enumerate(layers, 1):
        units = units @ w.mT + b.unsqueeze(-2)
        if number < len(layers) or network.squashed:
            units = network.definition(units)
    if network.has_skip:
        units = units + read @ held[-1].mT
    return units * given[..., -1:].detach() if flow.inputs and flow.inputs.paced else units


def _at(values: Tensor, axis: int, index: int, share: float | None) -> Tensor:
    before = values.select(axis, index)
    return before if share is None else before.lerp(values.select(axis, index + 1), share)
