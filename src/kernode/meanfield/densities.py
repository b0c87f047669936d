"""Cell averages from samples or from a function."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kernode.dynamics.holder import as_float_tensor
from kernode.errors import InputError, check_choice
from kernode.meanfield.grid import (
    Device,
    Grid,
    blurred_error,
    check_grid,
    check_samples,
    is_blurred,
)
from kernode.meanfield.host import anywhere
from kernode.meanfield.limits import check_memory
from kernode.numerics import in_float32, number, without_autocast

_CHUNK = 2**17
_GAUSS_ORDERS = (3, 5, 9, 17, 33, 65, 129, 257)
_QUADRATURE_BUDGET = 2**22
_UNRESOLVED = 0.05


def density_from_samples(
    grid: Grid, samples: Tensor, weights: Tensor | None = None, *, outside: str = "raise"
) -> Tensor:
    """Bin samples into cell averages ``(*cells)`` of mass 1.

    The result is differentiable in ``weights``, but not in the samples' positions.

    Args:
        grid: The cells. A sample on the upper boundary belongs to the last one.
        samples: Points ``(M, d)``.
        weights: Non-negative weights ``(M,)``; they are divided by their sum.
        outside: For samples beyond the grid, ``raise``, ``clamp`` them into the nearest cell, or
            ``drop`` them, which leaves a mass below 1.

    Example:
        >>> density_from_samples(Grid([0], [1], [2]), torch.tensor([[0.1], [0.2], [0.3], [0.9]]))
        tensor([1.5000, 0.5000])
    """
    check_choice("outside", outside, ("raise", "clamp", "drop"))
    samples = check_samples(samples).detach()
    if samples.shape[1] != check_grid(grid).dim:
        raise InputError(
            f"samples must have shape (M, {grid.dim}) to match the grid; "
            f"got {tuple(samples.shape)}."
        )
    size = math.prod(grid.cells)
    check_memory(grid.cells, 32 * size, samples.device)
    bins = torch.cat([_cell_indices(grid, part, outside) for part in samples.split(_CHUNK)])
    if outside == "raise" and (strays := int((bins == size).sum())):
        raise InputError(
            f"{strays} of {len(samples)} samples lie outside the grid, which spans {grid.lower} to "
            f"{grid.upper}. Use Grid.around(samples, cells=...), or pass outside='clamp' or 'drop'."
        )
    wide = widest_dtype(samples.device)
    if weights is None:
        masses = torch.bincount(bins, minlength=size + 1).to(wide)
    else:
        shares = _check_weights(weights, len(samples)).to(samples.device, wide)
        masses = shares.new_zeros(size + 1).index_add(0, bins, shares)
    return (masses[:size] / masses.sum() / grid.cell_volume).to(samples.dtype).view(grid.cells)


def density_from_function(
    grid: Grid,
    fn: Callable[[Tensor], Tensor],
    *,
    dtype: torch.dtype = torch.float64,
    device: Device = None,
) -> Tensor:
    """Average a non-negative function over each cell, giving ``(*cells)``; it is not normalised.

    Gauss–Legendre rules of rising order are tried until two agree, which gives a smooth function
    to about 1e-12. One that still changes by 5% at the highest affordable order is refused.

    Args:
        grid: The cells.
        fn: Maps points ``(N, d)`` to values ``(N,)``.
        dtype: The dtype of the result, and of the points unless it is of half precision.
        device: Their device.

    Example:
        >>> density_from_function(Grid([0], [1], [2]), lambda x: 3 * x[:, 0] ** 2)
        tensor([0.2500, 1.7500], dtype=torch.float64)
    """
    if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise InputError(f"dtype must be a floating dtype of torch, not {dtype!r}.")
    if dtype.itemsize < 4:
        wide = density_from_function(grid, in_float32(fn), dtype=torch.float32, device=device)
        return wide.to(dtype)
    size = math.prod(check_grid(grid).cells)
    if dtype != torch.float64 and is_blurred(grid, dtype):
        raise blurred_error(grid)
    check_memory(grid.cells, (3 * grid.dim + 8) * size * dtype.itemsize, device)
    tolerance = max(1e-11, 10 * torch.finfo(dtype).eps)
    centres = grid.points(dtype, device).view(size, grid.dim)
    averages, change = _gauss_averages(grid, centres, fn, _GAUSS_ORDERS[0]), math.inf
    for order in _GAUSS_ORDERS[1:]:
        if order > _GAUSS_ORDERS[1] and size * order**grid.dim > _QUADRATURE_BUDGET:
            break
        coarse, averages = averages.detach(), _gauss_averages(grid, centres, fn, order)
        gap = (averages.detach() - coarse).abs().sum() / averages.detach().sum()
        change = number(gap, "The order of quadrature", "Loop over the functions.")
        if change <= tolerance:
            break
    if not change <= _UNRESOLVED:
        raise InputError(
            "The density is zero on this grid, or far narrower than a cell, so its averages cannot "
            "be found. Move the grid onto it, use more cells, or bin samples of it."
        )
    return averages.view(grid.cells)


def widest_dtype(device: torch.device) -> torch.dtype:
    """Return float64 where the device has it: long float32 sums stop growing."""
    return torch.float32 if device.type == "mps" else torch.float64


def _cell_indices(grid: Grid, samples: Tensor, outside: str) -> Tensor:
    """Return each sample's flat cell index, or the number of cells for a stray."""
    index = samples.new_zeros(len(samples), dtype=torch.long)
    stray = torch.zeros_like(index, dtype=torch.bool)
    for axis, (count, width) in enumerate(zip(grid.cells, grid.spacing, strict=True)):
        column, low = samples[:, axis], grid.lower[axis]
        stray |= (column < low) | (column > grid.upper[axis])
        position = (column.to(widest_dtype(samples.device)) - low) / width
        index = index * count + position.clamp(0, count - 1).long()
    return index if outside == "clamp" else index.masked_fill(stray, math.prod(grid.cells))


def _check_weights(weights: Tensor, count: int) -> Tensor:
    weights = as_float_tensor("weights", weights)
    if weights.shape != (count,):
        raise InputError(
            f"weights must have shape ({count},), one for each sample; got {tuple(weights.shape)}."
        )
    if anywhere(~(weights.isfinite().all() & (weights.min() >= 0) & (weights.max() > 0))):
        raise InputError("weights must be finite and non-negative, and not all zero.")
    return weights


def _gauss_averages(
    grid: Grid, centres: Tensor, fn: Callable[[Tensor], Tensor], order: int
) -> Tensor:
    nodes, shares = (centres.new_tensor(a / 2) for a in np.polynomial.legendre.leggauss(order))
    offsets = torch.cartesian_prod(*(nodes * width for width in grid.spacing)).view(-1, grid.dim)
    weights = torch.cartesian_prod(*[shares] * grid.dim).view(-1, grid.dim).prod(1)
    parts = []
    for block in centres.split(max(1, _CHUNK // len(offsets))):
        points = (block[:, None] + offsets).flatten(0, 1)
        with without_autocast(points.device):
            values = as_float_tensor("fn(x)", fn(points)).to(points)
        if values.shape not in ((len(points),), (len(points), 1)):
            raise InputError(
                f"fn must map points (N, {grid.dim}) to values (N,); for N = {len(points)} it gave "
                f"{tuple(values.shape)}."
            )
        if anywhere(~((values >= 0) & (values < math.inf))):
            raise InputError("A density must be finite and non-negative everywhere on the grid.")
        with without_autocast(points.device):
            parts.append(values.reshape(len(block), -1) @ weights)
    return torch.cat(parts)
