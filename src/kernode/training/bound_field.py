"""A module as a field under other values of its parameters, which carry the gradient."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from kernode.dynamics import MLPField, Signal
from kernode.dynamics.holder import has_hooks
from kernode.dynamics.mlp import Switching
from kernode.dynamics.motion import check_signature
from kernode.dynamics.time_grid import Time, plain_time


class BoundField(Switching):
    """Calls ``module`` with ``values[k]`` in place of ``parameters`` from ``knots[k]`` on."""

    def __init__(
        self,
        module: nn.Module,
        parameters: Sequence[Tensor],
        values: Sequence[Sequence[Tensor]],
        knots: Sequence[float],
    ) -> None:
        super().__init__()
        self.module, self.knots = module, list(knots)
        number = {id(parameter): index for index, parameter in enumerate(parameters)}
        # A tied parameter stands in several places.
        self._places = [
            (part, name, number[id(parameter)])
            for part in module.modules()
            for name, parameter in part._parameters.items()
            if id(parameter) in number
        ]
        for piece, tensors in enumerate(values):
            for index, tensor in enumerate(tensors):
                self.hold(f"piece{piece}_{index}", tensor)
        if len(values) > 1:
            # The models land on the jumps of any signal that a field holds.
            self.jumps = Signal(self.knots, torch.arange(len(self.knots)).double()[:, None])

    @contextmanager
    def piece(self, piece: int) -> Iterator[nn.Module]:
        """Lend the module the values of one piece."""
        own = [part._parameters[name] for part, name, _ in self._places]
        try:
            for part, name, index in self._places:
                part._parameters[name] = getattr(self, f"piece{piece}_{index}")
            yield self.module
        finally:
            for (part, name, _), parameter in zip(self._places, own, strict=True):
                part._parameters[name] = parameter

    def networks(self) -> Iterator[nn.Module]:
        for number in range(len(self.knots) - 1):
            with self.piece(number) as module:
                lent = twin(module, {}) if type(module) is MLPField else module
            yield lent

    def forward(self, t: Time, x: Any, *u: Tensor) -> Any:
        inner = self.knots[1:-1]
        with self.piece(bisect_right(inner, plain_time(t)) if inner else 0) as module:
            try:
                return module(t, x, *u)
            except TypeError:
                check_signature(module, len(u))
                raise


def is_plain_network(module: nn.Module) -> bool:
    """Return whether ``module`` is an ``MLPField`` as it was built, its weights aside."""
    if type(module) is not MLPField:
        return False
    linear = [*module.layers, *([] if module.skip is None else [module.skip])]
    altered = any(has_hooks(part) or "forward" in vars(part) for part in module.modules())
    return not altered and all(type(layer) is nn.Linear for layer in linear)


def twin(module: nn.Module, values: dict[int, Tensor]) -> nn.Module:
    """Return a shallow copy of ``module`` that holds ``values[id(p)]`` for each parameter ``p``."""
    copy = object.__new__(type(module))
    vars(copy).update(
        vars(module),
        _parameters={name: values.get(id(p), p) for name, p in module._parameters.items()},
        _buffers=dict(module._buffers),
        _modules={
            n: part if part is None else twin(part, values) for n, part in module._modules.items()
        },
    )
    return copy
