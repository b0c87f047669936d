"""What a few evaluations can tell about a field that is otherwise unknown."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from kernode.dynamics.snapshot import random_state
from kernode.errors import UnsupportedError
from kernode.numerics import map_tensors, transforms

Map = Callable[[Tensor], Tensor]
_POWER_TURNS = 6


class WatchedTime(Tensor):
    """A time that notes whether any Python code has looked at it."""

    read = False
    plain: Tensor

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def plain(tensor: Tensor) -> Tensor:
            if not isinstance(tensor, cls):
                return tensor
            tensor.read = True
            return tensor.plain

        return func(*map_tensors(plain, args), **map_tensors(plain, kwargs or {}))

    @classmethod
    def of(cls, time: Tensor) -> "WatchedTime":
        """Return a stand-in for ``time``."""
        watched = time.as_subclass(cls)
        watched.plain = time
        return watched


def is_opaque(field: object) -> bool:
    """Return whether some of the field runs as TorchScript or compiled code, out of sight."""
    parts = field.modules() if isinstance(field, torch.nn.Module) else [field]
    scripted = torch.jit.ScriptModule, torch.jit.ScriptFunction
    return any(isinstance(p, scripted) or hasattr(p, "_torchdynamo_orig_callable") for p in parts)


def linearised(function: Map, x: Tensor) -> tuple[Tensor, Map]:
    """Return ``function(x)`` and the map ``v → vᵀ J``; both are differentiable in turn."""
    if transforms():
        value, pull, *_ = torch.func.vjp(function, x)
        return value, lambda v: pull(v)[0]
    recorded = torch.is_grad_enabled() and (x.requires_grad or function(x).requires_grad)
    point = x.clone()
    with torch.enable_grad():
        result = function(point if point.requires_grad else point.requires_grad_())

    def pull_back(v: Tensor) -> Tensor:
        if not result.requires_grad:
            return torch.zeros_like(point)
        return torch.autograd.grad(
            result, point, v, retain_graph=True, create_graph=recorded, materialize_grads=True
        )[0]

    if recorded:
        return result, pull_back
    with torch.no_grad():
        return result.clone(), pull_back


def jacobians(function: Map, rows: Tensor) -> Tensor:
    """Return the Jacobian ``(N, D, D)`` of a function that moves each of ``(N, D)`` by itself."""
    _, pull = linearised(function, rows)
    units = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    return torch.stack([pull(unit.expand_as(rows)) for unit in units], 1)


def wiggle(like: Tensor) -> Tensor:
    """Return a direction that no field singles out, without drawing a random number."""
    order = torch.arange(1, like.numel() + 1, device=like.device) % 10_007
    return order.to(like.dtype).mul(2.4).sin().view(like.shape)


@torch.no_grad()
def fastest_rates(function: Map, rows: Tensor) -> Tensor:
    """Estimate the spectral radius ``(N,)`` of each row's Jacobian, by power iteration."""
    rows = rows.detach()
    centre, direction = function(rows).detach(), wiggle(rows)
    reach = torch.finfo(rows.dtype).eps ** 0.5 * (rows.abs().amax(1, keepdim=True) + 1e-3)
    growths = []
    for _ in range(_POWER_TURNS):
        unit = (direction / direction.abs().amax(1, keepdim=True)).nan_to_num()
        direction = ((function(rows + reach * unit).detach() - centre) / reach).nan_to_num(0, 0, 0)
        growths.append(direction.abs().amax(1))
    # Two turns, since an oscillation hands its growth back and forth between coordinates.
    return growths[-1].sqrt() * growths[-2].sqrt()


@torch.no_grad()
def refuse_randomness(function: Map, x: Tensor, what: str) -> Tensor:
    """Return ``function(x)``, or raise if a second call gives another answer."""
    first, before = function(x).detach(), random_state(x.device)
    gap = (function(x).detach() - first).abs().max()
    drew = not transforms() and not all(map(torch.equal, before, random_state(x.device)))
    # Without a draw, a small change is no noise: spectral normalisation refines itself.
    if gap > (0.0 if drew else 0.05) * first.abs().max():
        raise UnsupportedError(
            f"The field gives other values at each call, as dropout does, and {what} "
            "needs one fixed field. Call eval(), or draw the noise once before the solve. "
            "Fixed steps forwards take a random field."
        )
    return first
