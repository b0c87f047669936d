"""A trained flow together with the scaling and read-out around it."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn

from kernode.dynamics import MLPField, NeuralODE, ResNet, VectorField
from kernode.dynamics.holder import as_float_tensor
from kernode.errors import InputError
from kernode.numerics import widened, without_autocast
from kernode.training.features import Cells, Column, Features
from kernode.training.readout import Readout
from kernode.training.stored_fields import OwnCode, restore_flow, store_flow

_AFFINE_PARTS = ("mean", "scale", "lift", "weight", "bias")


class Predictor(nn.Module):
    """Maps rows ``(M, len(inputs))`` in the data's units to targets, or to class scores.

    It computes ``flow((x - mean) / scale @ lift) @ weight + bias`` in its own dtype, float32 at
    the least, and returns the dtype of ``x``. Class scores are logits, in the order of ``classes``.
    With ``features``, ``x`` passes through them first, and they take the place of the inputs in
    the shapes below. ``read`` turns a table into ``x``.

    Args:
        flow: The model, with one control or any other field.
        inputs: The input columns' names, in order.
        outputs: The target columns' names, or the label column's.
        classes: The classes' names; empty unless this is a classifier.
        mean: ``(len(inputs),)``; zero if not given.
        scale: ``(len(inputs),)``; one if not given.
        lift: ``(len(inputs), d)``, which pads or projects; the identity if not given.
        weight: The read-out ``(d, k)``; the identity if not given.
        bias: ``(k,)``; zero if not given.
        features: How categories, dates and gaps become numbers.

    Example:
        >>> from kernode import ConstantControl, VectorField
        >>> still = ResNet(VectorField(ConstantControl(torch.zeros(1, 1), torch.zeros(1))))
        >>> Predictor(still, ["x"], ["y"], bias=torch.ones(1))(torch.zeros(1, 1))
        tensor([[1.]])
    """

    mean: Tensor
    scale: Tensor
    lift: Tensor
    weight: Tensor
    bias: Tensor
    features: Features | None = None
    #: The options of ``read_table`` under which the training table was read.
    reading: Mapping[str, Any] = {}

    def __init__(
        self,
        flow: ResNet | NeuralODE,
        inputs: Sequence[str],
        outputs: Sequence[str],
        classes: Sequence[str] = (),
        *,
        mean: Tensor | None = None,
        scale: Tensor | None = None,
        lift: Tensor | None = None,
        weight: Tensor | None = None,
        bias: Tensor | None = None,
        features: Features | None = None,
    ) -> None:
        super().__init__()
        self.flow, self.features = flow, features
        self.inputs, self.outputs, self.classes = list(inputs), list(outputs), list(classes)
        if features and [column.name for column in features.columns] != self.inputs:
            raise InputError(f"features must have one column for each of {self.inputs}, in order.")
        columns = len(features.names if features else inputs)
        width, field = len(classes or outputs), flow.field
        if isinstance(field, VectorField):
            dim, device = field.control.dim, field.control(flow.t_start)[0].device
        else:
            dim = columns if lift is None else lift.shape[-1]
            dim = field.dim if isinstance(field, MLPField) else dim
            device = next(chain(flow.parameters(), flow.buffers()), torch.empty(0)).device
        for name, value, default in (
            ("mean", mean, torch.zeros(columns)),
            ("scale", scale, torch.ones(columns)),
            ("lift", lift, torch.eye(columns, dim)),
            ("weight", weight, torch.eye(dim, width)),
            ("bias", bias, torch.zeros(width)),
        ):
            tensor = default if value is None else value
            if tensor.shape != default.shape:
                raise InputError(
                    f"{name} must have shape {tuple(default.shape)}, not {tuple(tensor.shape)}."
                )
            self.register_buffer(name, tensor.detach().to(device, torch.float64, copy=True))

    def read(self, table: Cells, names: Sequence[str] | None = None) -> Tensor:
        """Return ``x`` ``(rows, len(inputs))`` from a table; ``names`` stand for the inputs."""
        features = self.features or Features([Column(name) for name in self.inputs])
        return features.read(table, names)

    def encode(self, x: Tensor) -> Tensor:
        """Return the flow's initial state ``(M, d)`` for rows in the data's units."""
        x = as_float_tensor("x", x)
        if x.ndim < 2 or x.shape[-1] != len(self.inputs):
            raise InputError(
                f"x must have shape (M, {len(self.inputs)}), with the columns {self.inputs} in "
                f"that order; got {tuple(x.shape)}."
            )
        mean = widened(self.mean)
        with without_autocast(mean.device):
            x = self.features(x.to(mean)) if self.features else x.to(mean)
            return self._for_field((x - mean) / self.scale @ widened(self.lift))

    def decode(self, state: Tensor) -> Tensor:
        """Return the outputs ``(..., M, k)`` for states ``(..., M, d)``."""
        return Readout(self.weight, self.bias).apply(state)

    def forward(self, x: Tensor) -> Tensor:
        x = as_float_tensor("x", x)
        return self.decode(self.flow(self.encode(x))).to(x)

    def stored(self) -> dict[str, Any]:
        """Return the entries of ``model.pt``."""
        probe = torch.linspace(-1, 1, 7 * len(self.mean), dtype=torch.float64).view(7, -1)
        return {
            **store_flow(self.flow, self._for_field(probe.to(self.lift) @ self.lift)),
            **{name: getattr(self, name) for name in ("inputs", "outputs", "classes")},
            **{name: getattr(self, name).detach().cpu().clone() for name in _AFFINE_PARTS},
            **({"columns": self.features.stored()} if self.features else {}),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], code: OwnCode) -> Self:
        """Undo ``stored``."""
        names = stored["inputs"], stored["outputs"], stored["classes"]
        features = Features.restored(stored["columns"]) if "columns" in stored else None
        parts = {name: stored[name] for name in _AFFINE_PARTS}
        return cls(restore_flow(stored, code), *names, **parts, features=features)

    def _for_field(self, state: Tensor) -> Tensor:
        """Convert to the dtype of a user's module, which need not follow its input as ours do."""
        if isinstance(self.flow.field, VectorField | MLPField):
            return state
        return state.to(next((p for p in self.flow.parameters() if p.is_floating_point()), state))

    def extra_repr(self) -> str:
        classes = f", classes={self.classes}" if self.classes else ""
        return f"inputs={self.inputs}, outputs={self.outputs}{classes}"
