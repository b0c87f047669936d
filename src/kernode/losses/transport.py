"""Wasserstein distances: exact on the line, and sliced in more dimensions."""

import math
from functools import lru_cache
from itertools import product
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from kernode.errors import InputError
from kernode.losses import arrays
from kernode.losses.measures import (
    Atoms,
    Measure,
    charge_lost_mass,
    check_count,
    prepare,
    restore_nan,
)
from kernode.losses.quantiles import Quantiles, absolute_power, transport_cost

# Merging two quantile functions keeps about this many numbers for each point.
_NUMBERS_PER_POINT = 8


def wasserstein(mu: Measure, nu: Measure, p: float = 2, power: bool = False) -> Tensor:
    """Return the exact distance ``W_p`` ``(*batch,)`` between measures on the line.

    A grid's density is constant in each cell. Mass that ``mu`` has lost is charged as at the
    costlier end of its domain.

    Args:
        mu: Samples ``(*batch, M, 1)``, ``Samples`` or a ``GridMeasure``.
        nu: The target, of any kind and size. It is normalised.
        p: The order, at least 1.
        power: Return ``W_p^p``, which for ``p > 1`` has no kink at ``mu = nu``.

    Example:
        >>> wasserstein(torch.tensor([[0.0], [1.0]]), torch.tensor([[4.0], [3.0]]))
        tensor(3.)
    """
    _check_order(p)
    source, target, _ = prepare(mu, nu)
    if source.dim != 1:
        raise InputError(
            f"wasserstein is exact in one dimension only, and these measures have {source.dim}. "
            "Use sliced_wasserstein or energy_distance."
        )
    return restore_nan(_root(_line_cost(source, target, p), p, power), source, target)


def sliced_wasserstein(
    mu: Measure,
    nu: Measure,
    p: float = 2,
    projections: int = 64,
    seed: int = 0,
    power: bool = False,
) -> Tensor:
    """Return the ``p``-th root of the mean ``W_p^p`` over projections on lines, ``(*batch,)``.

    In one dimension this is ``wasserstein``. In more, a grid's mass sits at its cell centres, and
    mass that ``mu`` has lost is charged as at the costliest corner of its domain.

    Args:
        mu: Samples ``(*batch, M, d)``, ``Samples`` or a ``GridMeasure``.
        nu: The target, of any kind and size. It is normalised.
        p: The order, at least 1.
        projections: The number of directions. Fewer than ``d`` leave some shifts unseen.
        seed: Fixes the directions, so that equal inputs give equal losses.
        power: Leave out the root, which has a kink at ``mu = nu``.

    Example:
        >>> x = torch.randn(50, 2)
        >>> sliced_wasserstein(x, x + 3.0).round(decimals=3)
        tensor(3.)
    """
    _check_order(p)
    check_count("projections", projections)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.")
    source, target, batch = prepare(mu, nu)
    if source.dim == 1:
        loss = _line_cost(source, target, p)
    else:
        lines = torch.tensor(directions(source.dim, projections, seed)).to(source.points)
        loss = _sliced_cost(source, target, p, lines, batch)
    return restore_nan(_root(loss, p, power), source, target)


@lru_cache(maxsize=16)
def directions(dim: int, count: int, seed: int) -> np.ndarray:
    """Return ``count`` unit vectors as rows, each uniform on the sphere but spread as a set."""
    random = np.random.default_rng(seed)
    if dim == 2:
        angles = (np.arange(count) + random.random()) * np.pi / count
        return np.stack([np.cos(angles), np.sin(angles)], -1)
    width = min(dim, count)
    frames = np.linalg.qr(random.standard_normal((math.ceil(count / width), dim, width))).Q
    return frames.transpose(0, 2, 1).reshape(-1, dim)[:count]


def _line_cost(mu: Atoms, nu: Atoms, p: float) -> Tensor:
    if _match_by_rank(mu, nu):
        return _ranked_cost(mu.points[..., 0], nu.points[..., 0], p)
    source, target = _quantiles(mu), _quantiles(nu)
    loss = transport_cost(source, target, p)
    if mu.lost is None:
        return loss
    ends = (Quantiles.of_points(source.places[[end]], None) for end in (0, -1))
    worst = torch.maximum(*(transport_cost(end, target, p) for end in ends))
    return charge_lost_mass(loss, worst, mu)


def _sliced_cost(mu: Atoms, nu: Atoms, p: float, lines: Tensor, batch: torch.Size) -> Tensor:
    by_rank = _match_by_rank(mu, nu)
    x_weights, y_weights = (
        m.weights if m.weights is None else m.weights[..., None, :] for m in (mu, nu)
    )

    def slices(part: slice) -> Tensor:
        x, y = lines[part] @ mu.points.mT, lines[part] @ nu.points.mT
        if by_rank:
            return _ranked_cost(x, y, p)
        source, target = Quantiles.of_points(x, x_weights), Quantiles.of_points(y, y_weights)
        return transport_cost(source, target, p)

    numbers = batch.numel() * (mu.size + nu.size)
    work = numbers if by_rank else numbers * _NUMBERS_PER_POINT
    loss = arrays.in_chunks(slices, len(lines), work).mean(-1)
    if mu.grid is None:
        return loss
    # The cost of a point mass is convex in its position, so a corner is the worst.
    corners = lines.new_tensor(list(product(*zip(mu.grid.lower, mu.grid.upper, strict=True))))

    def from_corners(part: slice) -> Tensor:
        costs = [
            torch.einsum(
                "...km,...m->...k",
                absolute_power(lines[part] @ (corner - nu.points).mT, p),
                nu.shares,
            )
            for corner in corners
        ]
        return torch.stack(costs, -2)

    worst = arrays.in_chunks(from_corners, len(lines), numbers * len(corners)).mean(-1).amax(-1)
    return charge_lost_mass(loss, worst, mu)


def _match_by_rank(mu: Atoms, nu: Atoms) -> bool:
    return mu.weights is None and nu.weights is None and mu.size == nu.size


def _ranked_cost(x: Tensor, y: Tensor, p: float) -> Tensor:
    return absolute_power(arrays.sort_values(x) - arrays.sort_values(y), p).mean(-1)


def _quantiles(measure: Atoms) -> Quantiles:
    points = measure.points
    if measure.grid is None:
        return Quantiles.of_points(points[..., 0], measure.weights)
    return Quantiles.of_cells(measure.grid.edges(0, points.dtype, points.device), measure.shares)


def _root(cost: Tensor, p: float, power: bool) -> Tensor:
    if power or p == 1:
        return cost.clamp(min=0)
    # The root's slope is infinite at 0, where 0 is a subgradient.
    zero = cost <= 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, cost) ** (1 / p))


def _check_order(p: float) -> None:
    if not isinstance(p, Real) or not 1 <= p < math.inf:
        raise InputError(f"p must be a finite number of at least 1, not {p!r}.")
