"""The trained model of a moving population."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import date
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from kernode.dynamics import MLPField, NeuralODE, VectorField
from kernode.dynamics.holder import as_float_tensor
from kernode.dynamics.runge_kutta import FIXED_STEP_METHODS
from kernode.errors import InputError, check_choice, check_count
from kernode.populations.frame import Frame
from kernode.training.stored_fields import OwnCode, restore_field, store_field

Moment = float | str | date | np.datetime64 | Tensor
_ROWS_AT_ONCE = 4096
# A time this many spans beyond the snapshots is in other units, such as 3 for a date.
_FARTHEST = 10
_SETTINGS = ("inputs", "outputs", "time_column", "steps", "method")
# Steps are doubled, up to a limit, until doing so moves the rows by less than this many spreads.
_TOLERANCE, _MOST_STEPS = 1e-3, 256


class PopulationFlow(nn.Module):
    """Moves rows ``(M, d)``, in the data's units, between any two of its times.

    Calling it moves them from the first snapshot to the last.

    Args:
        field: ``f(u, z)``, in the coordinates and by the clock of ``frame``.
        frame: The ``Frame`` of the paths that the field was fitted to.
        steps: The solver's steps in each interval between snapshots.
        method: Its fixed-step method.
        inputs: The columns' names.
        outputs: Their names at the end, if they differ.
        time_column: The name of the column that held the times, if any.

    Example:
        >>> model = PopulationFlow(lambda t, x: torch.ones_like(x), Frame.fixed(1, [0, 5]))
        >>> model.move(torch.zeros(1, 1), 4, 1)
        tensor([[-3.]])
    """

    def __init__(
        self,
        field: Any,
        frame: Frame,
        steps: int = 16,
        method: str = "rk4",
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        time_column: str | None = None,
    ) -> None:
        super().__init__()
        check_choice("method", method, FIXED_STEP_METHODS)
        self.field, self.frame = field, frame
        self.steps, self.method = check_count("steps", steps, most=10**7), method
        self.inputs = list(inputs or (f"x{j + 1}" for j in range(frame.centres.shape[1])))
        self.outputs, self.time_column = list(outputs or self.inputs), time_column

    @property
    def times(self) -> list[float]:
        """The times of the snapshots that were fitted."""
        return self.frame.times.tolist()

    def forward(self, x: Tensor) -> Tensor:
        return self.move(x, self.times[0], self.times[-1])

    def move(self, x: Tensor, start: Moment, end: Moment) -> Tensor:
        """Return where the rows ``x`` ``(M, d)``, seen at ``start``, are at ``end``.

        ``end`` may come before ``start``. A date stands for its seconds since 1970. Beyond the
        first or the last snapshot only the population's centre drifts on, and this warns.
        """
        return self.trajectory(x, [start, end])[-1]

    def trajectory(self, x: Tensor, times: Sequence[Moment]) -> Tensor:
        """Return the rows ``(T, M, d)`` at each of ``times``, starting as ``x`` at the first."""
        x, moments = as_float_tensor("x", x), [as_time(time) for time in times]
        if x.ndim != 2 or x.shape[1] != len(self.inputs) or not moments:
            raise InputError(
                f"x must have shape (M, {len(self.inputs)}), with the columns {self.inputs} in "
                f"that order, and there must be a time; got {tuple(x.shape)} and {moments}."
            )
        earliest, *_, latest = self.times
        beyond = max(earliest - min(moments), max(moments) - latest)
        spanned = f"The snapshots span the times {earliest:.12g} to {latest:.12g}."
        if beyond > _FARTHEST * (latest - earliest):
            raise InputError(
                f"{spanned} A time lies over {_FARTHEST} such spans away. Give it in their units, "
                "or as a date if they were dates."
            )
        if beyond > 0:
            warnings.warn(f"{spanned} Beyond them, the motion is a guess.", Extrapolation, 2)
        readings, like = [self.frame.reading(time) for time in moments], self._like(x)
        path = x.new_empty(len(moments), *x.shape)
        path[0] = x
        for first in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            z = self.frame.inward(x[rows], moments[0]).to(like)
            for number, span in enumerate(pairwise(readings), 1):
                z = self._solved(z, *span)
                still = moments[number] == moments[0]  # Spares the rows the frame's rounding.
                path[number, rows] = (
                    x[rows] if still else self.frame.outward(z, moments[number])
                ).to(x)
        return path

    @torch.no_grad()
    def settle_steps(self, z: Tensor) -> None:
        """Double ``steps`` until the paths from the first snapshot's ``z`` ``(M, d)`` converge."""
        z, (first, *_, last) = z.to(self._like(z)), self.frame.clock.tolist()
        coarse, spread = self._solved(z, first, last), z.std(correction=0)
        while self.steps < _MOST_STEPS:
            self.steps *= 2
            fine = self._solved(z, first, last)
            if not (fine - coarse).abs().mean() > _TOLERANCE * spread:
                return
            coarse = fine

    def _solved(self, z: Tensor, first: float, last: float) -> Tensor:
        clock = self.frame.clock
        knots = clock[(min(first, last) < clock) & (clock < max(first, last))].tolist()
        for start, end in pairwise([first, *sorted(knots, reverse=last < first), last]):
            k = int(np.searchsorted(clock[1:-1], (start + end) / 2))
            if count := math.ceil(self.steps * abs(end - start) / (clock[k + 1] - clock[k]) - 1e-9):
                z = NeuralODE(self.field, end, method=self.method, steps=count, t_start=start)(z)
        return z

    def _like(self, x: Tensor) -> Tensor:
        """Return a tensor of the dtype and device to solve in; our fields follow their input."""
        field, wide = self.field, x.new_empty(0, dtype=torch.float64)
        if not isinstance(field, nn.Module):
            return wide
        held = chain(field.parameters(), field.buffers())
        own = next((tensor for tensor in held if tensor.is_floating_point()), wide)
        return wide.to(own.device) if isinstance(field, VectorField | MLPField) else own

    def stored(self) -> dict[str, Any]:
        """Return the entries of ``model.pt``."""
        probe = torch.linspace(-1, 1, 7 * len(self.inputs)).view(7, -1)
        probe = probe.to(self._like(probe))
        return {
            **store_field(self.field, probe.new_tensor(self.frame.clock[:2].mean()), probe),
            "frame": {name: torch.tensor(values) for name, values in asdict(self.frame).items()},
            "settings": {name: getattr(self, name) for name in _SETTINGS},
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], code: OwnCode) -> Self:
        """Undo ``stored``."""
        frame = Frame(**{name: values.numpy() for name, values in stored["frame"].items()})
        return cls(restore_field(stored, code), frame, **stored["settings"])

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, times={self.times}, steps={self.steps}"


class Extrapolation(UserWarning):
    """Rows were moved to or from a time that no two snapshots enclose."""


def as_time(moment: Moment) -> float:
    """Return a number as it is, and a date as its seconds since 1970 in UTC."""
    time = math.nan
    if not isinstance(moment, date | np.datetime64):
        with suppress(TypeError, ValueError, RuntimeError):
            time = float(moment)
    if math.isnan(time) and isinstance(moment, str | date | np.datetime64):
        import pandas as pd

        with suppress(ValueError):
            time = pd.to_datetime(moment, utc=True, format="ISO8601").timestamp()
    if not math.isfinite(time):
        raise InputError(
            f"{moment!r} is no time. Give one finite number, or a date such as '2024-01-31'."
        )
    return time
