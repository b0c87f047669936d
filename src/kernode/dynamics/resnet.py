"""The residual network: explicit Euler steps along the vector field."""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from kernode import kernels
from kernode.dynamics.description import describe
from kernode.dynamics.field import VectorField, check_field
from kernode.dynamics.holder import is_customised
from kernode.dynamics.time_grid import (
    Trajectory,
    check_interval,
    check_steps,
    step_runs,
    uniform_times,
)
from kernode.errors import check_choice
from kernode.kernels import BACKENDS, compiled

__all__ = ["BACKENDS", "ResNet"]


class ResNet(nn.Module):
    """Layers ``x ← x + Δt σ(w(t) x + b(t))``, mapping ``(M, d)`` to ``(*batch, M, d)``.

    A layer that holds a knot of the control is split there, so each piece acts for exactly its
    own duration. Overflow and NaN propagate as they do in torch.

    Args:
        field: The vector field.
        t_final: The time at the output.
        steps: The number of equal layers.
        t_start: The time at the input.
        backend: ``torch`` is the plain loop, ``fused`` the CPU kernels, and ``compile`` the loop
            under ``torch.compile``, meant for CUDA. They agree up to rounding. ``auto`` takes
            ``fused`` wherever that is clearly faster.

    Example:
        >>> from kernode import ConstantControl, VectorField
        >>> control = ConstantControl(torch.zeros(5, 2, 2), torch.ones(5, 2))
        >>> ResNet(VectorField(control), steps=10)(torch.zeros(7, 2)).shape
        torch.Size([5, 7, 2])
    """

    def __init__(
        self,
        field: VectorField,
        t_final: float = 1.0,
        steps: int = 100,
        *,
        t_start: float = 0.0,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.field = check_field(field)
        self.t_start, self.t_final = check_interval(t_start, t_final)
        self.steps = check_steps(steps)
        check_choice("backend", backend, BACKENDS)
        self.backend = backend

    def forward(self, x: Tensor) -> Tensor:
        x = self.field.initial_state(x)
        runs = step_runs(self.t_start, self.t_final, self.steps, self.field.control.breaks)
        fused = kernels.flow_states(self.backend, describe(self.field), x, runs)
        return deque(self._layers(x), maxlen=1)[0] if fused is None else fused

    def trajectory(self, x: Tensor) -> Trajectory:
        """Return times ``(steps + 1,)`` and states ``(steps + 1, *batch, M, d)``.

        This keeps every layer, which the fused kernels do not, so it always runs in torch.
        """
        x = self.field.initial_state(x)
        times = uniform_times(self.t_start, self.t_final, self.steps)
        return Trajectory(times, torch.stack([x, *self._layers(x)]))

    def _layers(self, x: Tensor) -> Iterator[Tensor]:
        field = self.field
        compiles = self.backend == "compile" and not is_customised(field, VectorField)
        for run in step_runs(self.t_start, self.t_final, self.steps, field.control.breaks):
            if compiles:
                piece, size = field.control.piece(run.start, run.end), x.new_full((), run.size)
            else:
                velocity, _ = field.between(run.start, run.end)
            for step in range(run.steps):
                t = run.start + step * run.size
                if compiles:
                    x = compiled(_layer)(field, x.contiguous(), *piece.at(t), size)
                else:
                    x = torch.add(x, velocity(t, x), alpha=run.size)
                if run.on_grid:
                    yield x

    def extra_repr(self) -> str:
        times = f"t_start={self.t_start}, t_final={self.t_final}"
        return f"{times}, steps={self.steps}, backend={self.backend}"


def _layer(field: VectorField, x: Tensor, w: Tensor, b: Tensor, size: Tensor) -> Tensor:
    return x + size * field.velocity(x, w, b)
