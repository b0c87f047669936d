"""Optimal transport between unpaired samples, and the control that carries it out."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.controllability.hum import least_energy, whiten
from kernode.controllability.modes import common_device, eagerly
from kernode.controllability.pairs import check_samples
from kernode.controllability.plan import Plan
from kernode.controllability.propagator import Propagator
from kernode.controllability.simplex import optimal_masses
from kernode.controllability.weights import Matrix, as_array


class Coupling(NamedTuple):
    """Pair ``k`` moves mass ``weights[k]`` from row ``source[k]`` to row ``target[k]``.

    Each field is ``(K,)``, in order of ``source``, and the weights sum to 1. For ``M`` and ``N``
    samples, ``K`` is at most ``M + N − 1``; for equal sizes, ``source`` is ``0, 1, …, M − 1``.
    """

    source: Tensor
    target: Tensor
    weights: Tensor


@eagerly
def couple(x0: Tensor, y: Tensor) -> Coupling:
    """Pair samples ``(M, d)`` with samples ``(N, d)`` at the least mean squared distance.

    The coupling is proved optimal, or refused. For ``d > 1``, ``M N`` is at most 25 million.

    Example:
        >>> couple(torch.tensor([[0.0], [1.0]]), torch.tensor([[9.0], [5.0]])).target
        tensor([1, 0])
    """
    x0 = check_samples("x0", x0)
    y = check_samples("y", y, x0.shape[1])
    device, dtype = common_device(x0, y), torch.promote_types(x0.dtype, y.dtype)
    x0, y = (z.detach().to("cpu", torch.float64) for z in (x0, y))
    if x0.shape[1] == 1:
        # Whole-number masses are exact, so rounding splits no sample.
        supply, demand = x0.new_full((len(x0),), len(y)), y.new_full((len(y),), len(x0))
        source, target, masses = monotone_coupling(supply, demand)
        source, target = x0[:, 0].argsort()[source], y[:, 0].argsort()[target]
    else:
        plan = torch.from_numpy(optimal_masses(as_array(x0), as_array(y)))
        source, target = plan.nonzero(as_tuple=True)
        masses = plan[source, target]
    order = source.argsort(stable=True)
    weights = (masses / masses.sum()).to(dtype)
    return Coupling(*(part[order].to(device) for part in (source, target, weights)))


@eagerly
def steer_samples(
    w: Matrix,
    x0: Tensor,
    y: Tensor,
    t_final: float = 1.0,
    *,
    t_start: float = 0.0,
    knots: Tensor | Sequence[float] = (),
    rtol: float | None = None,
) -> tuple[Plan, Coupling]:
    """Steer samples ``(M, d)`` onto unpaired samples ``(N, d)`` with the least mean energy.

    The transport cost of a pair is the energy that ``steer`` needs for it. The plan moves
    ``x0[coupling.source]`` to ``y[coupling.target]``; the other arguments are those of ``steer``.

    Example:
        >>> plan, coupling = steer_samples([[0.0]], [[0.0]], [[-1.0], [3.0]])
        >>> round(float(plan.energy @ coupling.weights), 9)
        5.0
    """
    flow = Propagator(w, None, t_start, t_final, knots)
    x0, y = check_samples("x0", x0, flow.dim), check_samples("y", y, flow.dim)
    with torch.no_grad():
        ends = [x0.to(flow.identity), y.to(flow.identity)]
        # On the line the flow keeps the order, which is all that matters.
        if flow.dim > 1:
            triangle = torch.linalg.qr(flow.factor.detach(), mode="r").R
            free = ends[0] @ flow.backward.values[-1, -1]
            ends = [whiten(free, triangle), whiten(ends[1], triangle)]
        source, target, weights = (part.to(x0.device) for part in couple(*ends))
    pairs = flow.pairs(x0[source], y[target.to(y.device)], rtol)
    plan = least_energy(flow, pairs, flow.gap(pairs), pairs.y, pairs.y.new_zeros(()))
    return plan, Coupling(source, target, weights.to(pairs.dtype))


def monotone_coupling(supply: Tensor, demand: Tensor) -> Coupling:
    """Match two rows of masses with equal sums from left to right, leaving out empty pairs."""
    own, other = supply.cumsum(0), demand.cumsum(0)
    levels = torch.cat([own, other]).sort().values.clamp(max=torch.minimum(own[-1], other[-1]))
    masses = levels.diff(prepend=levels.new_zeros(1))
    levels, masses = levels[masses > 0].detach(), masses[masses > 0]
    return Coupling(torch.searchsorted(own, levels), torch.searchsorted(other, levels), masses)
