"""The paper's vector field: one layer under a control."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from kernode.dynamics.activations import Activation, activation_name, resolve_activation
from kernode.dynamics.controls import Control
from kernode.dynamics.holder import as_float_tensor, is_customised
from kernode.dynamics.time_grid import Time, clamped
from kernode.errors import InputError


class VectorField(nn.Module):
    """The velocity ``σ(w(t) x + b(t))``; ``field(t, x)`` also suits ``torchdiffeq.odeint``.

    It maps ``x`` ``(M, d)`` or ``(*batch, M, d)`` to ``(*batch, M, d)``, in the dtype and on the
    device of ``x``. An input ``u``, ``(d,)`` or ``(M, d)``, adds to the bias.

    Args:
        control: The source of ``w(t)`` and ``b(t)``.
        activation: ``identity``, ``relu``, ``sigmoid``, ``tanh``, ``gcu``, or a callable.

    Example:
        >>> from kernode import ConstantControl
        >>> field = VectorField(ConstantControl(torch.eye(1), torch.ones(1)), activation="relu")
        >>> field(0.0, torch.tensor([[-3.0], [2.0]]))
        tensor([[0.],
                [3.]])
    """

    def __init__(self, control: Control, activation: str | Activation = "tanh") -> None:
        super().__init__()
        if not isinstance(control, Control):
            raise InputError(
                f"control must be a kernode control, not {type(control).__name__}. Wrap tensors "
                "in ConstantControl or PiecewiseControl, and functions in FunctionControl."
            )
        self.control = control
        self.activation = resolve_activation(activation)

    @property
    def activation_name(self) -> str | None:
        """The name of the activation if it is built in, else ``None``."""
        return activation_name(self.activation)

    def forward(self, t: Time, x: Tensor, u: Tensor | None = None) -> Tensor:
        given = () if u is None else (u,)
        if x.ndim == 1:
            return self(t, x[None], *given).squeeze(-2)
        return self.velocity(self.initial_state(x), *self.control(t), *given)

    def velocity(self, x: Tensor, w: Tensor, b: Tensor, u: Tensor | None = None) -> Tensor:
        """Return ``σ(w x + b + u)`` for one value of the control, with no check of shapes."""
        w, b = w.to(x), b.to(x)
        if self.control.samples is None:
            b = b.unsqueeze(-2)
        if u is not None:
            b = b + u.to(x)
        # A batch of 1 × 1 matrix products is several times slower than a broadcast.
        return self.activation(torch.addcmul(b, x, w) if x.shape[-1] == 1 else x @ w.mT + b)

    def between(self, start: float, end: float) -> tuple[Callable[..., Tensor], tuple[Tensor, ...]]:
        """Return the field on an interval with no knot inside, and its ``Piece.tensors``.

        It is smooth up to both ends, and runs any hook or subclass's ``forward``.
        """
        if is_customised(self, VectorField):
            low, high = self.control.breaks.clear_of_jumps(start, end)
            return lambda t, x, *u: self(clamped(t, low, high), x, *u), ()
        piece = self.control.piece(start, end)
        return lambda t, x, *u: self.velocity(x, *piece.at(t), *u), piece.tensors

    def initial_state(self, x: Tensor) -> Tensor:
        """Check samples ``(..., M, d)`` and broadcast them to ``(*batch, M, d)``."""
        x, control = as_float_tensor("x", x), self.control
        if x.ndim < 2 or x.shape[-1] != control.dim:
            raise InputError(
                f"x must have shape (M, {control.dim}), one row for each sample, to match the "
                f"control; got {tuple(x.shape)}."
            )
        if control.samples not in (None, x.shape[-2]):
            raise InputError(
                f"This control holds one bias for each of {control.samples} samples, but x has "
                f"{x.shape[-2]}. Pass the samples that it was made for."
            )
        if not control.batch_shape:
            return x.view_as(x)
        try:
            batch = torch.broadcast_shapes(control.batch_shape, x.shape[:-2])
        except RuntimeError:
            raise InputError(
                f"The batch of x, {tuple(x.shape[:-2])}, does not broadcast with the control's, "
                f"{tuple(control.batch_shape)}. Pass x as (M, d) to share it among the controls."
            ) from None
        return x.expand(*batch, *x.shape[-2:])

    def extra_repr(self) -> str:
        return f"activation={self.activation_name or 'custom'}"
