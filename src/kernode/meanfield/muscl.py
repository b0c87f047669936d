"""Linear reconstruction under the monotonised central limiter, with Heun's method."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kernode.meanfield.mesh import Mesh, Rates
from kernode.meanfield.scheme import Coefficients, Scheme, exchange


def _prepare(mesh: Mesh, rates: Rates, size: Tensor) -> Coefficients:
    return tuple(rate * size for rate in rates)


def _half_slopes(mesh: Mesh, state: Tensor, axis: int) -> Tensor:
    jumps, count = mesh.with_ghosts(state, axis, 1).diff(dim=axis), mesh.shape[axis]
    below, above = jumps.narrow(axis, 0, count), jumps.narrow(axis, 1, count)
    least = torch.maximum(below, above).clamp(max=0)
    most = torch.minimum(below, above).clamp(min=0)
    return ((below + above) * 0.25).clamp(least, most)


def _euler(mesh: Mesh, state: Tensor, shares: Coefficients) -> Tensor:
    leaving = []
    for axis, upward, downward in zip(mesh.axes, shares[::2], shares[1::2], strict=True):
        half_slope = _half_slopes(mesh, state, axis)
        leaving += [upward * (state + half_slope), downward * (state - half_slope)]
    return exchange(mesh, state, leaving)


def _step(mesh: Mesh, state: Tensor, at_nodes: Sequence[Coefficients]) -> Tensor:
    return state.lerp(_euler(mesh, _euler(mesh, state, at_nodes[0]), at_nodes[1]), 0.5)


# A face value is at most twice its cell's average, hence the limit of one half.
MUSCL = Scheme(_prepare, _step, nodes=(0.0, 1.0), cfl_limit=0.5, cfl=0.45, saved_fields=18)
