"""First-order upwind fluxes with forward Euler steps: the paper's scheme."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kernode.meanfield.mesh import Mesh, Rates, total_rate, without_rounding_below_zero
from kernode.meanfield.scheme import Coefficients, Scheme


def _prepare(mesh: Mesh, rates: Rates, size: Tensor) -> Coefficients:
    """Return the share that a cell keeps, then the shares that it takes from each neighbour."""
    # Rounded to the spacing of floats at 1, the shares sum to exactly 1, so mass cannot drift.
    shares = tuple((rate * size + 1) - 1 for rate in rates)
    coefficients = [without_rounding_below_zero(1 - total_rate(shares))]
    for axis, upward, downward in zip(mesh.axes, shares[::2], shares[1::2], strict=True):
        coefficients += [upward.roll(1, axis), downward.roll(-1, axis)]
    return tuple(coefficients)


def _step(mesh: Mesh, state: Tensor, at_nodes: Sequence[Coefficients]) -> Tensor:
    kept, *taken = at_nodes[0]
    result = kept * state
    for axis, from_below, from_above in zip(mesh.axes, taken[::2], taken[1::2], strict=True):
        result = torch.addcmul(result, from_below, state.roll(1, axis))
        result = torch.addcmul(result, from_above, state.roll(-1, axis))
    return result


UPWIND = Scheme(_prepare, _step, nodes=(0.0,), cfl_limit=1.0, cfl=0.9, saved_fields=3)
