"""A control that steers given samples, together with the path on which it takes them."""

import math
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.controllability.spline import Spline
from kernode.controllability.weights import TimeMatrix
from kernode.dynamics.controls import Control, Piece, Time
from kernode.dynamics.time_grid import Knots, check_times
from kernode.errors import InputError


class Response(NamedTuple):
    """How a system answers the inputs ``u(t) = K(t) z``: by ``x(t) = R(t) x0 + G(t) z``.

    Attributes:
        gain: ``K`` ``(m, r)``.
        flow: ``[R G]`` ``(d, d + r)``.
        final: ``[R G]`` at the final time.
        sensitivity: How far one relative slip of the state, at the worst time, moves each column
            of ``final``, ``(d + r,)``.
        error: How far the integration's own rounding may have moved each, ``(d + r,)``.
    """

    gain: Spline
    flow: Spline
    final: Tensor
    sensitivity: Tensor
    error: Tensor


class Plan(Control):
    """The result of ``steer`` and its kin: a control for ``VectorField(plan, "identity")``.

    A plan is fixed when it is made. After changing the weights, make a new one.

    Attributes:
        x0: The starting points ``(M, d)``.
        reached: Where they end ``(M, d)``.
        energy: ``∫|u|² dt`` for each pair ``(M,)``. Unless a system has its own ``B``, ``u = b``.
        distance: The distance ``()`` from all the targets, as one vector, to the reachable set.
        gramian: The controllability Gramian ``(d, d)``; a static control has none.

    Example:
        >>> from kernode import steer
        >>> plan = steer(torch.zeros(1, 1), torch.zeros(1, 1), torch.ones(1, 1), t_final=2.0)
        >>> plan.state(0.5).round(decimals=3), plan.bias(0.5).round(decimals=3)
        (tensor([[0.2500]]), tensor([[0.5000]]))
    """

    x0: Tensor
    reached: Tensor
    energy: Tensor
    distance: Tensor
    gramian: Tensor
    amplitudes: Tensor

    def __init__(
        self,
        rate: TimeMatrix,
        inputs: TimeMatrix | None,
        knots: Knots,
        response: Response,
        shared: bool,
        **tensors: Tensor,
    ) -> None:
        super().__init__()
        self.rate, self.inputs, self.breaks = rate, inputs, knots
        self.gain, self.flow = response.gain, response.flow
        for name, value in tensors.items():
            self.hold(name, value)
        self.dim, self.batch_shape = self.x0.shape[1], torch.Size()
        self.samples = None if shared else len(self.x0)

    def bias(self, t: Time) -> Tensor:
        """Return ``b(t)`` ``(M, d)``. Outside the interval it keeps its value at the end."""
        bias = self._bias(self._clamp(t), self.amplitudes, self.gain.coefficients)
        return bias.expand(self.x0.shape)

    def input(self, t: Time) -> Tensor:
        """Return ``u(t)`` ``(M, m)``, of which the bias is ``B(t) u(t)``."""
        gain = self.gain(self._clamp(t)).to(self.amplitudes)
        return (self.amplitudes @ gain.mT).expand(len(self.x0), -1)

    def state(self, t: Time) -> Tensor:
        """Return the exact positions ``(M, d)`` at a time within the interval."""
        # A tensor brings the rounding of its own dtype to the check.
        times = t.detach().reshape(-1) if isinstance(t, Tensor) else [t]
        self._clamp(t)
        (time,) = check_times(times, self.breaks.times[0], self.breaks.times[-1])
        flow = self.flow(time).to(self.x0)
        return self.x0 @ flow[:, : self.dim].mT + self.amplitudes @ flow[:, self.dim :].mT

    def subset(self, rows: Tensor | Sequence[int] | slice) -> "Plan":
        """Return the plan of some pairs, as for a mini-batch; ``distance`` stays that of all."""
        picked = torch.arange(len(self.x0), device=self.x0.device)[rows].reshape(-1)
        part = copy(self)
        part._buffers = dict(self._buffers)
        part.x0, part.reached = self.x0[picked], self.reached[picked]
        part.energy = self.energy[picked]
        if self.samples is not None:
            part.amplitudes, part.samples = self.amplitudes[picked], len(picked)
        return part

    def forward(self, t: Time) -> tuple[Tensor, Tensor]:
        return self._at(self._clamp(t), self.amplitudes, self.gain.coefficients)

    def piece(self, start: float, end: float) -> Piece:
        # The views stop the adjoint method from going through the whole solve at every step.
        held = tuple(t.view_as(t) for t in (self.amplitudes, self.gain.coefficients))
        margin = min(self.breaks.slack, (end - start) / 4)
        low, high = math.nextafter(start + margin, end), math.nextafter(end - margin, start)
        return Piece(lambda t: self._at(min(max(float(t), low), high), *held), held)

    def _at(self, t: float, amplitudes: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        bias = self._bias(t, amplitudes, coefficients)
        return self.rate(t).to(bias), bias[0] if self.samples is None else bias

    def _bias(self, t: float, amplitudes: Tensor, coefficients: Tensor) -> Tensor:
        gain = self.gain.evaluate(coefficients, t).to(amplitudes)
        return amplitudes @ (gain if self.inputs is None else self.inputs(t).to(gain) @ gain).mT

    def _clamp(self, t: Time) -> float:
        try:
            time = float(t.detach() if isinstance(t, Tensor) else t)
        except (TypeError, ValueError, RuntimeError):
            time = math.nan
        if math.isnan(time):
            raise InputError(f"t must be one number, not {t!r}. Loop over several times.")
        return min(max(time, self.breaks.times[0]), self.breaks.times[-1])
