"""MUSCL reconstruction (κ = 1/3) under Koren's limiter, with Heun's method."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kernode.meanfield.mesh import Mesh
from kernode.meanfield.scheme import Coefficients, Scheme, exchange


def _prepare(mesh: Mesh, shares: Tensor) -> Coefficients:
    return shares.split(1, 1)


def _face_values(mesh: Mesh, state: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Return each cell's value at its upper and its lower face."""
    jumps, count = mesh.with_ghosts(state, axis, 1).diff(dim=axis), mesh.shape[axis]
    below, above = jumps.narrow(axis, 0, count), jumps.narrow(axis, 1, count)
    # A face may differ from the average by no more than the smaller jump, and not at an extremum.
    least = torch.maximum(below, above).clamp(max=0)
    most = torch.minimum(below, above).clamp(min=0)
    rise = (below.add(above, alpha=2) * (1 / 6)).clamp(least, most)
    fall = (above.add(below, alpha=2) * (1 / 6)).clamp(least, most)
    return state + rise, state - fall


def _euler(mesh: Mesh, state: Tensor, shares: Coefficients) -> Tensor:
    faces = (face for axis in mesh.axes for face in _face_values(mesh, state, axis))
    return exchange(mesh, state, [share * face for share, face in zip(shares, faces, strict=True)])


def _step(mesh: Mesh, state: Tensor, at_nodes: Sequence[Coefficients]) -> Tensor:
    return state.lerp(_euler(mesh, _euler(mesh, state, at_nodes[0]), at_nodes[1]), 0.5)


# A face value is at most twice its cell's average, hence the limit of one half.
MUSCL = Scheme(
    "muscl", _prepare, _step, nodes=(0.0, 1.0), stages=2, cfl_limit=0.5, cfl=0.45, saved_fields=18
)
