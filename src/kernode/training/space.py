"""The map from flat parameter vectors to piecewise-constant controls."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kernode.dynamics import PiecewiseControl
from kernode.dynamics.time_grid import check_interval, uniform_times
from kernode.errors import InputError

UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class ControlSpace:
    """Controls of ``pieces`` equal pieces. A vector lists each one's ``w`` by rows, then ``b``.

    Example:
        >>> space = ControlSpace(dim=2, pieces=3)
        >>> space.size, space.control(torch.zeros(5, 18)).w.shape
        (18, torch.Size([5, 3, 2, 2]))
    """

    dim: int
    pieces: int = 1
    t_final: float = 1.0
    w_bounds: tuple[float, float] = UNBOUNDED
    b_bounds: tuple[float, float] = UNBOUNDED
    t_start: float = 0.0

    def __post_init__(self) -> None:
        check_interval(self.t_start, self.t_final)
        if self.dim < 1 or self.pieces < 1:
            raise InputError(f"dim and pieces must be at least 1; got {self.dim}, {self.pieces}.")
        for name, bounds in (("w_bounds", self.w_bounds), ("b_bounds", self.b_bounds)):
            if len(bounds) != 2 or not bounds[0] <= bounds[1]:
                raise InputError(f"{name} must be [lower, upper] in order, not {list(bounds)}.")

    @property
    def piece_size(self) -> int:
        """The number of parameters in one piece."""
        return self.dim * (self.dim + 1)

    @property
    def size(self) -> int:
        """The number of parameters, ``n``."""
        return self.pieces * self.piece_size

    @property
    def knots(self) -> list[float]:
        """The ends of the pieces."""
        return uniform_times(self.t_start, self.t_final, self.pieces).tolist()

    def box(self, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
        """Return the lower and the upper bounds, each ``(n,)``."""
        piece = [self.w_bounds] * self.dim**2 + [self.b_bounds] * self.dim
        bounds = torch.tensor(piece * self.pieces, dtype=torch.float64, device=device)
        return bounds[:, 0].clone(), bounds[:, 1].clone()

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Turn ``(*batch, n)`` into ``w`` ``(*batch, K, d, d)`` and ``b`` ``(*batch, K, d)``."""
        if x.shape[-1:] != (self.size,):
            raise InputError(f"Expected {self.size} parameters a row; got {tuple(x.shape)}.")
        pieces = x.unflatten(-1, (self.pieces, self.piece_size))
        return pieces[..., : -self.dim].unflatten(-1, (self.dim, self.dim)), pieces[
            ..., -self.dim :
        ]

    def control(self, x: Tensor) -> PiecewiseControl:
        """Return the control, or the batch of controls, that ``x`` ``(*batch, n)`` stands for."""
        return PiecewiseControl(*self.split(x), self.knots)

    def energy(self, x: Tensor) -> Tensor:
        """Return ``∫ |w|² + |b|² dt`` for ``x`` ``(*batch, n)``, as ``(*batch,)``."""
        return x.square().sum(-1) * ((self.t_final - self.t_start) / self.pieces)

    def window(self, first: int, stop: int) -> "ControlSpace":
        """Return the space of the pieces from ``first`` up to, not including, ``stop``."""
        knots = self.knots
        return replace(self, pieces=stop - first, t_start=knots[first], t_final=knots[stop])
