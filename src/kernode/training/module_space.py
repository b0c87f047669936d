"""The space of a module's parameters."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor, nn

from kernode.dynamics import Activation
from kernode.dynamics.time_grid import check_interval
from kernode.errors import InputError, LimitError, Remedy
from kernode.limits import check_fits
from kernode.training.bound_field import BoundField, is_plain_network, twin
from kernode.training.checks import MAX_PIECES, check_counts
from kernode.training.space import TRAINING_VECTORS, Space

#: The most parameters of a module that a trainer without gradients takes on at once.
MOST_SEARCHED = 200


@dataclass(frozen=True)
class ModuleSpace(Space):
    """The parameters of a field ``module(t, x)`` that require a gradient, as one vector.

    Training starts from the module's values and leaves them alone; ``assign`` writes a result in.

    Args:
        module: An ``MLPField``, or your own module. It runs in its current mode.
        pieces: Equal pieces of time, each with its own copy of the parameters, as MPC needs.
        t_final: The end of the horizon.
        radius: How far each parameter may move from the module's value.
        t_start: The start of the horizon.

    Example:
        >>> from kernode import MLPField
        >>> space = ModuleSpace(MLPField(2, width=3, depth=1))
        >>> space.size, space.assign(torch.zeros(17))(0.0, torch.ones(1, 2)).tolist()
        (17, [[0.0, 0.0]])
    """

    module: nn.Module
    pieces: int = 1
    t_final: float = 1.0
    radius: float = math.inf
    t_start: float = 0.0

    def __post_init__(self) -> None:
        check_interval(self.t_start, self.t_final)
        check_counts(self, 1, MAX_PIECES, "pieces")
        if not isinstance(self.module, nn.Module):
            raise InputError(f"module must be an instance of nn.Module, not {self.module!r}.")
        name = type(self.module).__name__
        if any(nn.parameter.is_lazy(p) or p.is_complex() for p in self.module.parameters()):
            raise InputError(
                f"{name} has a lazy or a complex parameter. Call a lazy module once first, and "
                "split a complex parameter into two real ones."
            )
        if not self.size:
            raise InputError(
                f"{name} has nothing to train. Give it an nn.Parameter that requires a gradient, "
                "or call its requires_grad_()."
            )
        if not self.radius > 0:
            raise InputError(f"radius must be above 0, not {self.radius}.")
        remedies = [Remedy("lower {}", "pieces"), Remedy("use a smaller network")]
        check_fits(f"Training {self.size:,} parameters", 8 * TRAINING_VECTORS * self.size, remedies)

    @cached_property
    def parameters(self) -> dict[str, nn.Parameter]:
        """The module's trained parameters, in the order that each piece lists them."""
        return {name: p for name, p in self.module.named_parameters() if p.requires_grad}

    @cached_property
    def _sizes(self) -> list[int]:
        return [p.numel() for p in self.parameters.values()]

    @property
    def size(self) -> int:
        return self.pieces * sum(self._sizes)

    def origin(self) -> Tensor:
        values = [p.detach().flatten().double() for p in self.parameters.values()]
        return torch.cat(values).repeat(self.pieces)

    def box(self, device: torch.device | None = None) -> tuple[Tensor, Tensor]:
        origin = self.origin().to(device)
        return origin - self.radius, origin + self.radius

    def named(self, x: Tensor) -> dict[str, Tensor]:
        """Return ``x`` ``(n,)`` by the module's names, with a first axis for pieces if several."""
        parts, leading = self._by_piece(x).split(self._sizes, 1), [self.pieces] * (self.pieces > 1)
        shapes = {name: (*leading, *p.shape) for name, p in self.parameters.items()}
        return {name: v.reshape(shapes[name]) for name, v in zip(shapes, parts, strict=True)}

    def field(self, x: Tensor, activation: str | Activation = "tanh") -> nn.Module:
        """Return the module's field under ``x`` ``(n,)``; the module has its own activation."""
        own = list(self.parameters.values())
        values = [
            [part.view(p.shape) for part, p in zip(piece.split(self._sizes), own, strict=True)]
            for piece in self._by_piece(x)
        ]
        if self.pieces == 1 and is_plain_network(self.module):
            # It stays a plain MLPField, which the kernels can stand in for.
            return twin(self.module, dict(zip(map(id, own), values[0], strict=True)))
        values = [[v.to(p) for v, p in zip(piece, own, strict=True)] for piece in values]
        return BoundField(self.module, own, values, self.knots)

    @torch.no_grad()
    def assign(self, x: Tensor) -> nn.Module:
        """Write ``x`` ``(n,)`` into the module, and return the module."""
        if self.pieces > 1:
            raise InputError(f"One module cannot hold {self.pieces} pieces. Use space.field(x).")
        for name, values in self.named(x).items():
            self.parameters[name].copy_(values)
        return self.module

    def window(self, first: int, stop: int) -> Self:
        knots = self.knots
        return replace(self, pieces=stop - first, t_start=knots[first], t_final=knots[stop])

    def check_search(self, trainer: str) -> None:
        if self.size > MOST_SEARCHED:
            raise LimitError(
                f"{self.size:,} parameters are too many for the {trainer} trainer, which learns "
                f"from losses alone and takes at most {MOST_SEARCHED} of a module's.",
                remedies=[
                    Remedy("use the gradient trainer"),
                    Remedy("shrink the network or freeze part of it"),
                ],
            )

    def _by_piece(self, x: Tensor) -> Tensor:
        if x.shape != (self.size,):
            raise InputError(f"Expected {self.size} parameters; got {tuple(x.shape)}.")
        return x.reshape(self.pieces, -1)
