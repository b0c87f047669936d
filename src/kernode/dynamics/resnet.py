"""The residual network: explicit Euler steps along the vector field."""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from kernode.dynamics.field import VectorField, check_field
from kernode.dynamics.time_grid import (
    Trajectory,
    check_interval,
    check_steps,
    step_runs,
    uniform_times,
)


class ResNet(nn.Module):
    """Layers ``x ← x + Δt σ(w(t) x + b(t))``, mapping ``(M, d)`` to ``(*batch, M, d)``.

    A layer that holds a knot of the control is split there, so each piece acts for exactly its
    own duration. Overflow and NaN propagate as they do in torch.

    Args:
        field: The vector field.
        t_final: The time at the output.
        steps: The number of equal layers.
        t_start: The time at the input.

    Example:
        >>> from kernode import ConstantControl, VectorField
        >>> control = ConstantControl(torch.zeros(5, 2, 2), torch.ones(5, 2))
        >>> ResNet(VectorField(control), steps=10)(torch.zeros(7, 2)).shape
        torch.Size([5, 7, 2])
    """

    def __init__(
        self, field: VectorField, t_final: float = 1.0, steps: int = 100, *, t_start: float = 0.0
    ) -> None:
        super().__init__()
        self.field = check_field(field)
        self.t_start, self.t_final = check_interval(t_start, t_final)
        self.steps = check_steps(steps)

    def forward(self, x: Tensor) -> Tensor:
        return deque(self._layers(self.field.initial_state(x)), maxlen=1)[0]

    def trajectory(self, x: Tensor) -> Trajectory:
        """Return times ``(steps + 1,)`` and states ``(steps + 1, *batch, M, d)``."""
        x = self.field.initial_state(x)
        times = uniform_times(self.t_start, self.t_final, self.steps)
        return Trajectory(times, torch.stack([x, *self._layers(x)]))

    def _layers(self, x: Tensor) -> Iterator[Tensor]:
        control = self.field.control
        for run in step_runs(self.t_start, self.t_final, self.steps, control.breaks):
            piece, size = control.piece(run.start, run.end), run.size
            for step in range(run.steps):
                w, b = piece.at(run.start + step * size)
                x = torch.add(x, self.field.velocity(x, w, b), alpha=size)
                if run.on_grid:
                    yield x

    def extra_repr(self) -> str:
        return f"t_start={self.t_start}, t_final={self.t_final}, steps={self.steps}"
