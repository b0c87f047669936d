"""Hand a particle flow to the kernels, if they apply and pay."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.kernels.cost import FlowWork
from kernode.kernels.flow.schedule import Run, Schedule, schedules
from kernode.kernels.rule import decline, fuses, needs_gradients, tensor_obstacle

# A tile's rows live on the thread's stack.
_LARGEST_DIM = 256
# The state is kept for the reverse pass once in this many steps, which bounds a tile's tape.
_SEGMENT_STEPS = 128


class Layer(NamedTuple):
    """The field ``σ(w x + b)``, with ``w`` ``(..., K, d, d)`` and ``b`` ``(..., K, d)``.

    Attributes:
        activation: The name of ``σ``.
        definition: ``σ`` in torch, for a reverse pass that is itself differentiated.
        knots: The ends of the ``K`` pieces, none if there is one, or ``K`` times if ``linear``.
    """

    activation: str
    definition: Callable[[Tensor], Tensor]
    w: Tensor
    b: Tensor
    knots: tuple[float, ...]
    linear: bool


def flow_states(backend: str, field: Layer | str, x: Tensor, runs: Sequence[Run]) -> Tensor | None:
    """Return ``x`` ``(*batch, M, d)`` after Euler steps, or ``None`` to leave them to torch.

    In place of a field that has no kernel, pass the reason.
    """
    if isinstance(field, str):
        decline(backend, field)
        return None
    *batch, samples, dim = x.shape
    steps, gradients = sum(run[2] for run in runs), needs_gradients(x, field.w, field.b)
    work = FlowWork(field.activation, math.prod(batch), samples, dim, steps, x.element_size())
    variant = field.activation, dim, x.dtype, gradients
    if not x.numel() or not fuses(backend, _obstacle(field, x), work, _rehearse, *variant):
        return None
    from kernode.kernels.flow.autograd import euler_steps

    longest = _SEGMENT_STEPS if field.linear or gradients else None
    for schedule in schedules(tuple(runs), field.knots, longest):
        w, b = field.w, field.b
        if field.linear:
            schedule, earlier, shares = schedule.interpolated(field.knots)
            between = torch.from_numpy(earlier), torch.from_numpy(shares)
            w = _interpolate(w.flatten(-2), *between).unflatten(-1, w.shape[-2:])
            b = _interpolate(b, *between)
        elif longest and b.shape[-2] > longest:
            # Each segment would otherwise sum a gradient for all pieces.
            used = slice(schedule.pieces.min(), schedule.pieces.max() + 1)
            w, b = w[..., used, :, :], b[..., used, :]
            schedule = schedule._replace(pieces=schedule.pieces - used.start)
        x = euler_steps(x, w.to(x), b.to(x), field.activation, schedule, field.definition)
    return x


def _obstacle(field: Layer, x: Tensor) -> str | None:
    if reason := tensor_obstacle(x, field.w, field.b):
        return reason
    dim = x.shape[-1]
    if dim > _LARGEST_DIM:
        return f"d is {dim}, above the kernels' limit of {_LARGEST_DIM}"
    # Kernels check no bounds, and w, b or the knots may have been replaced since they were checked.
    values = max(1, len(field.knots) - (not field.linear))
    if not (_fits(field.w, (values, dim, dim), x) and _fits(field.b, (values, dim), x)):
        return "w or b has changed shape since the control was built"
    return None


def _fits(tensor: Tensor, ending: tuple[int, ...], x: Tensor) -> bool:
    """Return whether ``tensor`` is ``(..., *ending)`` and broadcasts to the batch of ``x``."""
    shape = tuple(tensor.shape)
    batch = shape[: -len(ending)]
    return (
        shape[len(batch) :] == ending
        and len(batch) <= x.ndim - 2
        and all(size in (1, x.shape[-3 - axis]) for axis, size in enumerate(reversed(batch)))
    )


def _rehearse(activation: str, dim: int, dtype: torch.dtype, gradients: bool) -> None:
    from kernode.kernels.flow.autograd import rehearse

    rehearse(activation, dim, dtype, gradients, Schedule.of([(0, 1, 1.0, 0.0)]))


def _interpolate(values: Tensor, earlier: Tensor, shares: Tensor) -> Tensor:
    before, after = values.index_select(-2, earlier), values.index_select(-2, earlier + 1)
    return (1 - shares[:, None]).to(values) * before + shares[:, None].to(values) * after
