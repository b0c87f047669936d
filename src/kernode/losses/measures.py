"""The kinds of measure that a loss accepts, and the one form in which the losses see them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import torch
from torch import Tensor

from kernode.dynamics.holder import as_float_tensor
from kernode.errors import InputError
from kernode.losses.arrays import can_branch
from kernode.losses.scaling import precise_dtype, safe_unit

if TYPE_CHECKING:
    from kernode.meanfield import Grid

# Mass above 1, or below 0, by more than this is a mistake and not rounding.
_MASS_TOLERANCE = 1e-3
# The charge for lost mass stays linear this far past mass 1, so that a full density is no kink.
_SMOOTH_EXCESS = 1e-6


@dataclass(frozen=True, eq=False)
class Samples:
    """Point masses.

    Args:
        points: Positions ``(*batch, M, d)``.
        weights: Non-negative weights ``(*batch, M)`` on any scale; equal if left out.

    Example:
        >>> Samples(torch.zeros(5, 2), torch.ones(3, 5)).batch_shape
        torch.Size([3])
    """

    points: Tensor
    weights: Tensor | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", check_points("Samples", self.points))
        if self.weights is None:
            return
        weights = as_float_tensor("weights", self.weights).to(self.points.device)
        if weights.shape[-1:] != self.points.shape[-2:-1]:
            raise InputError(
                f"weights must have shape (*batch, {self.points.shape[-2]}), one for each point; "
                f"got {tuple(weights.shape)}."
            )
        common_batch("points and weights", self.points.shape[:-2], weights.shape[:-1])
        object.__setattr__(self, "weights", weights)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading shape that points and weights broadcast to."""
        batch = self.points.shape[:-2]
        if self.weights is None:
            return batch
        return common_batch("points and weights", batch, self.weights.shape[:-1])


@dataclass(frozen=True, eq=False)
class GridMeasure:
    """A density of nominal mass 1. As ``mu``, it is charged for any mass that it lacks.

    Args:
        grid: The grid.
        density: Cell averages ``(*batch, *cells)``.

    Example:
        >>> from kernode.meanfield import Grid
        >>> GridMeasure(Grid([0.0], [1.0], [4]), torch.ones(3, 4)).batch_shape
        torch.Size([3])
    """

    grid: Grid
    density: Tensor

    def __post_init__(self) -> None:
        if not hasattr(self.grid, "cell_volume"):
            raise InputError(f"GridMeasure takes a Grid first, not {type(self.grid).__name__}.")
        object.__setattr__(self, "density", as_float_tensor("density", self.density))
        if self.density.shape[-self.grid.dim :] != tuple(self.grid.cells):
            raise InputError(
                f"density must end in the grid's shape {tuple(self.grid.cells)}; got "
                f"{tuple(self.density.shape)}."
            )

    @property
    def batch_shape(self) -> torch.Size:
        """The shape of the density without the grid's axes."""
        return self.density.shape[: -self.grid.dim]


Measure: TypeAlias = Tensor | Samples | GridMeasure


@dataclass(frozen=True, eq=False)
class Atoms:
    """A checked, finite probability measure. Leading axes broadcast.

    Attributes:
        points: Samples or cell centres ``(..., N, d)``, in float64.
        weights: Shares ``(..., N)`` that sum to 1, or ``None`` if all are equal.
        grid: The grid whose cells these are, if any.
        lost: The mass ``(...)`` that the density lacked before it was normalised.
        broken: Marks the batch entries whose unusable values were replaced, if there are any.
        dtype: The dtype of the caller's measures, and so of a loss.
    """

    points: Tensor
    weights: Tensor | None = None
    grid: Grid | None = None
    lost: Tensor | None = None
    broken: Tensor | None = None
    dtype: torch.dtype = torch.float64

    @property
    def size(self) -> int:
        return self.points.shape[-2]

    @property
    def dim(self) -> int:
        return int(self.points.shape[-1])

    @property
    def shares(self) -> Tensor:
        """The weights, also when they are equal."""
        if self.weights is None:
            return self.points.new_ones(self.size) / self.size
        return self.weights

    def mean(self, values: Tensor) -> Tensor:
        """Average ``values`` ``(..., N)`` over the measure."""
        return values.mean(-1) if self.weights is None else (values * self.weights).sum(-1)


def check_points(name: str, points: Tensor) -> Tensor:
    """Return ``points`` as a floating tensor, or raise unless it is ``(*batch, M, d)``."""
    points = as_float_tensor(name, points)
    if points.ndim < 2 or 0 in points.shape[-2:]:
        raise InputError(
            f"{name} needs points of shape (*batch, M, d) with M, d >= 1; got "
            f"{tuple(points.shape)}. Give scalar samples a last axis with x[..., None]."
        )
    return points


def common_batch(names: str, first: torch.Size, second: torch.Size) -> torch.Size:
    """Return the shape that two batches broadcast to."""
    if first == second or not second:
        return first
    try:
        return torch.broadcast_shapes(first, second)
    except RuntimeError:
        raise InputError(
            f"The batches of {names}, {tuple(first)} and {tuple(second)}, do not broadcast. Make "
            "them equal, or leave one without a batch."
        ) from None


def prepare(mu: Measure, nu: Measure) -> tuple[Atoms, Atoms, torch.Size]:
    """Check two measures against each other; return both, in one dtype, and their batch."""
    first, second = (m if isinstance(m, Samples | GridMeasure) else Samples(m) for m in (mu, nu))
    batch = common_batch("mu and nu", first.batch_shape, second.batch_shape)
    one, other = (m.points if isinstance(m, Samples) else m.density for m in (first, second))
    if one.device != other.device:
        raise InputError(f"mu is on {one.device} and nu on {other.device}. Move one with .to().")
    dtype = torch.promote_types(one.dtype, other.dtype)
    source, target = _atoms("mu", first, dtype), _atoms("nu", second, dtype)
    if source.dim != target.dim:
        raise InputError(
            f"mu has dimension {source.dim} and nu has {target.dim}. Samples are rows: "
            "(*batch, M, d)."
        )
    return source, target, batch


def charge_lost_mass(loss: Tensor, worst: Tensor, mu: Atoms) -> Tensor:
    """Mix the loss of the mass that remains with the ``worst`` loss of a point in the domain.

    Each loss is convex in ``mu``, so the mixture bounds it wherever the lost mass is put back.
    """
    return loss if mu.lost is None else (1 - mu.lost) * loss + mu.lost * worst


def finish(loss: Tensor, mu: Atoms, nu: Atoms) -> Tensor:
    """Return ``loss`` in the caller's dtype, with NaN where a batch entry was unusable."""
    for measure in (mu, nu):
        if measure.broken is not None:
            loss = torch.where(measure.broken, math.nan, loss)
    return loss.to(mu.dtype)


def _atoms(name: str, measure: Samples | GridMeasure, dtype: torch.dtype) -> Atoms:
    if isinstance(measure, GridMeasure):
        grid, density = measure.grid, measure.density
        centres = grid.points(precise_dtype(density.device), density.device).reshape(-1, grid.dim)
        masses = density.flatten(-grid.dim).to(centres.dtype) * grid.cell_volume
        return _weighted(name, Atoms(centres, grid=grid, dtype=dtype), masses, density.dtype)
    points = measure.points.to(precise_dtype(measure.points.device))
    if torch.jit.is_tracing():
        # The method depends on the dimension, so a trace must fail on any other.
        points = points.unflatten(-1, (int(points.shape[-1]),))
    points, broken = _replace_broken(points, axes=2)
    atoms = Atoms(points, broken=broken, dtype=dtype)
    if measure.weights is None:
        return atoms
    weights = measure.weights.to(points.dtype)
    weights = weights / safe_unit(weights.abs().amax(-1, keepdim=True))
    return _weighted(name, atoms, weights, points.dtype)


def _weighted(name: str, atoms: Atoms, masses: Tensor, given: torch.dtype) -> Atoms:
    """Check and normalise ``masses``, which were rounded to the dtype ``given``."""
    may_lose = name == "mu" and atoms.grid is not None
    masses, broken = _replace_broken(masses, axes=1)
    negative = -masses.detach().clamp(max=0).sum(-1)
    masses = torch.where(masses < 0, 0.0, masses)
    total = masses.sum(-1)
    rounding = max(torch.finfo(given).eps, 1e-13 if given == torch.float64 else 1e-6)
    tolerance = max(_MASS_TOLERANCE, 2 * rounding)
    # Below this, the gradient of the division would overflow.
    empty = total < math.sqrt(torch.finfo(torch.promote_types(given, torch.float32)).tiny)
    is_negative = negative > tolerance * (1 if may_lose else total)
    unusable = is_negative | (total > 1 + tolerance if may_lose else empty)
    if not can_branch():
        broken = unusable if broken is None else broken | unusable
    elif unusable.any():
        if is_negative.any():
            raise InputError(f"{name} has negative mass. Densities and weights must be at least 0.")
        raise InputError(
            f"{name} has mass {float(total.detach().max()):.6g}, but a GridMeasure holds at most "
            "1. Divide the density by its sum times grid.cell_volume."
            if may_lose
            else f"{name} has no mass. Give it a positive weight, or a grid that covers its "
            "support."
        )
    kept = torch.where(empty[..., None], 1.0, masses)
    if atoms.broken is not None:
        broken = atoms.broken if broken is None else broken | atoms.broken
    lost = None
    if may_lose:
        lost = (1 - total).clamp(min=-_SMOOTH_EXCESS)
        # Rounding is no loss of mass, and at a high order its charge would swamp the distance.
        lost = torch.where(lost.abs() <= rounding, lost - lost.detach(), lost)
    return replace(atoms, weights=kept / kept.sum(-1, keepdim=True), lost=lost, broken=broken)


def _replace_broken(values: Tensor, axes: int) -> tuple[Tensor, Tensor | None]:
    """Swap batch entries that are not finite for harmless ones, which spoil no shared gradient."""
    if can_branch() and math.isfinite(values.detach().sum()):
        return values, None
    broken = ~values.isfinite().flatten(-axes).all(-1)
    mask = broken[..., None] if axes == 1 else broken[..., None, None]
    return torch.where(mask, 1 / values.shape[-1], values), broken
