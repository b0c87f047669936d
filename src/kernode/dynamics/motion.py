"""Any field, bound to one call of a model: its inputs, its knots and the layout of its state."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from kernode.dynamics.controls import Control
from kernode.dynamics.field import VectorField
from kernode.dynamics.holder import as_float_tensor, is_customised
from kernode.dynamics.mlp import MLPField
from kernode.dynamics.probes import WatchedTime, is_opaque
from kernode.dynamics.runge_kutta import Velocity
from kernode.dynamics.signal import Signal
from kernode.dynamics.time_grid import Knots, Span, Step, Time, clamped
from kernode.errors import InputError
from kernode.kernels import compiled
from kernode.numerics import in_float32, is_eager, widened

Field = Callable[..., Any]
_MISMATCHES = ("shape", "size", "dtype", "scalar type", "device", "dimension")


def check_field(field: Field) -> Field:
    """Return ``field``, or raise unless it can be called."""
    if isinstance(field, type):
        raise InputError(f"field is a class. Pass an instance, {field.__name__}().")
    if isinstance(field, Control):
        raise InputError("field is a control. Wrap it: VectorField(control, activation).")
    if not callable(field):
        raise InputError(
            f"field must be a VectorField, or any module or function f(t, x), not "
            f"{type(field).__name__}."
        )
    return field


class Motion:
    """What a model needs to move ``x`` between ``start`` and ``end``, whatever the field.

    Attributes:
        state: ``x`` as one tensor in at least float32, broadcast to the batch of any control.
        sample_axis: The axis of ``state`` that counts the samples.
        knots: The times at which the field or its inputs may jump or bend.
        steady: Whether the field is known to read no time between knots, except by its inputs.
        ignores_time: Whether its first call did not look at the time, if ``watch_time`` was set.
    """

    watch_time = ignores_time = False

    def __init__(
        self,
        field: Field,
        x: Any,
        inputs: Signal | None,
        knots: Knots,
        start: float,
        end: float,
        compiles: bool = False,
    ) -> None:
        self.field, self.inputs, self.sample_axis, self.steady = field, inputs, 0, False
        self._compiles = compiles
        self._parts: list[torch.Size] | None = None
        if isinstance(field, VectorField):
            x, self.sample_axis = field.initial_state(x), -2
            plain = not is_customised(field, VectorField)
            control = field.control
            self.steady = plain and control.stepwise and not is_customised(control, type(control))
        elif isinstance(x, tuple) and x and all(isinstance(part, Tensor) for part in x):
            self._parts = [part.shape for part in x]
            shared = len({shape[:1] for shape in self._parts}) == 1 and x[0].ndim and len(x[0])
            self._rows = len(x[0]) if shared else 1
            x = self._packed([as_float_tensor("x", part) for part in x])
        else:
            x = as_float_tensor("x", x)
            if isinstance(field, MLPField):
                self.sample_axis = -min(x.ndim, 2)
                self.steady = not (field.time_dependent or is_customised(field, MLPField))
        self.state, self._dtype, self._tried = widened(x), x.dtype, False
        self._wrap: Callable[[Velocity], Velocity] | None = None

        inner = field.modules() if isinstance(field, nn.Module) else ()
        own = [knots, *(part.breaks for part in inner if isinstance(part, Control | Signal))]
        for part in own:
            part.inside(start, end)
        self._jumps = self.knots = Knots.union(own)
        if inputs is not None:
            self._check_inputs(inputs)
            self.knots = Knots.union([*own, inputs.covering(start, end)])
            self._input_near = inputs.pieces(self.state)

    @property
    def is_extended(self) -> bool:
        """Whether it moves other states than the field does, as ``extended`` makes it."""
        return self._wrap is not None

    @property
    def is_packed(self) -> bool:
        """Whether the state stands for a tuple."""
        return self._parts is not None

    def between(self, span: Span) -> Velocity:
        """Return the field on a span with no knot inside; it is smooth up to both ends."""
        field = self._smooth(span)
        if self._dtype != self.state.dtype:
            field = in_float32(field)
        piece = None if self.inputs is None else self._input_near(sum(span) / 2)
        velocity = field if piece is None else lambda t, x: field(t, x, piece(t))
        return velocity if self._wrap is None else self._wrap(velocity)

    def along(self, steps: Iterable[Step]) -> Iterator[tuple[Step, Velocity]]:
        """Yield each step with the field that holds throughout it."""
        span = None
        for step in steps:
            if step.span != span:
                span, velocity = step.span, self.between(step.span)
            yield step, velocity

    def extended(self, wrap: Callable[[Velocity], Velocity]) -> "Motion":
        """Return the motion of other states, one row for each sample, under ``wrap(field)``."""
        twin = copy(self)
        twin._wrap, twin.sample_axis = wrap, 0
        return twin

    def as_rows(self, x: Tensor) -> Tensor:
        """Return a state ``(N, D)``, with one row for each sample of each control."""
        if x.ndim < 2:
            return x.reshape(1, -1)
        return x.flatten(0, -2) if self.sample_axis else x.flatten(1)

    def result(self, states: Tensor) -> Any:
        """Return states, with any leading axes, in the caller's dtype and as a tuple if it was."""
        states = states.to(self._dtype)
        return states if self._parts is None else self._unpacked(states)

    def _smooth(self, span: Span) -> Callable[..., Tensor]:
        low, high = self._clear_of_jumps(span)
        if not isinstance(self.field, VectorField):
            return lambda t, x, *u: self._called(clamped(t, low, high), x, *u)
        layer, _ = self.field.between(*span)
        if self._compiles and not is_customised(self.field, VectorField):
            piece, call = (
                self.field.control.piece(*span),
                partial(compiled(_call), self.field.velocity),
            )
            return lambda t, x, *u: call(x.contiguous(), *piece.at(t), *u)
        if self._jumps is self.field.control.breaks or not self._jumps.times:
            return layer
        return lambda t, x, *u: layer(clamped(t, low, high), x, *u)

    def _clear_of_jumps(self, span: Span) -> Span:
        low, high = self._jumps.clear_of_jumps(*span)
        if self.state.dtype == torch.float64 or isinstance(self.field, VectorField):
            return low, high
        # The field gets its time in float32, where rounding could carry it over a knot.
        margin = min(2**-22 * max(map(abs, span)), (high - low) / 4)
        return low + margin * (low > span[0]), high - margin * (high < span[1])

    def _called(self, t: Time, x: Tensor, *u: Tensor) -> Tensor:
        """Call the user's field as torchdiffeq does, and check its answer."""
        time = t.to(x) if isinstance(t, Tensor) else x.new_full((), t)
        velocity = self._answer(time, x, *u) if self._tried else self._first_answer(time, x, *u)
        if not isinstance(velocity, Tensor) or velocity.shape != x.shape:
            raise InputError(
                f"The field must return dx/dt in the shape of x, {tuple(x.shape)}, not "
                f"{_shape(velocity)}."
            )
        if velocity.dtype != x.dtype:
            return as_float_tensor("The field's result", velocity).to(x.dtype)
        # A field may return one buffer again and again, while a step needs several results.
        return velocity if velocity.requires_grad else velocity.clone()

    def _answer(self, t: Tensor, x: Tensor, *u: Tensor) -> Any:
        if self._parts is None:
            return compiled(_call)(self.field, t, x, *u) if self._compiles else self.field(t, x, *u)
        parts = self.field(t, self._unpacked(x), *u)
        if not isinstance(parts, tuple | list) or [*map(_shape, parts)] != self._parts:
            shapes = [tuple(shape) for shape in self._parts]
            raise InputError(f"The field must return a tuple of tensors like x: {shapes}.")
        return self._packed(parts)

    def _first_answer(self, t: Tensor, x: Tensor, *u: Tensor) -> Any:
        self._tried, spare = True, x.clone()
        if self.watch_time and is_eager(t, x) and not (self._compiles or is_opaque(self.field)):
            t = WatchedTime.of(t)
        try:
            velocity = self._answer(t, spare, *u)
        except TypeError:
            check_signature(self.field, len(u))
            raise
        except (RuntimeError, IndexError) as error:
            if not any(word in str(error).lower() for word in _MISMATCHES):
                raise
            given = "".join(f" and u {tuple(part.shape)}" for part in u)
            raise InputError(
                f"The field fails on x {tuple(x.shape)}{given}, of {x.dtype} on {x.device}: "
                f"{error}. It is called as f(t, x), with a 0-d tensor t. Give the field and x "
                "one width, dtype and device."
            ) from error
        self.ignores_time = isinstance(t, WatchedTime) and not t.read
        if is_eager(spare) and not spare.is_inference() and spare._version:
            raise InputError("The field changes x in place. Let it work on a copy.")
        return velocity

    def _check_inputs(self, inputs: Signal) -> None:
        if not isinstance(inputs, Signal):
            raise InputError(
                f"inputs must be a Signal(times, values), not {type(inputs).__name__}. A smooth "
                "function of time can be called inside the field."
            )
        *samples, size = inputs.values.shape[1:]
        count = self.state.shape[self.sample_axis] if self.state.ndim else 1
        if samples and samples[0] not in (1, count):
            raise InputError(
                f"The signal holds values for {samples[0]} samples, but x has {count}. Pass "
                f"values (T, {count}, k), or (T, k) for all alike."
            )
        if isinstance(self.field, VectorField) and size != self.field.control.dim:
            raise InputError(
                f"A VectorField adds its inputs to the bias, so it needs {self.field.control.dim} "
                f"of them, not {size}. Multiply the values by a matrix first."
            )

    def _packed(self, parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([part.reshape(self._rows, -1) for part in parts], 1)

    def _unpacked(self, states: Tensor) -> tuple[Tensor, ...]:
        shapes, leading = self._parts or [], states.shape[:-2]
        parts = states.split([math.prod(shape) // self._rows for shape in shapes], -1)
        return tuple(p.reshape((*leading, *shape)) for p, shape in zip(parts, shapes, strict=True))


def _call(function: Field, *arguments: Tensor) -> Tensor:
    return function(*arguments)


def _shape(value: object) -> tuple[int, ...] | str:
    return tuple(value.shape) if isinstance(value, Tensor) else f"a {type(value).__name__}"


def check_signature(field: Field, inputs: int) -> None:
    """Raise if ``field`` cannot take ``t``, ``x`` and so many inputs."""
    try:
        signature = inspect.signature(field.forward if isinstance(field, nn.Module) else field)
    except ValueError:
        return
    try:
        signature.bind(*[None] * (2 + inputs))
    except TypeError:
        names = ", ".join(signature.parameters)
        raise InputError(
            f"The field is called as {'f(t, x, u)' if inputs else 'f(t, x)'}, but it takes "
            f"({names}). Wrap a network as lambda t, x: net(x), or better in a module; a third "
            "argument goes with inputs=Signal(times, values)."
        ) from None
