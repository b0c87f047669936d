"""First-order upwind fluxes with forward Euler steps: the paper's scheme."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kernode.meanfield.mesh import Mesh, total_rate, without_rounding_below_zero
from kernode.meanfield.scheme import Coefficients, Scheme


def _prepare(mesh: Mesh, shares: Tensor) -> Coefficients:
    """Return the share that a cell keeps, then the shares that it takes from each neighbour."""
    # Rounded to the spacing of floats at 1, the shares sum to exactly 1, so mass cannot drift.
    shares = (shares + 1) - 1
    coefficients = [without_rounding_below_zero(1 - total_rate(shares))]
    faces = shares.split(1, 1)
    for axis, upward, downward in zip(mesh.axes, faces[::2], faces[1::2], strict=True):
        coefficients += [upward.roll(1, axis), downward.roll(-1, axis)]
    return tuple(coefficients)


def _step(mesh: Mesh, state: Tensor, at_nodes: Sequence[Coefficients]) -> Tensor:
    kept, *taken = at_nodes[0]
    result = kept * state
    for axis, from_below, from_above in zip(mesh.axes, taken[::2], taken[1::2], strict=True):
        result = torch.addcmul(result, from_below, state.roll(1, axis))
        result = torch.addcmul(result, from_above, state.roll(-1, axis))
    return result


UPWIND = Scheme(
    "upwind", _prepare, _step, nodes=(0.0,), stages=1, cfl_limit=1.0, cfl=0.9, saved_fields=3
)
