"""The residual network: explicit Euler steps along the field."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from kernode.dynamics.description import fused_states
from kernode.dynamics.model import MOST_STEPS, ParticleModel, check_record, kept
from kernode.dynamics.motion import Field, Motion
from kernode.dynamics.runge_kutta import advanced
from kernode.dynamics.time_grid import Step, Time
from kernode.errors import check_choice, check_count
from kernode.kernels import BACKENDS

__all__ = ["BACKENDS", "ResNet"]


class ResNet(ParticleModel):
    """Layers ``x ← x + Δt f(t, x)``. With a batch of controls, ``(M, d)`` gives ``(*batch, M, d)``.

    A layer that holds a knot of the field or its inputs is split there, so each piece acts for
    exactly its own duration. Overflow and NaN propagate as they do in torch.

    Args:
        field: A ``VectorField``, or any module or function ``f(t, x)``.
        t_final: The time at the output, before or after ``t_start``; a tensor gets a gradient.
        steps: The number of equal layers, at most 10⁸.
        t_start: The time at the input.
        backend: ``torch`` is the plain loop, ``fused`` the CPU kernels, and ``compile`` the field
            under ``torch.compile``, meant for CUDA. They agree up to rounding. ``auto`` takes
            ``fused`` wherever that is clearly faster.
        knots: Times at which your own field jumps or bends.

    Example:
        >>> import torch
        >>> from kernode import ConstantControl, VectorField
        >>> control = ConstantControl(torch.zeros(5, 2, 2), torch.ones(5, 2))
        >>> ResNet(VectorField(control), steps=10)(torch.zeros(7, 2)).shape
        torch.Size([5, 7, 2])
    """

    method = "euler"
    steps: int

    def __init__(
        self,
        field: Field,
        t_final: Time = 1.0,
        steps: int = 100,
        *,
        t_start: Time = 0.0,
        backend: str = "auto",
        knots: Tensor | Sequence[float] = (),
    ) -> None:
        super().__init__(field, t_start, t_final, knots)
        check_choice("backend", backend, BACKENDS)
        self.steps, self.backend = check_count("steps", steps, most=MOST_STEPS), backend

    def _march(self, motion: Motion, x: Tensor, steps: Sequence[Step], keep: list[int]) -> Tensor:
        fused = fused_states(self.backend, motion, self.method, x, steps, keep)
        if fused is not None:
            return fused
        return kept(self._layers(motion, x, steps), keep)

    def _layers(self, motion: Motion, x: Tensor, steps: Sequence[Step]) -> Iterator[Tensor]:
        yield x
        for number, (step, velocity) in enumerate(motion.along(steps)):
            x = advanced(x, step.size, (1.0,), [velocity(step.start, x)])
            if number == 0:
                check_record(x, len(steps))
            yield x

    def extra_repr(self) -> str:
        times = f"t_start={self.t_start}, t_final={self.t_final}"
        return f"{times}, steps={self.steps}, backend={self.backend}"
