"""A control that steers given samples, together with the path on which it takes them."""

import math
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from kernode.controllability.modes import beyond_autocast, is_differentiated
from kernode.controllability.spline import Spline
from kernode.controllability.weights import TimeMatrix
from kernode.dynamics.controls import Control, Piece, Time
from kernode.dynamics.time_grid import Knots, check_times
from kernode.errors import InputError
from kernode.numerics import (
    is_recording,
    refuse_frozen_branches,
    transforms,
)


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
        return bias.to(self.x0.dtype).expand(self.x0.shape)

    def input(self, t: Time) -> Tensor:
        """Return ``u(t)`` ``(M, m)``, of which the bias is ``B(t) u(t)``."""
        inputs = apply_matrix(self.gain(self._clamp(t)), self.amplitudes)
        return inputs.to(self.x0.dtype).expand(len(self.x0), -1)

    def state(self, t: Time) -> Tensor:
        """Return the exact positions ``(M, d)`` at a time within the interval."""
        # A tensor brings the rounding of its own dtype to the check.
        times = t.detach().reshape(-1) if isinstance(t, Tensor) else [t]
        free, forced = self.flow(self._clamp(t)).tensor_split([self.dim], -1)
        check_times(times, self.breaks.times[0], self.breaks.times[-1])
        return (apply_matrix(free, self.x0) + apply_matrix(forced, self.amplitudes)).to(self.x0)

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
        w, bias = self._at(self._clamp(t), self.amplitudes, self.gain.coefficients)
        return w.to(self.x0.dtype), bias.to(self.x0.dtype)

    def piece(self, start: float, end: float) -> Piece:
        # The views stop the adjoint method from going through the whole solve at every step.
        held = tuple(t.view_as(t) for t in (self.amplitudes, self.gain.coefficients))
        margin = min(self.breaks.slack, (end - start) / 4)
        low, high = math.nextafter(start + margin, end), math.nextafter(end - margin, start)
        return Piece(lambda t: self._at(min(max(float(t), low), high), *held), held)

    def _at(self, t: Time, amplitudes: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        bias = self._bias(t, amplitudes, coefficients)
        return self.rate(t).to(bias), bias[0] if self.samples is None else bias

    def _bias(self, t: Time, amplitudes: Tensor, coefficients: Tensor) -> Tensor:
        gain = self.gain.evaluate(coefficients, t)
        if self.inputs is not None:
            gain = apply_matrix(self.inputs(t), gain.mT).mT
        return apply_matrix(gain, amplitudes)

    def _clamp(self, t: Time) -> Time:
        return clamp_time(t, self.breaks.times[0], self.breaks.times[-1])


def apply_matrix(matrix: Tensor, rows: Tensor) -> Tensor:
    """Return ``rows @ matrixᵀ`` in the rows' dtype, or float32 if that is wider."""
    wide = beyond_autocast(rows)
    return (wide @ matrix.to(wide).mT).to(torch.promote_types(rows.dtype, torch.float32))


def clamp_time(t: Time, start: float, end: float) -> Time:
    """Return the nearest time of the interval: a number, unless it carries a derivative."""
    what, way_out = "This control", "Give the time as a Python number."
    if isinstance(t, Tensor) and is_recording():
        refuse_frozen_branches(what, way_out)
    try:
        time = float(t.detach() if isinstance(t, Tensor) else t)
    except (TypeError, ValueError, RuntimeError):
        if "Vmap" in transforms():
            refuse_frozen_branches(what, way_out)
        time = math.nan
    if math.isnan(time):
        raise InputError(f"t must be one number, not {t!r}. Loop over several times.")
    if isinstance(t, Tensor) and start <= time <= end and is_differentiated(t):
        return t.reshape(()).double()
    return min(max(time, start), end)
