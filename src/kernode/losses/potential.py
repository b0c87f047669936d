"""The potential ``x ↦ E ℓ(x − Y)`` at every atom of a measure, without a matrix of all pairs."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from kernode.losses import arrays
from kernode.losses.measures import Atoms
from kernode.losses.pointwise import Ell, cost

if TYPE_CHECKING:
    from kernode.meanfield import Grid

# Up to this many pairs of cells, direct sums are as quick as an FFT and round less.
_DIRECT_PAIRS = 2**16


def potential(mu: Atoms, nu: Atoms, ell: Ell) -> Tensor:
    """Return ``E ℓ(x − Y)`` ``(..., N)`` for ``Y ~ nu``, at the ``N`` points of ``mu``."""
    if ell == "squared":
        return _by_moments(mu.points, nu)
    if ell == "absolute" and mu.dim == 1:
        return _by_sorting(mu.points[..., 0], nu)
    large = mu.size * nu.size > _DIRECT_PAIRS
    if mu.grid and nu.grid and _same_spacing(mu.grid, nu.grid) and large:
        return _by_convolution(mu.grid, nu.grid, nu.shares, ell)
    return _by_chunks(mu.points, nu, ell)


def _by_moments(points: Tensor, nu: Atoms) -> Tensor:
    centre = (nu.points * nu.shares[..., None]).sum(-2, keepdim=True)
    variance = nu.mean(cost("squared", nu.points - centre))
    return cost("squared", points - centre) + variance[..., None]


def _by_sorting(x: Tensor, nu: Atoms) -> Tensor:
    order = arrays.sort_order(nu.points[..., 0])
    y, shares = nu.points[..., 0].gather(-1, order), arrays.pick(nu.shares, order)
    # Centring keeps the running sums from cancelling far from the origin.
    centre = (y * shares).sum(-1, keepdim=True).detach()
    mass, moment = arrays.cumulative(shares), arrays.cumulative(shares * (y - centre))
    # Ties count as neither side, which gives |0| the slope 0.
    below, through = (arrays.count_below(y, x, inclusive) for inclusive in (False, True))

    def below_less_above(sums: Tensor) -> Tensor:
        return arrays.pick(sums, below) + arrays.pick(sums, through) - sums[..., -1:]

    return (x - centre) * below_less_above(mass) - below_less_above(moment)


def _same_spacing(here: Grid, there: Grid) -> bool:
    pairs = zip(here.spacing, there.spacing, strict=True)
    return all(math.isclose(one, other, rel_tol=1e-14) for one, other in pairs)


def _by_convolution(here: Grid, there: Grid, shares: Tensor, ell: Ell) -> Tensor:
    axes = tuple(range(-here.dim, 0))
    offsets = [
        torch.arange(1 - there.cells[axis], here.cells[axis]).to(shares) * here.spacing[axis]
        + (here.lower[axis] - there.lower[axis])
        for axis in axes
    ]
    kernel = cost(ell, torch.stack(torch.meshgrid(*offsets, indexing="ij"), -1))
    masses = shares.unflatten(-1, tuple(there.cells))
    # Wrap-around reaches only the entries before the window, so the kernel's size suffices.
    shape = [len(offset) + 1 for offset in offsets]
    spectrum = torch.fft.rfftn(kernel, shape, axes) * torch.fft.rfftn(masses, shape, axes)
    window = [slice(there.cells[axis] - 1, -1) for axis in axes]
    return torch.fft.irfftn(spectrum, shape, axes)[(..., *window)].flatten(-here.dim)


def _by_chunks(points: Tensor, nu: Atoms, ell: Ell) -> Tensor:
    shares = nu.shares

    def rows(part: slice) -> Tensor:
        x = points[..., part, :]
        if ell == "absolute":
            # The matrix-product form of cdist cancels for close points.
            costs = torch.cdist(x, nu.points, compute_mode="donot_use_mm_for_euclid_dist")
        else:
            costs = cost(ell, x[..., :, None, :] - nu.points[..., None, :, :])
        # Unlike matmul, einsum does not copy unbatched costs for each batch of weights.
        return torch.einsum("...nm,...m->...n", costs, shares)

    batch = torch.broadcast_shapes(points.shape[:-2], nu.points.shape[:-2])
    return arrays.in_chunks(rows, points.shape[-2], batch.numel() * nu.size * nu.dim)
