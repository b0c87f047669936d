"""What a finite-volume scheme provides, and the loop that every scheme shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kernode.meanfield.mesh import Mesh, Rates

Coefficients = tuple[Tensor, ...]
Counts = NDArray[np.int64]


@dataclass(frozen=True)
class Scheme:
    """A reconstruction with its strong-stability-preserving Runge–Kutta method.

    Attributes:
        prepare: Maps rates and step sizes ``(P, 1, ...)`` to coefficients, each ``(P, ...)``.
        step: Takes one step, given the coefficients at each of ``nodes``.
        nodes: The times, as shares of a step, at which it reads the field.
        cfl_limit: The largest Courant number that keeps it stable and non-negative.
        cfl: The Courant number of automatic steps.
        saved_fields: About how many copies of the state autograd keeps for each step and axis.
        needs_unit_scale: Whether it expects densities whose mean over the cells is about 1.
    """

    prepare: Callable[[Mesh, Rates, Tensor], Coefficients]
    step: Callable[[Mesh, Tensor, Sequence[Coefficients]], Tensor]
    nodes: tuple[float, ...]
    cfl_limit: float
    cfl: float
    saved_fields: int
    needs_unit_scale: bool = False


def advance(
    scheme: Scheme, mesh: Mesh, state: Tensor, rates: Rates, sizes: Tensor, counts: Counts
) -> Tensor:
    """Take ``counts[p]`` steps of length ``sizes[p]`` under the fixed ``rates`` of control ``p``.

    ``state`` is ``(P, C, *mesh.shape)``. Nothing here reads a tensor's values on the host.
    """
    if not counts.any():
        return state
    coefficients = scheme.prepare(mesh, rates, sizes.view(-1, *[1] * (state.ndim - 1)))
    if (counts == counts[0]).all():
        return _repeat(scheme, mesh, state, coefficients, counts[0])
    # With the longest first, the controls still running are a prefix, and the rest cost nothing.
    ranking = np.argsort(-counts, kind="stable")
    order, inverse = torch.as_tensor(np.stack([ranking, ranking.argsort()]), device=state.device)
    state, coefficients = state[order], tuple(part[order] for part in coefficients)
    finished, taken = [], 0
    for count in np.unique(counts):
        running = int((counts > count).sum())
        state = _repeat(scheme, mesh, state, coefficients, count - taken)
        # A view would keep the whole batch of this step alive.
        finished.append(state[running:].clone())
        state, taken = state[:running], count
        coefficients = tuple(part[:running] for part in coefficients)
    return torch.cat(finished[::-1])[inverse]


def exchange(mesh: Mesh, state: Tensor, leaving: Sequence[Tensor]) -> Tensor:
    """Move what leaves each cell, ordered as ``Rates`` are, into its neighbours."""
    # The schemes never take more than a cell holds, except by rounding.
    state = (state - sum(leaving[1:], leaving[0])).clamp(min=0)
    for axis, upward, downward in zip(mesh.axes, leaving[::2], leaving[1::2], strict=True):
        state = state + upward.roll(1, axis) + downward.roll(-1, axis)
    return state


def _repeat(
    scheme: Scheme, mesh: Mesh, state: Tensor, coefficients: Coefficients, count: int
) -> Tensor:
    at_nodes = [coefficients] * len(scheme.nodes)
    for _ in range(count):
        state = scheme.step(mesh, state, at_nodes)
    return state
