"""The cost of transport on the line for points of equal weight, at little more than their sort.

Their levels need no merge: the point of rank ``i`` among ``N`` holds ``[i, i + 1] / N``.
"""

import torch
from torch import Tensor

from kernode.losses import arrays
from kernode.losses.quantiles import Quantiles, mass_between, pieces
from kernode.losses.scaling import power_mean
from kernode.numerics import is_eager

# Points are taken in blocks of about this many numbers, whose temporaries stay in cache.
_BLOCK_NUMBERS = 2**16
_POINTS_FOR_EACH_CELL = 16


def ranked_cost(x: Tensor, y: Tensor, p: float, rooted: bool) -> Tensor:
    """Return ``W_p^p`` ``(...)``, or its root, between points ``(..., N)`` and ``(..., M)``."""
    x, y = (x, y) if x.shape[-1] >= y.shape[-1] else (y, x)
    x, y, n, m = arrays.sort_values(x), arrays.sort_values(y), x.shape[-1], y.shape[-1]
    if n == m:
        # Fresh memory costs more than the subtraction, and the sorted copy is ours.
        spare = is_eager(x, y) and not (x.requires_grad or y.requires_grad)
        fits = x.shape[-y.ndim :] == y.shape
        return power_mean(x.sub_(y) if spare and fits else x - y, None, p, rooted)
    # In units of 1 / (n m). A point of x lies within one of y, or straddles the start of one.
    ranks, starts = torch.arange(n, device=x.device), torch.arange(m, device=x.device) * n
    first, straddling = ranks * m // n, starts // m
    masses = torch.cat([((first + 1) * n - ranks * m).clamp(max=m), -starts % m])
    gaps = torch.cat([x - arrays.pick(y, first), arrays.pick(x, straddling) - y], -1)
    return power_mean(gaps, masses.to(gaps.dtype) / (n * m), p, rooted)


def is_crowd(count: int, cells: int) -> bool:
    """Return whether ``crowd_cost`` pays for so many points and cells."""
    return count >= max(2**13, _POINTS_FOR_EACH_CELL * cells)


def crowd_cost(x: Tensor, cells: Quantiles, p: float, rooted: bool, x_is_mu: bool) -> Tensor:
    """Return ``transport_cost`` between many points ``(..., N)`` and a grid's few cells.

    Only the points near the level of an edge are merged with the cells. Each of the others goes
    into one cell, where the quantile function is straight.
    """
    x, count = arrays.sort_values(x), x.shape[-1]
    edge_ranks = torch.where(cells.levels < 0, cells.levels + 1, cells.levels) * count
    holders = edge_ranks.detach().nan_to_num().long()
    near = torch.cat([holders - 1, holders, holders + 1], -1).clamp(0, count - 1).sort(-1).values
    costs = [_near_cost(x, near, cells, p, rooted, x_is_mu)]

    # A cell that holds less than one point faces none of the others.
    held = mass_between(cells.levels[..., :-1], cells.levels[..., 1:]) * count
    slopes = cells.places.diff() / held.clamp(min=1)
    batch = arrays.expand_batches(x, slopes)[0].shape[:-1].numel()
    first, inner = 0, holders[..., 1:-1]
    for block in x.split(max(2**10, _BLOCK_NUMBERS // max(1, batch)), -1):
        size = block.shape[-1]
        # Ranks beyond the block are marked in one more place, which is cut off.
        passed = inner.new_zeros(*inner.shape[:-1], size + 1)
        passed = passed.scatter_add(-1, (inner - first).clamp(0, size), torch.ones_like(inner))
        cell = passed[..., :-1].cumsum(-1)
        weights = x.new_full((*near.shape[:-1], size + 1), 1 / count)
        weights = weights.scatter(-1, (near - first).clamp(-1, size) % (size + 1), 0.0)[..., :-1]
        ranks = torch.arange(first, first + size, dtype=x.dtype, device=x.device)
        slope, behind = slopes.gather(-1, cell), edge_ranks.gather(-1, cell) - ranks
        gaps = torch.addcmul(block - arrays.pick(cells.places, cell), behind, slope)
        costs.append(power_mean(gaps, weights, p, rooted, ends=gaps - slope))
        first += size
    parts = torch.stack(costs, -1)
    return power_mean(parts, torch.ones_like(parts), p, rooted) if rooted else parts.sum(-1)


def _near_cost(
    x: Tensor, near: Tensor, cells: Quantiles, p: float, rooted: bool, x_is_mu: bool
) -> Tensor:
    """Return the cost of the points of the sorted ranks ``near``, which may repeat."""
    # After each comes one that stands for all up to the next, and whose cost is left out.
    steps = near.diff(dim=-1, append=near[..., -1:] + 1)
    own, skipped = steps.clamp(max=1), (steps - 1).clamp(min=0)
    weights = torch.stack([own, skipped], -1).flatten(-2).to(x.dtype)
    few = Quantiles.of_sorted(arrays.pick(x, near).repeat_interleave(2, -1), weights)
    gap, masses, from_mu = pieces(few, cells) if x_is_mu else pieces(cells, few)
    point = ((from_mu == x_is_mu).cumsum(-1)[..., :-1] - 1).clamp(min=0) // 2
    left_out = arrays.pick(torch.stack([own * 0, skipped], -1).flatten(-2) > 0, point)
    start, end = (torch.where(left_out, 0.0, part) for part in (gap[..., :-1], gap[..., 1:]))
    return power_mean(start, masses, p, rooted, ends=end)
