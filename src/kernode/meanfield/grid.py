"""A box cut into equal cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kernode.dynamics.holder import as_float_tensor
from kernode.errors import InputError, Remedy, check_count
from kernode.meanfield.limits import MOST_CELLS_ON_AN_AXIS, check_memory
from kernode.numerics import number

Device = torch.device | str | None
_FAR = 16


@dataclass(frozen=True, init=False)
class Grid:
    """Equal cells on a box. It holds plain Python values, so it is hashable and picklable.

    Args:
        lower: The lower corner, one number for each axis.
        upper: The upper corner.
        cells: The number of cells along each axis, or one number for all.

    Example:
        >>> grid = Grid(lower=[0.0, -1.0], upper=[3.0, 1.0], cells=[30, 4])
        >>> grid.spacing, grid.points().shape
        ((0.1, 0.5), torch.Size([30, 4, 2]))
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    cells: tuple[int, ...]

    def __init__(
        self,
        lower: Sequence[float] | Tensor,
        upper: Sequence[float] | Tensor,
        cells: Sequence[int] | int,
    ) -> None:
        low, high, counts = _corner("lower", lower), _corner("upper", upper), _plain(cells)
        if not isinstance(counts, Sequence):
            counts = [counts] * len(low)
        if not len(low) == len(high) == len(counts) > 0:
            raise InputError(
                "lower, upper and cells need one entry for each axis; got "
                f"{len(low)}, {len(high)} and {len(counts)}."
            )
        counts = [check_count("cells", n, most=MOST_CELLS_ON_AN_AXIS) for n in counts]
        for a, b, n in zip(low, high, counts, strict=True):
            if not 0 < b - a < math.inf:
                raise InputError(f"Need finite lower < upper on each axis; got {low} and {high}.")
            if (b - a) / n < 4 * math.ulp(max(abs(a), abs(b))):
                raise InputError(
                    f"{n} cells on [{a!r}, {b!r}] are narrower than float64 can tell apart. "
                    "Centre and scale the data."
                )
        object.__setattr__(self, "lower", low)
        object.__setattr__(self, "upper", high)
        object.__setattr__(self, "cells", tuple(counts))

    @classmethod
    def around(cls, *samples: Tensor, cells: int | Sequence[int], margin: float = 0.25) -> "Grid":
        """Return a grid that covers every set of samples ``(M, d)``.

        ``margin`` is the share of the range added on each side. An axis on which all samples
        agree is given a range of 1, or of their magnitude if that is larger.

        Example:
            >>> Grid.around(torch.tensor([[0.0], [4.0]]), cells=12)
            Grid(lower=(-1.0,), upper=(5.0,), cells=(12,))
        """
        if not 0 <= margin < math.inf:
            raise InputError(f"margin must be finite and at least 0, not {margin}.")
        sets = [check_samples(points).detach() for points in samples]
        if len({points.shape[1] for points in sets}) != 1:
            raise InputError(
                "Grid.around needs one or more sets of samples (M, d) with the same d; got "
                f"{[tuple(points.shape) for points in sets]}."
            )
        low = torch.stack([points.amin(0).cpu().double() for points in sets]).amin(0)
        high = torch.stack([points.amax(0).cpu().double() for points in sets]).amax(0)
        size = torch.maximum(low.abs(), high.abs())
        # A range of a few roundings is no range.
        flat = high - low <= 1e-12 * size
        pad = torch.where(flat, (0.5 + margin) * size.clamp(min=1), margin * (high - low))
        return cls(low - pad, high + pad, cells)

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.cells)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The width of a cell along each axis."""
        sides = zip(self.lower, self.upper, self.cells, strict=True)
        return tuple((high - low) / count for low, high, count in sides)

    @property
    def cell_volume(self) -> float:
        """The volume of one cell."""
        return math.prod(self.spacing)

    def edges(self, axis: int, dtype: torch.dtype = torch.float64, device: Device = None) -> Tensor:
        """Return the ``n + 1`` cell boundaries along ``axis``."""
        if not -self.dim <= axis < self.dim:
            raise InputError(f"axis must be from 0 to {self.dim - 1} on this grid, not {axis}.")
        check_memory(self.cells, 16 * self.cells[axis])
        low, high, count = self.lower[axis], self.upper[axis], self.cells[axis]
        exact = torch.linspace(low, high, count + 1, dtype=torch.float64, device="cpu")
        return exact.to(dtype=dtype, device=device or torch.get_default_device())

    def centres(
        self, axis: int, dtype: torch.dtype = torch.float64, device: Device = None
    ) -> Tensor:
        """Return the ``n`` cell centres along ``axis``."""
        edges = self.edges(axis, device="cpu")
        middle = (edges[:-1] + edges[1:]) / 2
        return middle.to(dtype=dtype, device=device or torch.get_default_device())

    def points(self, dtype: torch.dtype = torch.float64, device: Device = None) -> Tensor:
        """Return every cell's centre, ``(*cells, d)``."""
        check_memory(self.cells, math.prod(self.cells) * self.dim * dtype.itemsize, device)
        axes = [self.centres(axis, dtype, device) for axis in range(self.dim)]
        return torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)


def check_grid(grid: Grid) -> Grid:
    """Return ``grid``, or raise unless it is a ``Grid``."""
    if not isinstance(grid, Grid):
        raise InputError(
            f"grid must be a Grid, not {type(grid).__name__}. Build one with "
            "Grid(lower, upper, cells), or from data with Grid.around(samples, cells=...)."
        )
    return grid


def is_blurred(grid: Grid, dtype: torch.dtype) -> bool:
    """Return whether the grid lies so far out that rounding moves a point by much of a cell."""
    for low, high, width in zip(grid.lower, grid.upper, grid.spacing, strict=True):
        distance = max(-low, high)
        if distance > _FAR * (high - low) and _FAR * distance * torch.finfo(dtype).eps > width:
            return True
    return False


def blurred_error(grid: Grid) -> InputError:
    """Return the refusal to evaluate a function in float32 on a grid that ``is_blurred``."""
    return InputError(
        f"The grid from {grid.lower} to {grid.upper} lies so far from the origin that float32 "
        f"blurs its cells of width {min(grid.spacing):.3g}.",
        remedies=[Remedy("use float64"), Remedy("measure x from the middle of the grid")],
    )


def check_density(grid: Grid, density: Tensor) -> Tensor:
    """Return ``density`` as a floating tensor, or raise unless its shape ends in the cells."""
    density = as_float_tensor("density", density)
    if density.shape[-check_grid(grid).dim :] != grid.cells:
        raise InputError(
            f"density must hold one average for each cell, so its shape must end in {grid.cells}; "
            f"got {tuple(density.shape)}. Bin samples with density_from_samples."
        )
    return density


def check_samples(samples: Tensor) -> Tensor:
    """Return ``samples`` as a floating tensor, or raise unless they are finite and ``(M, d)``."""
    samples = as_float_tensor("samples", samples)
    if samples.ndim != 2 or samples.numel() == 0:
        raise InputError(
            f"samples must have shape (M, d) with at least one row; got {tuple(samples.shape)}. "
            "For one dimension pass samples[:, None]."
        )
    extremes = samples.detach().aminmax()
    if not all(math.isfinite(number(x, "Binning", "Loop over the sets.")) for x in extremes):
        raise InputError("samples hold NaN or infinity. Remove those rows.")
    return samples


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _corner(name: str, value: Any) -> tuple[float, ...]:
    plain = _plain(value)
    try:
        return tuple(map(float, plain if isinstance(plain, Sequence) else [plain]))
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold one number for each axis, not {value!r}.") from None
