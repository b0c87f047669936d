"""A residual network whose layers may differ in width."""

from collections import deque
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from kernode.dynamics.activations import Activation, resolve_activation
from kernode.dynamics.holder import TensorHolder, as_float_tensor
from kernode.errors import InputError
from kernode.numerics import in_float32, widened, without_autocast


class _Layer(TensorHolder):
    w: Tensor
    b: Tensor
    skip: Tensor

    def __init__(self, index: int, w: Tensor, b: Tensor, skip: Tensor | None) -> None:
        super().__init__()
        self.hold("w", w)
        self.hold("b", b)
        if self.w.ndim < 2 or self.b.shape[-1:] != self.w.shape[-2:-1]:
            raise InputError(
                f"Layer {index} needs w (*batch, n_out, n_in) and b (*batch, n_out); got w "
                f"{tuple(self.w.shape)} and b {tuple(self.b.shape)}."
            )
        rows, columns = self.w.shape[-2:]
        self.hold("skip", torch.eye(rows, columns).to(self.w) if skip is None else skip)
        if self.skip.shape[-2:] != (rows, columns):
            raise InputError(
                f"Layer {index} needs a skip matrix ({rows}, {columns}), as its weight is; got "
                f"{tuple(self.skip.shape)}."
            )

    def check(self, index: int, x: Tensor) -> None:
        """Raise unless this layer can take ``x``."""
        if x.ndim < 2 or x.shape[-1] != self.w.shape[-1]:
            raise InputError(
                f"Layer {index} takes (M, {self.w.shape[-1]}) but receives {tuple(x.shape)}. "
                "Make the widths of x and of the weights agree."
            )
        batches = x.shape[:-2], self.w.shape[:-2], self.b.shape[:-1], self.skip.shape[:-2]
        try:
            torch.broadcast_shapes(*batches)
        except RuntimeError:
            raise InputError(
                f"In layer {index}, the batches of x, w, b and the skip matrix do not broadcast: "
                f"{', '.join(str(tuple(batch)) for batch in batches)}. Give them one batch shape."
            ) from None


class GeneralResNet(nn.Module):
    """Layers ``x ← A(κ) x + Δt σ(w(κ) x + b(κ))``, from ``(M, n_0)`` to ``(*batch, M, n_last)``.

    Args:
        weights: One ``(*batch, n_out, n_in)`` tensor for each layer.
        biases: One ``(*batch, n_out)`` tensor for each layer.
        skips: The matrices ``A(κ)``, shaped like the weights. ``None``, for all layers or for
            one, keeps the leading coordinates and pads with zeros.
        activation: A built-in name or a callable.
        step_size: The factor ``Δt``.

    Example:
        >>> weights, biases = [torch.ones(3, 2), torch.ones(1, 3)], [torch.ones(3), torch.ones(1)]
        >>> GeneralResNet(weights, biases)(torch.zeros(7, 2)).shape
        torch.Size([7, 1])
    """

    def __init__(
        self,
        weights: Sequence[Tensor],
        biases: Sequence[Tensor],
        skips: Sequence[Tensor | None] | None = None,
        activation: str | Activation = "tanh",
        step_size: float = 1.0,
    ) -> None:
        super().__init__()
        skips = [None] * len(weights) if skips is None else skips
        if not len(weights) == len(biases) == len(skips) > 0:
            raise InputError(
                "Give one weight, bias and skip matrix for each of at least one layer; got "
                f"{len(weights)}, {len(biases)} and {len(skips)}."
            )
        if not 0 < step_size < float("inf"):
            raise InputError(f"step_size must be positive and finite, not {step_size}.")
        parts = zip(weights, biases, skips, strict=True)
        self.layers = nn.ModuleList(_Layer(index, *part) for index, part in enumerate(parts))
        self.activation = resolve_activation(activation)
        self.step_size = step_size

    def forward(self, x: Tensor) -> Tensor:
        return deque(self._states(x), maxlen=1)[0]

    def trajectory(self, x: Tensor) -> list[Tensor]:
        """Return the input and each layer's output; a list, because the widths differ."""
        return list(self._states(x))

    def _states(self, x: Tensor) -> Iterator[Tensor]:
        x = as_float_tensor("x", x)
        yield x
        x, dtype = widened(x), x.dtype
        activation = self.activation if x.dtype == dtype else in_float32(self.activation)
        for index, layer in enumerate(self.layers):
            assert isinstance(layer, _Layer)
            layer.check(index, x)
            with without_autocast(x.device):
                residual = activation(x @ layer.w.to(x).mT + layer.b.to(x).unsqueeze(-2))
                x = x @ layer.skip.to(x).mT + self.step_size * residual
            yield x.to(dtype)
