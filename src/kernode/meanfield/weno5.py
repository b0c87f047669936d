"""Fifth-order WENO-Z reconstruction, with Ketcheson's ten-stage fourth-order SSP method."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kernode.meanfield.mesh import Mesh, total_rate
from kernode.meanfield.scheme import Coefficients, Scheme, exchange

# Roughness below this, for a density of mean 1, counts as smooth.
EPSILON = 1e-8
# Each of the ten stages lasts a sixth of the step.
STAGES_PER_STEP = 6
LARGEST_FACE_RATIO = 64


def _prepare(mesh: Mesh, shares: Tensor) -> Coefficients:
    """Return the largest face value for a unit average, then the stage's Courant numbers."""
    shares = shares * (1 / STAGES_PER_STEP)
    # With faces under this ceiling a stage cannot take more than a cell holds. It binds only in
    # steep tails, and costs none of the short steps that a scaling limiter needs.
    return total_rate(shares).clamp(min=1 / LARGEST_FACE_RATIO).reciprocal(), *shares.split(1, 1)


def _face_values(mesh: Mesh, state: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Return each cell's value at its upper and its lower face."""

    def shifts(values: Tensor) -> list[Tensor]:
        count = mesh.shape[axis]
        return [values.narrow(axis, k, count) for k in range(values.shape[axis] - count + 1)]

    jumps = mesh.with_ghosts(state, axis, 2).diff(dim=axis)
    bends = jumps.diff(dim=axis)
    far_below, below, above, far_above = shifts(jumps)
    slopes = far_below.sub(below, alpha=3), below + above, far_above.sub(above, alpha=3)
    curvatures = shifts(bends * bends * (13 / 3) + EPSILON)
    roughness = [c.addcmul(s, s) for c, s in zip(curvatures, slopes, strict=True)]
    contrast = (roughness[0] - roughness[2]).abs()
    low, middle, high = (contrast / value + 1 for value in roughness)

    # Each face is the central parabola's value, plus weighted third differences.
    third_below, third_above = shifts(bends.diff(dim=axis))
    from_low, from_high, central = low * third_below, high * third_above, middle * 6
    upper = state.add(below.add(above, alpha=2), alpha=1 / 6).addcdiv(
        from_low.add(from_high, alpha=1.5), (central + low).add(high, alpha=3), value=-1 / 3
    )
    lower = state.sub(above.add(below, alpha=2), alpha=1 / 6).addcdiv(
        from_high.add(from_low, alpha=1.5), (central + high).add(low, alpha=3), value=1 / 3
    )
    return upper, lower


def _euler(mesh: Mesh, state: Tensor, coefficients: Coefficients) -> Tensor:
    ratio, *shares = coefficients
    ceiling = ratio * state
    faces = (face for axis in mesh.axes for face in _face_values(mesh, state, axis))
    leaving = [
        share * torch.minimum(face, ceiling).clamp(min=0)
        for share, face in zip(shares, faces, strict=True)
    ]
    return exchange(mesh, state, leaving)


def _step(mesh: Mesh, state: Tensor, at_nodes: Sequence[Coefficients]) -> Tensor:
    stage = state
    for coefficients in at_nodes[:5]:
        stage = _euler(mesh, stage, coefficients)
    held, stage = state.lerp(stage, 0.9), state.lerp(stage, 0.4)
    for coefficients in at_nodes[2:]:
        stage = _euler(mesh, stage, coefficients)
    return held.lerp(stage, 0.6)


WENO5 = Scheme(
    "weno5",
    _prepare,
    _step,
    nodes=tuple(k / STAGES_PER_STEP for k in range(STAGES_PER_STEP + 1)),
    stages=10,
    cfl_limit=2.5,
    cfl=2.0,
    saved_fields=260,
    needs_unit_scale=True,
)
