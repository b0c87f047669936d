"""The user's own equations, called on many times and states at once."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from kernode.dynamics.motion import check_signature
from kernode.errors import InputError, KernodeError, Remedy
from kernode.training.bound_field import BoundField

_MOST_GUESSED_STATES = 12
# Unlike any usual size, so that a field which mixes up rows and columns fails the trial.
_TRIAL_ROWS = 17


@dataclass(frozen=True)
class Equations:
    """A module ``f(t, x)`` or ``f(t, x, u)`` in the data's units.

    Attributes:
        module: It is never changed.
        names: One for each number in the parameters that are fitted.
        unit: The size of each: that of its first value, or 1 if that is 0.
        values: The numbers, in those units.
        timing: ``none`` if the time is never read, else ``vmap`` or ``loop``: the module is owed
            one time for each call.
    """

    module: nn.Module
    names: tuple[str, ...]
    unit: Tensor
    values: Tensor
    timing: str
    bound: Callable[..., Any]

    @classmethod
    def of(cls, module: nn.Module, t: Tensor, x: Tensor, u: Tensor) -> Self:
        """Wrap ``module``, after trying it on a time ``()``, a state ``(d,)`` and inputs."""
        fitted = _fitted(module)
        names = [
            name if p.numel() == 1 else f"{name}[{index}]"
            for name, p in fitted.items()
            for index in range(p.numel())
        ]
        values = torch.cat([x[:0], *(p.detach().flatten() for p in fitted.values())])
        unit = values.abs().where(values != 0, 1)
        return cls(module, tuple(names), unit, values / unit, _timing(module, t, x, u), module)

    def at(self, values: Tensor) -> Self:
        """Return the equations under other ``values``, differentiable in them."""
        own = list(_fitted(self.module).values())
        parts = (values * self.unit).split([p.numel() for p in own]) if own else ()
        tensors = [part.view(p.shape) for part, p in zip(parts, own, strict=True)]
        return replace(self, values=values, bound=BoundField(self.module, own, [tensors], [0, 1]))

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Return the limits on ``values`` that the module's attribute ``bounds`` sets."""
        given, fitted = getattr(self.module, "bounds", {}), _fitted(self.module)
        try:
            if not isinstance(given, Mapping) or given.keys() - fitted.keys():
                raise ValueError
            pairs = [given.get(name, (-math.inf, math.inf)) for name in fitted]
            limits = self.unit.new_tensor(pairs).view(len(fitted), 2)
            if not bool((limits[:, 0] <= limits[:, 1]).all()):
                raise ValueError
        except (TypeError, ValueError, RuntimeError):
            raise InputError(
                f"The field's bounds are {given!r}. Map some of its parameters, {list(fitted)}, "
                "to (lower, upper)."
            ) from None
        sizes = [p.numel() for p in fitted.values()]
        limits = limits[[row for row, size in enumerate(sizes) for _ in range(size)]]
        return limits[:, 0] / self.unit, limits[:, 1] / self.unit

    def __call__(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return _rates(self.bound, self.timing, t, x, u)


def state_size(module: nn.Module, t: Tensor, y: Tensor, u: Tensor) -> int:
    """Return the module's attribute ``dim``, or the smallest state from ``y`` on that it moves."""
    if isinstance(dim := getattr(module, "dim", None), int) and dim >= len(y):
        return dim
    errors = []
    for hidden in range(_MOST_GUESSED_STATES + 1):
        try:
            _timing(module, t, torch.cat([y, y.new_ones(hidden)]), u)
        except InputError as error:
            errors.append(error)
        else:
            return len(y) + hidden
    raise errors[0]


def _fitted(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: p for name, p in module.named_parameters() if p.requires_grad}


def _rates(field: Callable[..., Any], timing: str, t: Any, x: Tensor, u: Tensor) -> Tensor:
    def call(t: Any, x: Tensor, u: Tensor) -> Tensor:
        return field(t, x, u) if u.shape[-1] else field(t, x)

    if timing in ("none", "single"):
        return call(None if timing == "none" else t, x, u)
    if timing == "vmap":
        return torch.vmap(call)(t, x[:, None], u[:, None])[:, 0]
    return torch.cat([call(*row) for row in zip(t, x[:, None], u[:, None], strict=True)])


@torch.no_grad()
def _timing(module: nn.Module, t: Tensor, x: Tensor, u: Tensor) -> str:
    """Return the quickest way of calling that gives each row the rates it would get alone."""
    check_signature(module, int(len(u) > 0))
    spread = 1 + 1e-3 * torch.arange(_TRIAL_ROWS, dtype=x.dtype, device=x.device)[:, None]
    rows = t.expand(_TRIAL_ROWS), spread * x, spread * u
    name, count = type(module).__name__, f"{len(x)} states and {len(u)} inputs"
    remedies = [
        Remedy("return a tensor of rates (M, d) for states (M, d) that begin with the outputs"),
        Remedy("give the number of hidden states as {}", "extra_dims"),
    ]
    try:
        one = _rates(module, "single", t.clone(), x[None].clone(), u[None].clone())
        fits = torch.is_tensor(one) and one.shape == (1, len(x))
        alone = _rates(module, "loop", *(part.clone() for part in rows)) if fits else one
    except KernodeError:
        raise
    except Exception as error:  # The user's code may fail in any way.
        cause = f"{name} fails on {count}: {type(error).__name__}: {error}."
        raise InputError(cause, remedies=remedies) from error
    if not fits:
        kind = f"the shape {tuple(one.shape)}" if torch.is_tensor(one) else type(one).__name__
        raise InputError(f"{name} returns {kind} for one row of {count}.", remedies=remedies)
    for timing in ("none", "vmap"):
        try:
            found = _rates(module, timing, *(part.clone() for part in rows))
        except Exception:  # It reads the time, or it branches on a value.
            continue
        if found.shape == alone.shape and found.allclose(alone, equal_nan=True):
            return timing
    return "loop"
