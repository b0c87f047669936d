"""Cell averages of a ``torch.distributions`` object."""

import math
from copy import copy
from functools import reduce

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily, Normal

from kernode.errors import InputError, KernodeError
from kernode.meanfield.densities import density_from_function, widest_dtype
from kernode.meanfield.grid import Grid, check_grid
from kernode.meanfield.limits import check_memory


def density_from_distribution(
    grid: Grid, distribution: Distribution, *, dtype: torch.dtype | None = None
) -> Tensor:
    """Return a continuous distribution's cell averages ``(*cells)``, not renormalised.

    Masses are exact, far into both tails, for scalar distributions with a ``cdf``, for
    ``Independent`` products of them and for mixtures of either. Others go by quadrature.

    Args:
        grid: The cells. The mass beyond them is missing from the result.
        distribution: One distribution with events ``(d,)``, or scalar events if ``d`` is 1.
        dtype: The result's dtype, by default that of the parameters. ``Normal(1.5, 0.1)`` rounds
            its parameters to float32; pass float64 tensors for more than seven digits.

    Example:
        >>> density_from_distribution(Grid([-1], [1], [2]), Normal(0.0, 1.0))
        tensor([0.3413, 0.3413])
    """
    _check_distribution(check_grid(grid), distribution)
    like = next(iter(_parameters(distribution)), torch.empty(0, dtype=torch.float64))
    check_memory(grid.cells, 32 * math.prod(grid.cells), like.device)
    wide = torch.empty(0, dtype=widest_dtype(like.device), device=like.device)
    distribution = _converted(distribution, wide.dtype)
    try:
        try:
            density = _exact_averages(grid, distribution, wide)
        except NotImplementedError:
            density = _quadrature(grid, distribution, wide)
    except KernodeError:
        raise
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"{type(distribution).__name__} cannot be evaluated on the whole grid. Keep the grid "
            "within its support, or bin samples of it with density_from_samples."
        ) from error
    return density.to(dtype or like.dtype)


def _check_distribution(grid: Grid, distribution: Distribution) -> None:
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"distribution must come from torch.distributions, not {type(distribution).__name__}. "
            "For a plain function use density_from_function."
        )
    batch, event = distribution.batch_shape, distribution.event_shape
    if batch.numel() != 1 or len(event) > 1 or event.numel() != grid.dim:
        raise InputError(
            f"The grid needs one distribution with events ({grid.dim},); got batch shape "
            f"{tuple(batch)} and event shape {tuple(event)}. Join independent axes with "
            "Independent(distribution, 1), and stack the densities of a batch yourself."
        )
    if getattr(_support(distribution), "is_discrete", False):
        raise InputError(
            f"{type(distribution).__name__} is discrete, so it has no density. Pass its values "
            "and probabilities to density_from_samples."
        )


def _support(distribution: Distribution) -> object:
    try:
        return distribution.support
    except NotImplementedError:
        return None


def _parameters(distribution: Distribution) -> list[Tensor]:
    """Return the floating tensors that it holds, the widest dtype first."""
    found = []
    for value in vars(distribution).values():
        if isinstance(value, Distribution):
            found += _parameters(value)
        elif isinstance(value, Tensor) and value.is_floating_point():
            found.append(value)
    return sorted(found, key=lambda tensor: -tensor.dtype.itemsize)


def _converted(distribution: Distribution, dtype: torch.dtype) -> Distribution:
    """Return a copy with parameters in ``dtype``; distributions have no ``to``."""
    twin = copy(distribution)
    for name, value in vars(distribution).items():
        if isinstance(value, Distribution):
            vars(twin)[name] = _converted(value, dtype)
        elif isinstance(value, Tensor) and value.is_floating_point():
            vars(twin)[name] = value.to(dtype)
    return twin


def _exact_averages(grid: Grid, distribution: Distribution, like: Tensor) -> Tensor:
    """Sum, over a mixture's components, the products of each axis's masses."""
    shares = like.new_ones(1)
    if isinstance(distribution, MixtureSameFamily):
        shares = distribution.mixture_distribution.probs.flatten()
        distribution = distribution.component_distribution
    if isinstance(distribution, Independent):
        distribution = distribution.base_dist
    if distribution.event_shape or distribution.batch_shape.numel() != len(shares) * grid.dim:
        raise NotImplementedError
    axes = []
    for axis in range(grid.dim):
        edges = grid.edges(axis, like.dtype, like.device)
        edges = edges.view(-1, *[1] * len(distribution.batch_shape))
        masses = _interval_masses(distribution, edges)
        axes.append(masses.reshape(-1, len(shares), grid.dim)[..., axis].T)
    total = like.new_zeros(grid.cells)
    for share, *factors in zip(shares, *axes, strict=True):
        total = total + reduce(lambda product, factor: product[..., None] * factor, factors, share)
    return total / (shares.sum() * grid.cell_volume)


def _interval_masses(distribution: Distribution, edges: Tensor) -> Tensor:
    if type(distribution) is Normal:
        z = (edges - distribution.loc) / (distribution.scale * math.sqrt(2))
        rising, falling = torch.erfc(-z).diff(dim=0), -torch.erfc(z).diff(dim=0)
        return torch.where(z[:-1] > 0, falling, rising) / 2
    support = _support(distribution)
    low = getattr(support, "lower_bound", -math.inf)
    high = getattr(support, "upper_bound", math.inf)
    # torch refuses points beyond the support, and some on its boundary.
    interior = low + torch.as_tensor(high - low).to(edges).clamp(max=2) / 2
    interior = interior.detach().nan_to_num(neginf=0.0).clamp(max=high - 1e-300)

    def inside(x: Tensor) -> Tensor:
        return torch.where((x > low) & (x < high), x, interior)

    cdf = distribution.cdf(inside(edges)).masked_fill(edges <= low, 0).masked_fill(edges >= high, 1)
    masses, rounding = cdf.diff(dim=0), 4 * torch.finfo(edges.dtype).eps
    if not ((cdf >= -rounding) & (cdf <= 1 + rounding)).all():
        raise ValueError("The cdf leaves [0, 1].")
    # Differences of the cdf keep no digits in a tail. Boole's rule does, and is taken wherever
    # the two agree to rounding.
    widths, estimate = edges.diff(dim=0), torch.zeros_like(masses)
    for node, weight in enumerate((7, 32, 12, 32, 7) * 8):
        x = edges[:-1] + widths * (node // 5 + node % 5 / 4) / 8
        values = distribution.log_prob(inside(x)).exp() * ((x > low) & (x < high))
        estimate = estimate + values * widths * (weight / 720)
    return torch.where((estimate - masses).abs() <= rounding, estimate, masses.clamp(min=0))


def _quadrature(grid: Grid, distribution: Distribution, like: Tensor) -> Tensor:
    check = getattr(_support(distribution), "check", None)
    shape = (*distribution.batch_shape, *distribution.event_shape)

    def density(points: Tensor) -> Tensor:
        events, values = points.view(-1, *shape), points.new_zeros(len(points))
        valid = values == 0 if check is None else check(events).reshape(len(points), -1).all(1)
        if not valid.any():
            return values
        return values.masked_scatter(valid, distribution.log_prob(events[valid]).exp().to(values))

    return density_from_function(grid, density, dtype=like.dtype, device=like.device)
