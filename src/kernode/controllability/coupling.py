"""Optimal transport between unpaired samples, and the control that carries it out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.controllability.hum import least_energy, whiten
from kernode.controllability.pairs import check_samples
from kernode.controllability.plan import Plan
from kernode.controllability.propagator import Propagator
from kernode.controllability.weights import Matrix
from kernode.errors import LimitError

# POT's exact solver holds about 40 bytes for each pair.
MAX_PAIRS = 25_000_000


class Coupling(NamedTuple):
    """Pair ``k`` moves mass ``weights[k]`` from row ``source[k]`` to row ``target[k]``.

    Each field is ``(K,)``, in order of ``source``, and the weights sum to 1. For ``M`` and ``N``
    samples, ``K`` is at most ``M + N − 1``; for equal sizes, ``source`` is ``0, 1, …, M − 1``.
    """

    source: Tensor
    target: Tensor
    weights: Tensor


def couple(x0: Tensor, y: Tensor) -> Coupling:
    """Pair samples ``(M, d)`` with samples ``(N, d)`` at the least mean squared distance.

    Example:
        >>> couple(torch.tensor([[0.0], [1.0]]), torch.tensor([[9.0], [5.0]])).target
        tensor([1, 0])
    """
    x0 = check_samples("x0", x0)
    y = check_samples("y", y, x0.shape[1]).to(x0.device)
    # Whole-number masses are exact, so rounding splits no sample.
    supply = torch.full((len(x0),), len(y), dtype=torch.float64, device=x0.device)
    demand = torch.full((len(y),), len(x0), dtype=torch.float64, device=x0.device)
    if x0.shape[1] == 1:
        source, target, masses = monotone_coupling(supply, demand)
        source, target = x0[:, 0].argsort()[source], y[:, 0].argsort()[target]
    else:
        source, target, masses = _network_simplex(x0, y, supply, demand)
    order = source.argsort(stable=True)
    weights = (masses / masses.sum()).to(torch.promote_types(x0.dtype, y.dtype))
    return Coupling(source[order], target[order], weights[order])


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
            triangle = torch.linalg.qr(flow.factor, mode="r").R
            free = ends[0] @ flow.backward.values[-1, -1]
            ends = [whiten(free, triangle), whiten(ends[1], triangle)]
        source, target, weights = (part.to(x0.device) for part in couple(*ends))
    pairs = flow.pairs(x0[source], y[target], rtol)
    plan = least_energy(flow, pairs, flow.gap(pairs), pairs.y, pairs.y.new_zeros(()))
    return plan, Coupling(source, target, weights.to(pairs.dtype))


def monotone_coupling(supply: Tensor, demand: Tensor) -> Coupling:
    """Match two rows of masses with equal sums from left to right, leaving out empty pairs."""
    own, other = supply.cumsum(0), demand.cumsum(0)
    levels = torch.cat([own, other]).sort().values.clamp(max=torch.minimum(own[-1], other[-1]))
    masses = levels.diff(prepend=levels.new_zeros(1))
    levels, masses = levels[masses > 0].detach(), masses[masses > 0]
    return Coupling(torch.searchsorted(own, levels), torch.searchsorted(other, levels), masses)


def _network_simplex(x0: Tensor, y: Tensor, supply: Tensor, demand: Tensor) -> Coupling:
    if len(x0) * len(y) > MAX_PAIRS:
        raise LimitError(
            f"Exact transport between {len(x0):,} and {len(y):,} samples compares over "
            f"{MAX_PAIRS:,} pairs. Use a subsample, or gaussian_control on their moments."
        )
    import ot

    # Shifting or scaling either set keeps the optimal pairs, and POT's tolerances are absolute.
    centred = [z.detach().double() - z.detach().double().mean(0) for z in (x0, y)]
    first, second = ((z / (z.abs().max() or 1.0)).cpu().numpy() for z in centred)
    masses, log = ot.emd(
        supply.cpu().numpy(), demand.cpu().numpy(), ot.dist(first, second), 10**9, log=True
    )
    if log["warning"] is not None:
        raise LimitError(f"POT found no optimal coupling ({log['warning']}). Use a subsample.")
    rows, columns = np.nonzero(masses > 0.5)
    return Coupling(
        *(torch.tensor(a, device=x0.device) for a in (rows, columns, masses[rows, columns]))
    )
