"""The potential ``x ↦ E ℓ(x − Y)`` at every atom of a measure, without a matrix of all pairs."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from kernode.errors import LimitError
from kernode.losses import arrays
from kernode.losses.measures import Atoms
from kernode.losses.pointwise import Ell, cost
from kernode.losses.scaling import near_origin, root, safe_unit
from kernode.numerics import gradients_by_repeating, is_eager

if TYPE_CHECKING:
    from kernode.meanfield import Grid

MAX_PAIRS = 10**12
# Up to this many pairs of cells, direct sums are as quick as an FFT and round less.
_DIRECT_PAIRS = 2**16


def potential(mu: Atoms, nu: Atoms, ell: Ell) -> Tensor:
    """Return ``E ℓ(x − Y)`` ``(..., N)`` for ``Y ~ nu``, at the ``N`` points of ``mu``."""
    if ell == "absolute" and mu.dim == 1:
        return _by_sorting(mu.points[..., 0], nu)
    large = ell != "squared" and mu.grid and nu.grid and mu.size * nu.size > _DIRECT_PAIRS
    if large and mu.grid and nu.grid and _same_spacing(mu.grid, nu.grid):
        return _by_convolution(mu.grid, nu.grid, nu, ell)
    if ell not in ("squared", "absolute"):
        return _by_chunks(mu.points, nu, ell)
    if nu.dtype.itemsize < nu.points.dtype.itemsize:
        # Narrower data has range and digits to spare.
        return _by_moments(mu.points, nu) if ell == "squared" else _by_chunks(mu.points, nu, ell)
    origin = near_origin(mu.points, nu.points)
    x, y = mu.points - origin, nu.points - origin
    unit = safe_unit(x.abs().amax((-2, -1)).maximum(y.abs().amax((-2, -1))))[..., None]
    x, nu = x / unit[..., None], Atoms(y / unit[..., None], nu.weights)
    return _by_moments(x, nu) * unit * unit if ell == "squared" else _by_chunks(x, nu, ell) * unit


def _cost_for(nu: Atoms, ell: Ell, difference: Tensor) -> Tensor:
    """A user's function gets the caller's dtype, which its own tensors have, or float32."""
    dtype = torch.promote_types(nu.dtype, torch.float32) if callable(ell) else difference.dtype
    return cost(ell, difference.to(dtype)).to(difference.dtype)


def _by_moments(points: Tensor, nu: Atoms) -> Tensor:
    centre = (nu.points * nu.shares[..., None]).sum(-2, keepdim=True)
    variance = nu.mean(cost("squared", nu.points - centre))
    return cost("squared", points - centre) + variance[..., None]


def _by_sorting(x: Tensor, nu: Atoms) -> Tensor:
    order = arrays.sort_order(nu.points[..., 0])
    y, shares = nu.points[..., 0].gather(-1, order), arrays.pick(nu.shares, order)
    # Centring keeps the running sums from cancelling far from the origin.
    centre = near_origin(nu.points)[..., 0]
    mass, moment = arrays.cumulative(shares), arrays.cumulative(shares * (y - centre))
    # Ties count as neither side, which gives |0| the slope 0.
    below, through = (arrays.count_below(y, x, inclusive) for inclusive in (False, True))

    def below_less_above(sums: Tensor) -> Tensor:
        return arrays.pick(sums, below) + arrays.pick(sums, through) - sums[..., -1:]

    return (x - centre) * below_less_above(mass) - below_less_above(moment)


def _same_spacing(here: Grid, there: Grid) -> bool:
    pairs = zip(here.spacing, there.spacing, strict=True)
    return all(math.isclose(one, other, rel_tol=1e-14) for one, other in pairs)


def _by_convolution(here: Grid, there: Grid, nu: Atoms, ell: Ell) -> Tensor:
    axes, shares = tuple(range(-here.dim, 0)), nu.shares
    offsets = [
        torch.arange(1 - there.cells[axis], here.cells[axis]).to(shares) * here.spacing[axis]
        + (here.lower[axis] - there.lower[axis])
        for axis in axes
    ]
    kernel = _cost_for(nu, ell, torch.stack(torch.meshgrid(*offsets, indexing="ij"), -1))
    masses = shares.unflatten(-1, tuple(there.cells))
    # Wrap-around reaches only the entries before the window, so the kernel's size suffices.
    shape = [len(offset) + 1 for offset in offsets]
    spectrum = torch.fft.rfftn(kernel, shape, axes) * torch.fft.rfftn(masses, shape, axes)
    window = [slice(there.cells[axis] - 1, -1) for axis in axes]
    return torch.fft.irfftn(spectrum, shape, axes)[(..., *window)].flatten(-here.dim)


def _by_chunks(points: Tensor, nu: Atoms, ell: Ell) -> Tensor:
    shares, eager = nu.shares, is_eager(points, nu.points)
    batch = torch.broadcast_tensors(points[..., 0, 0], nu.points[..., 0, 0])[0].numel()
    if (pairs := int(batch) * int(points.shape[-2]) * int(nu.size)) > MAX_PAIRS:
        raise LimitError(
            f"This loss compares {pairs:,} pairs of points, and the limit is {MAX_PAIRS:,}. Use "
            "fewer samples, or sliced_wasserstein."
        )
    if isinstance(ell, nn.Module) and eager:
        # The backward pass recomputes, and must not see tensors that were swapped meanwhile.
        tensors = dict(ell.named_parameters()) | dict(ell.named_buffers())
        ell = partial(torch.func.functional_call, ell, tensors)

    def rows(x: Tensor) -> Tensor:
        if ell == "absolute":
            return (_MeanDistance.apply if eager else _mean_distance)(x, nu.points, shares)
        return _averaged(
            _cost_for(nu, ell, x[..., :, None, :] - nu.points[..., None, :, :]), shares
        )

    repeatable = ell == "absolute" or not eager
    return arrays.in_chunks(
        rows, points, batch * nu.size * nu.dim, nu.points, shares, trusted=repeatable
    )


def _averaged(costs: Tensor, shares: Tensor) -> Tensor:
    # Unlike matmul, einsum does not copy unbatched costs for each batch of weights.
    return torch.einsum("...nm,...m->...n", costs, shares)


def _mean_distance(x: Tensor, y: Tensor, shares: Tensor) -> Tensor:
    return _averaged(root((x[..., :, None, :] - y[..., None, :, :]).square().sum(-1)), shares)


class _MeanDistance(torch.autograd.Function):
    """``_mean_distance``, with one matrix of pairs in each pass."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, shares: Tensor) -> Tensor:
        # The matrix-product form of cdist cancels for close points.
        distances = torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")
        ctx.save_for_backward(x, y, shares, distances)
        return _averaged(distances, shares)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        x, y, shares, distances = ctx.saved_tensors
        wanted = ctx.needs_input_grad
        if torch.is_grad_enabled():
            return tuple(gradients_by_repeating(_mean_distance, (x, y, shares), wanted, slope))
        inverse = distances.reciprocal().nan_to_num_(math.nan, 0.0)
        return (
            _pull(x, slope, y, shares, inverse) if wanted[0] else None,
            _pull(y, shares, x, slope, inverse.mT) if wanted[1] else None,
            _averaged(distances.mT, slope) if wanted[2] else None,
        )


def _pull(x: Tensor, weights: Tensor, y: Tensor, others: Tensor, inverse: Tensor) -> Tensor:
    """Return the gradient in ``x`` of the weighted sum of distances, given their inverses."""
    columns = others[..., None] * torch.nn.functional.pad(y, (0, 1), value=1.0)
    sums = torch.einsum("...nm,...md->...nd", inverse, columns)
    return weights[..., None] * (x * sums[..., -1:] - sums[..., :-1])
