"""What a finite-volume scheme provides, and the loop that every scheme shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kernode.meanfield.mesh import Mesh

Coefficients = tuple[Tensor, ...]
Counts = NDArray[np.int64]


@dataclass(frozen=True)
class Scheme:
    """A reconstruction with its strong-stability-preserving Runge–Kutta method.

    Attributes:
        name: Its name for users.
        prepare: Maps shares ``(P, 2 d, ...)`` to coefficients, each ``(P, 1, ...)``.
        step: Takes one step, given the coefficients at each of ``nodes``.
        nodes: The times, as shares of a step, at which it reads the field.
        stages: The Euler stages in one step.
        cfl_limit: The largest Courant number that keeps it stable and non-negative.
        cfl: The Courant number of automatic steps.
        saved_fields: About how many copies of the state autograd keeps for each step and axis.
        needs_unit_scale: Whether it expects densities whose mean over the cells is about 1.
    """

    name: str
    prepare: Callable[[Mesh, Tensor], Coefficients]
    step: Callable[[Mesh, Tensor, Sequence[Coefficients]], Tensor]
    nodes: tuple[float, ...]
    stages: int
    cfl_limit: float
    cfl: float
    saved_fields: int
    needs_unit_scale: bool = False


Stepper = Callable[[Scheme, Mesh, Tensor, Tensor, Counts], Tensor]


def take_steps(scheme: Scheme, mesh: Mesh, state: Tensor, shares: Tensor, counts: Counts) -> Tensor:
    """Move ``state`` ``(P, C, *mesh.shape)`` through ``R`` runs of steps.

    In run ``r``, control ``p`` takes ``counts[r, p]`` steps with ``shares[r, :, p]``. These are
    ``(R, nodes, P, 2 d, *mesh.shape)``, with a single node if they do not change within a step.
    Nothing here reads a tensor's values on the host.
    """
    nodes, controls = shares.shape[1:3]
    parts = (part.split(controls) for part in scheme.prepare(mesh, shares.flatten(0, 2)))
    coefficients = list(zip(*parts, strict=True))
    for run, row in enumerate(counts):
        state = _advance(scheme, mesh, state, coefficients[run * nodes : (run + 1) * nodes], row)
    return state


def exchange(mesh: Mesh, state: Tensor, leaving: Sequence[Tensor]) -> Tensor:
    """Move what leaves each cell, ordered as ``Rates`` are, into its neighbours."""
    # The schemes never take more than a cell holds, except by rounding.
    state = (state - sum(leaving[1:], leaving[0])).clamp(min=0)
    for axis, upward, downward in zip(mesh.axes, leaving[::2], leaving[1::2], strict=True):
        state = state + upward.roll(1, axis) + downward.roll(-1, axis)
    return state


def _advance(
    scheme: Scheme, mesh: Mesh, state: Tensor, at_nodes: list[Coefficients], counts: Counts
) -> Tensor:
    if (counts == counts[0]).all():
        return _repeat(scheme, mesh, state, at_nodes, counts[0])
    # With the longest first, the controls still running are a prefix, and the rest cost nothing.
    ranking = np.argsort(-counts, kind="stable")
    order, inverse = torch.as_tensor(np.stack([ranking, ranking.argsort()]), device=state.device)
    state, at_nodes = state[order], _select(at_nodes, order)
    finished, taken = [], 0
    for count in np.unique(counts):
        running = int((counts > count).sum())
        state = _repeat(scheme, mesh, state, at_nodes, count - taken)
        # A view would keep the whole batch of this step alive.
        finished.append(state[running:].clone())
        state, at_nodes, taken = state[:running], _select(at_nodes, slice(running)), count
    return torch.cat(finished[::-1])[inverse]


def _select(at_nodes: list[Coefficients], rows: Tensor | slice) -> list[Coefficients]:
    return [tuple(part[rows] for part in coefficients) for coefficients in at_nodes]


def _repeat(
    scheme: Scheme, mesh: Mesh, state: Tensor, at_nodes: list[Coefficients], count: int
) -> Tensor:
    at_nodes = at_nodes * (len(scheme.nodes) // len(at_nodes))
    for _ in range(count):
        state = scheme.step(mesh, state, at_nodes)
    return state
