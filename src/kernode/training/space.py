"""Spaces: what field a flat vector of parameters stands for."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from kernode.dynamics import Activation, PiecewiseControl, VectorField
from kernode.dynamics.time_grid import check_interval, uniform_times
from kernode.errors import InputError, Remedy
from kernode.limits import check_fits
from kernode.training.checks import MAX_DIM, MAX_PIECES, check_counts

UNBOUNDED = (-math.inf, math.inf)
# The box, the start, and Adam's point, gradient, moments and their copies.
TRAINING_VECTORS = 16


class Space(ABC):
    """Fields over ``[t_start, t_final]``, by parameters. By default they form one free piece."""

    t_start: float
    t_final: float
    pieces: int = 1
    #: Whether ``field`` takes a batch ``(P, n)``. If not, it is given one row at a time.
    batched: ClassVar[bool] = False

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of parameters, ``n``."""

    @property
    def piece_size(self) -> int:
        """The number of parameters in one piece."""
        return self.size // self.pieces

    @property
    def knots(self) -> list[float]:
        """The ends of the pieces."""
        return uniform_times(self.t_start, self.t_final, self.pieces).tolist()

    @abstractmethod
    def field(self, x: Tensor, activation: str | Activation) -> nn.Module:
        """Return the field that ``x`` stands for, differentiable in ``x``."""

    def box(self, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
        """Return the lower and the upper bounds, each ``(n,)``."""
        upper = torch.full((self.size,), math.inf, dtype=torch.float64, device=device)
        return -upper, upper

    def origin(self) -> Tensor | None:
        """Return the parameters ``(n,)`` to start from, if the space has any of its own."""
        return None

    def control(self, x: Tensor) -> PiecewiseControl | None:
        """Return the control that ``x`` stands for, if any."""
        return None

    def named(self, x: Tensor) -> dict[str, Tensor]:
        """Return the parts of ``x`` ``(n,)`` by name."""
        return {"x": x}

    def check_search(self, trainer: str) -> None:  # noqa: B027
        """Raise if a ``trainer`` that has no gradients stands no chance here."""

    def energy(self, x: Tensor) -> Tensor:
        """Return ``∫ |x(t)|² dt``, with ``x(t)`` the piece at ``t``, as ``(*batch,)``."""
        return x.square().sum(-1) * ((self.t_final - self.t_start) / self.pieces)

    def window(self, first: int, stop: int) -> Self:
        """Return the space of the pieces from ``first`` up to, not including, ``stop``."""
        if (first, stop) != (0, self.pieces):
            raise InputError(f"A {type(self).__name__} cannot be cut in time. Train it whole.")
        return self


@dataclass(frozen=True)
class ControlSpace(Space):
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
    batched: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_interval(self.t_start, self.t_final)
        check_counts(self, 1, MAX_DIM, "dim")
        check_counts(self, 1, MAX_PIECES, "pieces")
        remedies = [Remedy("lower {}", "pieces"), Remedy("use fewer dimensions")]
        work = f"Training {self.size:,} parameters"
        check_fits(work, 8 * TRAINING_VECTORS * self.size, remedies)
        for name, bounds in (("w_bounds", self.w_bounds), ("b_bounds", self.b_bounds)):
            if len(bounds) != 2 or not bounds[0] <= bounds[1]:
                raise InputError(f"{name} must be [lower, upper] in order, not {list(bounds)}.")

    @property
    def size(self) -> int:
        return self.pieces * self.dim * (self.dim + 1)

    def box(self, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
        bounds = torch.tensor([self.w_bounds, self.b_bounds], dtype=torch.float64, device=device)
        piece = torch.cat([bounds[0].expand(self.dim**2, 2), bounds[1].expand(self.dim, 2)])
        return piece[:, 0].repeat(self.pieces), piece[:, 1].repeat(self.pieces)

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Turn ``(*batch, n)`` into ``w`` ``(*batch, K, d, d)`` and ``b`` ``(*batch, K, d)``."""
        if x.shape[-1:] != (self.size,):
            raise InputError(f"Expected {self.size} parameters a row; got {tuple(x.shape)}.")
        pieces = x.unflatten(-1, (self.pieces, self.piece_size))
        w, b = pieces[..., : -self.dim], pieces[..., -self.dim :]
        return w.unflatten(-1, (self.dim, self.dim)), b

    def named(self, x: Tensor) -> dict[str, Tensor]:
        return dict(zip("wb", self.split(x), strict=True))

    def control(self, x: Tensor) -> PiecewiseControl:
        """Return the control, or the batch of controls, that ``x`` ``(*batch, n)`` stands for."""
        return PiecewiseControl(*self.split(x), self.knots)

    def field(self, x: Tensor, activation: str | Activation) -> VectorField:
        return VectorField(self.control(x), activation)

    def window(self, first: int, stop: int) -> Self:
        knots = self.knots
        return replace(self, pieces=stop - first, t_start=knots[first], t_final=knots[stop])
