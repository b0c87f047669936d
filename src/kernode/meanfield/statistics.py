"""Mass, moments, quantiles and samples of a density that is constant in each cell."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kernode.dynamics.holder import as_float_tensor
from kernode.errors import InputError, Remedy, check_count
from kernode.limits import check_fits
from kernode.meanfield.densities import widest_dtype
from kernode.meanfield.grid import Grid, check_density
from kernode.meanfield.host import anywhere
from kernode.meanfield.limits import FEWER_CELLS, MOST_SAMPLES, SMALLER_BATCH, check_memory
from kernode.numerics import widened, without_autocast


def mass(grid: Grid, density: Tensor) -> Tensor:
    """Return the integral ``(*batch)`` of cell averages ``(*batch, *cells)``.

    Example:
        >>> mass(Grid([0], [1], [2]), torch.tensor([1.5, 0.5]))
        tensor(1.)
    """
    density = check_density(grid, density)
    return (widened(density).flatten(-grid.dim).sum(-1) * grid.cell_volume).to(density.dtype)


def moments(grid: Grid, density: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean ``(*batch, d)`` and covariance ``(*batch, d, d)``, divided by the mass.

    The variances include each cell's own, ``spacing² / 12``. No mass gives NaN.

    Example:
        >>> moments(Grid([0], [6], [2]), torch.ones(2))
        (tensor([3.]), tensor([[3.]]))
    """
    density = check_density(grid, density)
    needed = (2 * grid.dim + 2) * density.numel() * max(4, density.element_size())
    remedies = SMALLER_BATCH, FEWER_CELLS
    check_memory(grid.cells, needed, density.device, work="Taking moments", remedies=remedies)
    shares = widened(density).flatten(-grid.dim)
    shares = shares / shares.sum(-1, keepdim=True)
    # Measured from the point of the grid nearest 0, so that a distant grid keeps its digits.
    low, high = np.array(grid.lower), np.array(grid.upper)
    origin = np.clip(0, low, high)
    shifted = Grid((low - origin).tolist(), (high - origin).tolist(), grid.cells)
    points = shifted.points(shares.dtype, shares.device).view(-1, grid.dim)
    within_cell = torch.diag(points.new_tensor(grid.spacing) ** 2 / 12)
    with without_autocast(density.device):
        mean = shares @ points
        offsets = points - mean[..., None, :]
        covariance = (offsets * shares[..., None]).mT @ offsets + within_cell
    return (mean + points.new_tensor(origin.tolist())).to(density.dtype), covariance.to(
        density.dtype
    )


def quantiles(
    grid: Grid, density: Tensor, levels: Tensor | Sequence[float] | float, axis: int = 0
) -> Tensor:
    """Return quantiles ``(*batch, *levels.shape)`` of the marginal along ``axis``.

    They are those of the mass on the grid; levels 0 and 1 give the ends of its support. No mass
    gives NaN.

    Example:
        >>> quantiles(Grid([0], [1], [2]), torch.tensor([1.5, 0.5]), [0.375, 0.75, 1.0])
        tensor([0.2500, 0.5000, 1.0000])
    """
    density, levels = check_density(grid, density), as_float_tensor("levels", levels)
    if anywhere(~((levels >= 0) & (levels <= 1))):
        raise InputError("levels must lie in [0, 1]. Divide percentages by 100.")
    count = levels.numel() * density.shape[: -grid.dim].numel()
    remedies = Remedy("ask for fewer {}", "levels"), SMALLER_BATCH
    check_fits(f"Finding {count:,} quantiles", 64 * count, remedies, density.device)
    if anywhere(density < 0):
        raise InputError("density has negative values, so it has no quantiles.")
    wide = widest_dtype(density.device)
    edges, batch = grid.edges(axis, wide, density.device), density.shape[: -grid.dim]
    marginal = density.to(wide).movedim(axis % grid.dim - grid.dim, -1)
    others = math.prod(grid.cells) // grid.cells[axis]
    marginal = marginal.reshape(*batch, others, grid.cells[axis]).sum(-2)
    cdf = torch.nn.functional.pad(marginal.cumsum(-1), (1, 0))
    wanted = levels.to(cdf).flatten() * cdf[..., -1:]
    # Searching for just above zero skips the empty cells before the support.
    above = torch.searchsorted(cdf, wanted.clamp(min=torch.finfo(wide).tiny))
    above = above.clamp(1, grid.cells[axis])
    low, high = cdf.gather(-1, above - 1), cdf.gather(-1, above)
    values = edges[above - 1] + (wanted - low) / (high - low) * grid.spacing[axis]
    return values.to(density.dtype).reshape((*batch, *levels.shape))


def sample_density(
    grid: Grid, density: Tensor, count: int, generator: torch.Generator | None = None
) -> Tensor:
    """Draw ``(*batch, count, d)`` points from the mass on the grid; they carry no gradient.

    Example:
        >>> points = sample_density(Grid([0], [1], [2]), torch.tensor([0.0, 2.0]), 100)
        >>> points.shape, bool((points >= 0.5).all())
        (torch.Size([100, 1]), True)
    """
    density = check_density(grid, density).detach()
    count = check_count("count", count, least=0, most=MOST_SAMPLES)
    points = count * density.shape[: -grid.dim].numel()
    remedies = [Remedy("lower {}", "count")]
    check_fits(f"Drawing {points:,} points", 32 * (grid.dim + 1) * points, remedies, density.device)
    # torch.multinomial stops at 2²⁴ categories.
    cdf = density.flatten(-grid.dim).to(widest_dtype(density.device)).cumsum(-1)
    total = cdf[..., -1:]
    if anywhere(density < 0) or anywhere(~((total > 0) & total.isfinite())):
        raise InputError("To be sampled, a density must be finite, non-negative and not all zero.")
    shape = (*cdf.shape[:-1], count, grid.dim + 1)
    source = cdf.device if generator is None else generator.device
    uniform = torch.rand(shape, generator=generator, dtype=cdf.dtype, device=source).to(cdf.device)
    flat = torch.searchsorted(cdf, (1 - uniform[..., 0]) * total)
    position = torch.stack(torch.unravel_index(flat, grid.cells), -1) + uniform[..., 1:]
    return (cdf.new_tensor(grid.lower) + position * cdf.new_tensor(grid.spacing)).to(density.dtype)
