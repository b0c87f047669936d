"""The Hilbert Uniqueness Method: the bias of least energy that joins given points."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kernode.controllability.modes import eagerly
from kernode.controllability.pairs import Pairs, lengths, verify
from kernode.controllability.plan import Plan
from kernode.controllability.propagator import Propagator
from kernode.controllability.weights import Matrix
from kernode.errors import Remedy, UnreachableError
from kernode.losses.scaling import norm


@eagerly
def steer(
    w: Matrix,
    x0: Tensor,
    y: Tensor,
    t_final: float = 1.0,
    *,
    t_start: float = 0.0,
    shared: bool = False,
    closest: bool = False,
    knots: Tensor | Sequence[float] = (),
    rtol: float | None = None,
) -> Plan:
    """Return the bias of least ``∫|b|² dt`` under which ``x' = w(t) x + b(t)`` takes x0 to y.

    The plan is differentiable in ``w``, ``x0`` and ``y``, and its cost is linear in ``M``.

    Args:
        w: A matrix ``(d, d)``, or a function from a 0-d float64 time to one.
        x0: Starting points ``(M, d)``.
        y: Their targets ``(M, d)``, or one for all ``(1, d)``.
        t_final: The time of arrival.
        t_start: The time of departure.
        shared: Use one bias for all samples. It can move their mean but not their differences.
        closest: With ``shared``, go to the nearest reachable state if ``y`` is out of reach.
        knots: Times at which ``w`` jumps or bends.
        rtol: The miss that is accepted, relative to the larger of ``|x0|`` and ``|y|``. The
            default is 1e-6 in float64 and 1e-3 in float32.

    Raises:
        UnreachableError: ``y`` is out of reach, or rounding could make the control miss.

    Example:
        >>> plan = steer(torch.zeros(1, 1), torch.tensor([[0.0], [1.0]]), torch.tensor([[3.0]]))
        >>> plan.reached.flatten(), plan.energy
        (tensor([3., 3.]), tensor([9., 4.]))
    """
    flow = Propagator(w, None, t_start, t_final, knots)
    pairs = flow.pairs(x0, y, rtol)
    gap = flow.gap(pairs)
    if not shared:
        return least_energy(flow, pairs, gap, pairs.y, gap.new_zeros(()))
    mean_gap = gap.mean(0, keepdim=True)
    outside = gap - mean_gap
    distance = norm(outside.flatten())
    if not closest and distance > _shared_tolerance(flow, pairs):
        raise UnreachableError(
            f"One bias for all {len(gap)} samples moves only their mean, because their differences "
            f"follow z' = w z whatever the bias. The targets lie {float(distance.detach()):.6g} "
            "from the reachable set.",
            float(distance.detach()),
            remedies=[
                Remedy("drop {} for one bias for each pair", "shared", True),
                Remedy("pass {} for the nearest reachable state", "closest", True),
            ],
        )
    goal = pairs.y - outside
    pairs = pairs._replace(size=pairs.size.maximum(lengths(goal)).max())
    return least_energy(flow, pairs, mean_gap, goal, distance, shared=True)


def least_energy(
    flow: Propagator,
    pairs: Pairs,
    gap: Tensor,
    goal: Tensor,
    distance: Tensor,
    basis: Tensor | None = None,
    shared: bool = False,
) -> Plan:
    """Return the plan whose input adds ``gap``, within the span of ``basis``, to the free flow."""
    factor = flow.factor
    if basis is not None:
        factor, gap = factor @ basis, gap @ basis
    rank = factor.shape[1]
    if len(factor) < rank:
        raise UnreachableError(
            f"The Gramian of this system of order {flow.dim} is singular to rounding, so no "
            "control can be computed. Add inputs to B."
        )
    # The columns of Q are orthonormal inputs, and the triangle says where each one leads.
    unit_inputs, triangle = torch.linalg.qr(factor)
    shape = (*flow.root_weights.shape[:2], flow.backward.inputs.shape[-1], rank)
    response = flow.respond(unit_inputs.reshape(shape) / flow.root_weights)
    amplitudes = whiten(gap, triangle)
    return flow.plan(
        pairs,
        response,
        shared,
        amplitudes=amplitudes,
        reached=verify(pairs, response, amplitudes, goal),
        energy=amplitudes.square().sum(-1).expand(len(goal)).contiguous(),
        distance=distance,
        gramian=flow.gramian,
    )


def whiten(rows: Tensor, triangle: Tensor) -> Tensor:
    """Map displacements to coordinates in which their energy is the squared length."""
    return torch.linalg.solve_triangular(triangle, rows, upper=True, left=False)


def _shared_tolerance(flow: Propagator, pairs: Pairs) -> float:
    """Judge by the targets' spread, so that data far from the origin hides no miss."""
    spread = norm(lengths(pairs.y - pairs.y.mean(0)))
    free = pairs.x0.detach().abs() @ flow.backward.values[-1, -1].detach().abs()
    rounding = 8 * pairs.rounding * norm(lengths(free) + pairs.size)
    return float(pairs.rtol * spread + rounding)
