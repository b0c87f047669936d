"""Wasserstein distances: exact on the line, and sliced in more dimensions."""

import math
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from itertools import product
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from kernode.errors import InputError, Remedy, check_count
from kernode.limits import check_fits
from kernode.losses import arrays
from kernode.losses.measures import Atoms, Measure, finish, prepare
from kernode.losses.quantiles import Quantiles, transport_cost
from kernode.losses.ranks import crowd_cost, is_crowd, ranked_cost
from kernode.losses.scaling import near_origin, power_mean
from kernode.numerics import is_eager, is_recording, without_autocast

MAX_PROJECTIONS = 1_000_000
# Merging two quantile functions keeps about this many numbers for each point.
_NUMBERS_PER_POINT = 8
# A traced graph projects coordinate by coordinate up to this dimension.
_MOST_UNROLLED = 16
# At full mass, the slope of the charge for losing some is at most this many times the cost.
_STEEPEST_CHARGE = 1e3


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
    return finish(_line_cost(source, target, p, not power), source, target)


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
        projections: The number of directions, up to a million. Fewer than ``d`` leave some shifts
            unseen.
        seed: Fixes the directions, so that equal inputs give equal losses.
        power: Leave out the root, which has a kink at ``mu = nu``.

    Example:
        >>> x = torch.randn(50, 2)
        >>> sliced_wasserstein(x, x + 3.0).round(decimals=3)
        tensor(3.)
    """
    _check_order(p)
    check_count("projections", projections, most=MAX_PROJECTIONS)
    check_count("seed", seed, least=0)
    source, target, batch = prepare(mu, nu)
    if source.dim == 1:
        return finish(_line_cost(source, target, p, not power), source, target)
    lines = _lines(source.dim, projections, seed).to(source.points)
    return finish(_sliced_cost(source, target, p, not power, lines, batch), source, target)


def _lines(dim: int, count: int, seed: int) -> Tensor:
    return torch.tensor(directions(dim, count, seed), device="cpu")


# What torch.compiler.assume_constant_result does, without its slow import of the compiler.
vars(_lines)["_dynamo_marked_constant"] = True


@lru_cache(maxsize=16)
def directions(dim: int, count: int, seed: int) -> np.ndarray:
    """Return ``count`` unit vectors as rows, each uniform on the sphere but spread as a set."""
    fewer = [Remedy("lower {}", "projections")]
    check_fits(f"Drawing {count:,} directions in {dim:,} dimensions", 48 * count * dim, fewer)
    random = np.random.default_rng(seed)
    if dim == 2:
        angles = (np.arange(count) + random.random()) * np.pi / count
        return np.stack([np.cos(angles), np.sin(angles)], -1)
    width = min(dim, count)
    frames = np.linalg.qr(random.standard_normal((math.ceil(count / width), dim, width))).Q
    return frames.transpose(0, 2, 1).reshape(-1, dim)[:count]


def _line_cost(mu: Atoms, nu: Atoms, p: float, rooted: bool) -> Tensor:
    loss = _plain_line_cost(mu, nu, p, rooted)
    if mu.grid is None or mu.lost is None:
        return loss
    ends = mu.grid.edges(0, mu.points.dtype, mu.points.device)[:: mu.size, None]
    shares = nu.weights if nu.weights is None else nu.weights[..., None, :]
    if nu.grid is None:
        worst = power_mean(nu.points.mT - ends, shares, p, rooted)
    else:
        gaps = nu.grid.edges(0, ends.dtype, ends.device) - ends
        worst = power_mean(gaps[:, :-1], shares, p, rooted, ends=gaps[:, 1:])
    return _charge_lost_mass(loss, worst.amax(-1), mu.lost, p, rooted)


def _plain_line_cost(mu: Atoms, nu: Atoms, p: float, rooted: bool) -> Tensor:
    if _match_by_rank(mu, nu):
        return ranked_cost(mu.points[..., 0], nu.points[..., 0], p, rooted)
    for many, few in ((mu, nu), (nu, mu)):
        if few.grid and _match_by_rank(many) and is_crowd(many.size, few.size):
            return crowd_cost(many.points[..., 0], _quantiles(few), p, rooted, many is mu)
    return transport_cost(_quantiles(mu), _quantiles(nu), p, rooted)


def _sliced_cost(
    mu: Atoms, nu: Atoms, p: float, rooted: bool, lines: Tensor, batch: torch.Size
) -> Tensor:
    by_rank, origin = _match_by_rank(mu, nu), near_origin(mu.points, nu.points)
    if mu.points.ndim != nu.points.ndim:
        # One origin for the whole batch, so that a shared measure is sorted only once.
        origin = near_origin(origin.flatten(0, -2))
    x, y = (measure.points.mT.contiguous() - origin.mT for measure in (mu, nu))
    x_weights, y_weights = (
        m.weights if m.weights is None else m.weights[..., None, :] for m in (mu, nu)
    )

    def slices(project: Callable[[Tensor, Tensor], Tensor], part: Tensor) -> Tensor:
        first, second = project(part, x), project(part, y)
        if by_rank:
            return ranked_cost(first, second, p, rooted)
        source = Quantiles.of_points(first, x_weights)
        return transport_cost(source, Quantiles.of_points(second, y_weights), p, rooted)

    def over_lines(work: Callable[[Tensor], Tensor], numbers_each: int) -> Tensor:
        numbers = math.prod(batch) * (mu.size + nu.size) * numbers_each
        costs = arrays.in_chunks(work, lines, numbers, x, y, mu.shares, nu.shares)
        return power_mean(costs, None, p, rooted) if rooted else costs.mean(-1)

    each = 1 + (mu.size != nu.size) if by_rank else _NUMBERS_PER_POINT
    # A quicker way stands if its rounding, a share of the extent, is far below the result.
    shortcuts: list[tuple[Callable[[Tensor, Tensor], Tensor], float]] = [(torch.matmul, 1e-9)]
    if by_rank and mu.dtype.itemsize < 8 and _float32_is_exact(x, y):
        shortcuts.insert(0, (_project_in_float32, 3e-3))
    for project, blurred in shortcuts if arrays.can_branch() else ():
        loss = over_lines(partial(slices, project), each)
        extent = x.detach().abs().amax((-2, -1)).maximum(y.detach().abs().amax((-2, -1)))
        length = loss.detach() ** (1 if rooted else 1 / p)
        if (length.isfinite() & (length >= blurred * extent)).all():
            break
    else:
        unrolled = arrays.can_branch() or mu.dim <= _MOST_UNROLLED
        loss = over_lines(partial(slices, _project_alike if unrolled else torch.matmul), each)
    if mu.grid is None or mu.lost is None:
        return loss
    # The cost of a point mass is convex in its position, so a corner is the worst.
    corners = list(product(*zip(mu.grid.lower, mu.grid.upper, strict=True)))
    offsets = [(corner - nu.points).mT for corner in torch.tensor(corners, dtype=x.dtype).to(x)]

    def from_corners(part: Tensor) -> Tensor:
        return torch.stack([power_mean(part @ z, y_weights, p, rooted) for z in offsets], -2)

    worst = over_lines(from_corners, len(corners)).amax(-1)
    return _charge_lost_mass(loss, worst, mu.lost, p, rooted)


def _float32_is_exact(x: Tensor, y: Tensor) -> bool:
    """Return whether no setting, and no backward pass under autocast, can coarsen a product."""
    if not is_eager(x, y) or x.device.type != "cpu" or x.requires_grad or y.requires_grad:
        return False
    settings = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    return settings.fp32_precision in ("none", "ieee")


def _project_in_float32(lines: Tensor, columns: Tensor) -> Tensor:
    with without_autocast(lines.device):
        return lines.float() @ columns.float()


def _project_alike(lines: Tensor, columns: Tensor) -> Tensor:
    """Return ``lines @ columns``. Unlike BLAS, round a shared outlier alike wherever it stands."""
    terms = (lines[:, k, None] * columns[..., k, None, :] for k in range(lines.shape[-1]))
    return reduce(torch.add, terms)


def _charge_lost_mass(loss: Tensor, worst: Tensor, lost: Tensor, p: float, rooted: bool) -> Tensor:
    """Do what ``measures.charge_lost_mass`` does, to the ``p``-th powers."""
    # At a high order, an excess of mass would otherwise earn more than the whole cost.
    steepest = loss * _STEEPEST_CHARGE ** (1 / p if rooted else 1)
    worst = torch.where(lost > 0, worst, worst.minimum(steepest))
    if not rooted:
        return (1 - lost) * loss + lost * worst
    costs = torch.stack(torch.broadcast_tensors(loss, worst), -1)
    return power_mean(costs, torch.stack([1 - lost, lost], -1), p, rooted)


def _match_by_rank(*measures: Atoms) -> bool:
    # A recording may later be given other sizes.
    return all(measure.weights is None for measure in measures) and not is_recording()


def _quantiles(measure: Atoms) -> Quantiles:
    points = measure.points
    if measure.grid is None:
        return Quantiles.of_points(points[..., 0], measure.weights)
    return Quantiles.of_cells(measure.grid.edges(0, points.dtype, points.device), measure.shares)


def _check_order(p: float) -> None:
    if not isinstance(p, Real) or not 1 <= p < math.inf:
        raise InputError(f"p must be a finite number of at least 1, not {p!r}.")
