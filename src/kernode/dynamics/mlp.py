"""The built-in network field."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor, nn

from kernode.dynamics.activations import Activation, activation_name, resolve_activation
from kernode.dynamics.holder import TensorHolder, as_float_tensor
from kernode.dynamics.time_grid import Time
from kernode.errors import InputError, Remedy, check_count
from kernode.limits import check_fits

_WIDEST, _DEEPEST = 1_000_000, 1000


class MLPField(nn.Module):
    """A perceptron from ``x`` ``(..., M, dim)``, any inputs and optionally ``t`` to a velocity.

    It works in the dtype and on the device of ``x``. ``layers`` holds its ``nn.Linear`` maps, the
    first of which reads ``[x, u, t]``.

    Args:
        dim: The dimension of the state.
        width: The units of each hidden layer.
        depth: The number of hidden layers; 0 makes the field affine.
        activation: ``identity``, ``relu``, ``sigmoid``, ``tanh``, ``gcu``, or a callable.
        inputs: The size ``k`` of the input ``u``, which is ``(k,)`` or ``(M, k)``.
        time_dependent: Whether it also reads the time.
        linear: Whether to add a linear term in ``[x, u, t]``, which ``skip`` holds.

    Example:
        >>> MLPField(3, width=8, inputs=2)(0.0, torch.zeros(5, 3), torch.ones(2)).shape
        torch.Size([5, 3])
    """

    def __init__(
        self,
        dim: int,
        width: int = 64,
        depth: int = 2,
        activation: str | Activation = "tanh",
        inputs: int = 0,
        *,
        time_dependent: bool = False,
        linear: bool = False,
    ) -> None:
        super().__init__()
        self.dim = check_count("dim", dim, most=_WIDEST)
        self.width = check_count("width", width, most=_WIDEST)
        self.depth = check_count("depth", depth, least=0, most=_DEEPEST)
        self.inputs = check_count("inputs", inputs, least=0, most=_WIDEST)
        self.time_dependent = bool(time_dependent)
        sizes = [self.dim + self.inputs + self.time_dependent, *[self.width] * self.depth, self.dim]
        weights = sum((n + 1) * m for n, m in pairwise(sizes))
        remedies = Remedy("reduce {}", "width"), Remedy("reduce {}", "depth")
        check_fits(f"A network of {weights:,} weights", 8 * weights, remedies)
        self.layers = nn.ModuleList(nn.Linear(n, m) for n, m in pairwise(sizes))
        self.skip = nn.Linear(sizes[0], self.dim, bias=False) if linear else None
        self.activation = resolve_activation(activation)

    @property
    def activation_name(self) -> str | None:
        """The name of the activation if it is built in, else ``None``."""
        return activation_name(self.activation)

    def forward(self, t: Time, x: Tensor, u: Tensor | None = None) -> Tensor:
        given = 0 if u is None else u.shape[-1] if u.ndim else -1
        if x.shape[-1:] != (self.dim,) or given != self.inputs:
            raise InputError(
                f"This MLPField takes x (M, {self.dim}) and {self.inputs} inputs; got x "
                f"{tuple(x.shape)} and {'no inputs' if u is None else f'u {tuple(u.shape)}'}. Set "
                "its dim and inputs to match, and pass the model inputs=Signal(times, values)."
            )
        extras = [] if u is None else [u.to(x)]
        if self.time_dependent:
            extras.append(t.to(x)[..., None] if isinstance(t, Tensor) else x.new_full((1,), t))
        units = as_float_tensor("x", x)
        if extras:
            units = torch.cat([units, *(part.expand(*x.shape[:-1], -1) for part in extras)], -1)
        read, (*hidden, last) = units, self.layers
        for layer in hidden:
            units = self.activation(_apply(layer, units))
        velocity = _apply(last, units)
        return velocity if self.skip is None else velocity + _apply(self.skip, read)

    def extra_repr(self) -> str:
        return (
            f"activation={self.activation_name or 'custom'}, time_dependent={self.time_dependent}"
        )


class Switching(TensorHolder):
    """A field that is one network, with other weights between each two of its ``knots``."""

    knots: list[float]

    @abstractmethod
    def networks(self) -> Iterator[nn.Module]:
        """Yield the network of each piece, so that the kernels can stand in for them."""


def _apply(layer: nn.Module, x: Tensor) -> Tensor:
    weight = next(layer.parameters())
    if weight.dtype == x.dtype and weight.device == x.device:
        return layer(x)
    # The layer's own hooks, such as those of pruning, must still run.
    tensors = {**dict(layer.named_parameters()), **dict(layer.named_buffers())}
    return torch.func.functional_call(layer, {n: t.to(x) for n, t in tensors.items()}, (x,))
