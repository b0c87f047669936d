"""How a field becomes velocities at the faces of a mesh.

A reader works in two parts. ``read`` returns a few small tensors that describe the field at some
times, and ``normals`` turns them into velocities at every face. Only the first is kept between
checkpoints.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from kernode.dynamics import PiecewiseLinearControl, VectorField
from kernode.dynamics.holder import is_customised
from kernode.dynamics.motion import Motion
from kernode.dynamics.time_grid import Span, Time, clamped, smooth_intervals
from kernode.errors import InputError
from kernode.meanfield.mesh import Mesh
from kernode.meanfield.timeline import Timeline
from kernode.numerics import carries_derivative, in_float32

Rows = NDArray[np.int64]
# Tensors that share their leading axes: times, then controls.
Reading = tuple[Tensor, ...]
_POINTS_AT_ONCE = 2**16


class Reader(ABC):
    """A field on a mesh.

    Attributes:
        batch: The shape of its batch of controls.
        steady: Whether it is constant between knots.
        equal_steps: Whether automatic steps are equal, as for any function of time.
        linear: Whether its readings are linear in time between knots.
        self_contained: Whether ``normals`` depends on nothing but the reading.
        trusted: Whether it runs none of the user's code, so that it always gives the same values.
        hidden: About how many values of its own autograd keeps for each face.
    """

    batch = torch.Size()
    linear = self_contained = trusted = equal_steps = False
    hidden = 0

    def __init__(self, motion: Motion, mesh: Mesh) -> None:
        self.motion, self.field, self.mesh = motion, motion.field, mesh
        self.steady = motion.steady and not (motion.inputs is not None and motion.inputs.linear)

    @abstractmethod
    def read(self, times: Sequence[tuple[Span, Sequence[Time]]], rows: Rows) -> Reading:
        """Describe the controls ``rows`` at the times of each smooth span: ``(T, R, ...)``."""

    @abstractmethod
    def normals(self, *reading: Tensor) -> Iterator[Tensor]:
        """Yield each axis's normal velocities ``(N, faces)`` for a reading ``(N, ...)``."""

    @abstractmethod
    def finite(self, *reading: Tensor) -> Tensor:
        """Return where a reading is finite, in the shape of its leading axes."""


class LayerReader(Reader):
    """Reads ``w`` and ``b`` of a ``VectorField``, so that many times and controls go at once."""

    field: VectorField

    def __init__(self, motion: Motion, mesh: Mesh, half: bool) -> None:
        super().__init__(motion, mesh)
        control = self.field.control
        ramps = type(control) is PiecewiseLinearControl and not is_customised(
            control, type(control)
        )
        self.batch, self.linear = control.batch_shape, ramps or motion.steady
        self.equal_steps = not self.linear
        self.self_contained = type(self.field) is VectorField and bool(self.field.activation_name)
        self.trusted = self.self_contained and self.linear
        self._widely: Callable[[Any], Any] = in_float32 if half else lambda function: function
        like = mesh.faces[0]
        self._input_near = None if motion.inputs is None else motion.inputs.pieces(like)

    def read(self, times: Sequence[tuple[Span, Sequence[Time]]], rows: Rows) -> Reading:
        w, b = zip(*(pair for span, own in times for pair in self._pairs(span, own)), strict=True)
        dim = self.mesh.grid.dim
        return self._stacked(w, rows, dim, dim), self._stacked(b, rows, dim)

    def normals(self, *reading: Tensor) -> Iterator[Tensor]:
        velocity = self._widely(self.field.velocity)
        for axis, faces in enumerate(self.mesh.faces):
            yield velocity(faces, *reading)[..., axis]

    def finite(self, *reading: Tensor) -> Tensor:
        # A bounded activation would hide an infinite weight.
        w, b = reading
        return w.isfinite().flatten(-2).all(-1) & b.isfinite().all(-1)

    def _pairs(self, span: Span, times: Sequence[Time]) -> list[tuple[Tensor, Tensor]]:
        control, knots = self.field.control, self.motion.knots
        # A piece is made afresh, since views from the planning record no gradient.
        at, inside = self._widely(control.piece(*span).at), times
        if knots.times and knots is not control.breaks and not self.linear:
            inside = [clamped(t, *knots.clear_of_jumps(*span)) for t in times]
        pairs = [at(t) for t in inside]
        if self._input_near is None:
            return pairs
        piece = self._input_near(sum(span) / 2)
        inputs = (piece(t).flatten() for t in times)
        return [(w, b.to(u) + u) for (w, b), u in zip(pairs, inputs, strict=True)]

    def _stacked(self, parts: Sequence[Tensor], rows: Rows, *ending: int) -> Tensor:
        shape = (*self.batch, *ending)
        whole = torch.stack([part if part.shape == shape else part.expand(shape) for part in parts])
        whole = whole.to(self.mesh.device, self.mesh.dtype).reshape(len(parts), -1, *ending)
        if len(rows) == self.batch.numel():
            return whole
        return whole[:, torch.as_tensor(rows, device=whole.device)]


class CallReader(Reader):
    """Calls any ``f(t, x)`` on the faces, once for each time. A reading is a time and its span."""

    def __init__(self, motion: Motion, mesh: Mesh, timeline: Timeline) -> None:
        super().__init__(motion, mesh)
        self._points = torch.cat(mesh.faces).split(_POINTS_AT_ONCE)
        # Under torch.func the time cannot be watched, so what is seen must not change the steps.
        self.equal_steps = not self.steady
        if not (self.steady or (motion.inputs is not None and motion.inputs.linear)):
            spans = smooth_intervals(timeline.start, timeline.end, motion.knots)
            self.steady = all(self._ignores_time(span) for span in spans)
        parts = self.field.modules() if isinstance(self.field, nn.Module) else ()
        self.hidden = 2 * sum(part.out_features for part in parts if isinstance(part, nn.Linear))

    def read(self, times: Sequence[tuple[Span, Sequence[Time]]], rows: Rows) -> Reading:
        flat = [t for _, own in times for t in own]
        spans = [span for span, own in times for _ in own]
        return torch.stack([*map(_exact, flat)])[:, None], _exact(spans)[:, None]

    def normals(self, *reading: Tensor) -> Iterator[Tensor]:
        times, spans = reading
        moments = times.unbind() if carries_derivative(times) else times.tolist()
        found, last = [], None
        for time, (low, high) in zip(moments, spans.tolist(), strict=True):
            # A step of a higher order ends at the time at which the next one starts.
            if isinstance(time, Tensor) or (time, low, high) != last:
                velocity, last = self.motion.between((low, high)), (time, low, high)
                parts = [velocity(time, points) for points in self._points]
            found += parts
        whole = torch.cat(found).view(len(times), -1, self.mesh.grid.dim)
        for axis, part in enumerate(whole.split([*map(len, self.mesh.faces)], 1)):
            yield part[..., axis]

    def finite(self, *reading: Tensor) -> Tensor:
        return torch.ones(reading[0].shape, dtype=torch.bool, device=self.mesh.device)

    @torch.no_grad()
    def _ignores_time(self, span: Span) -> bool:
        span, time = (min(span), max(span)), sum(span) / 2
        for points in self._points:
            watched, blind = copy(self.motion), copy(self.motion)
            watched.watch_time = True
            velocity = watched.between(span)(time, points)
            if not watched.ignores_time:
                return False
            # torch.tensor(t) reads the time unseen, so it must also do without any value.
            blind.field = lambda t, *others: self.field(t.to("meta"), *others)
            try:
                if not torch.equal(blind.between(span)(time, points), velocity):
                    return False
            except Exception:  # The user's code may fail in any way.
                return False
        return True


def reader_for(motion: Motion, mesh: Mesh, timeline: Timeline, half: bool) -> Reader:
    """Return the fastest reader that computes the field; ``half`` widens what it reads."""
    field = motion.field
    if not isinstance(field, VectorField):
        return CallReader(motion, mesh, timeline)
    own_inputs = motion.inputs is not None and type(field).velocity is not VectorField.velocity
    if not (own_inputs or is_customised(field, VectorField)):
        return LayerReader(motion, mesh, half)
    if field.control.batch_shape:
        raise InputError(
            "For a batch of controls the solver reads field.velocity(x, w, b), so it would skip "
            "this field's hooks, its own forward or its own use of inputs. Override velocity "
            "instead, or solve for one control at a time."
        )
    return CallReader(motion, mesh, timeline)


def _exact(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")
