"""Measurements of a system over time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from kernode.errors import DataError, InputError

#: Fewer held-out rows than this cannot score a free run.
FEWEST_SCORED = 10


@dataclass(frozen=True, init=False, eq=False)
class Series:
    """One run of a system, in float64. NaN marks what is unknown.

    Args:
        times: Increasing times ``(T,)``.
        outputs: What was measured, ``(T, p)`` or ``(T,)``.
        inputs: What drove the system, ``(T, k)`` or ``(T,)``, if anything did.
        output_names: By default ``y0``, ``y1``, …
        input_names: By default ``u0``, ``u1``, …
        name: The run or subject.

    Example:
        >>> series = Series([0, 1, 3], [0.0, 0.6, float("nan")], inputs=[1, 1, 0])
        >>> series.outputs.shape, len(series[1:])
        (torch.Size([3, 1]), 2)
    """

    times: Tensor = field(repr=False)
    outputs: Tensor = field(repr=False)
    inputs: Tensor = field(repr=False)
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    name: str

    def __init__(
        self,
        times: Any,
        outputs: Any,
        inputs: Any = None,
        output_names: Sequence[str] = (),
        input_names: Sequence[str] = (),
        name: str = "",
    ) -> None:
        outputs = _columns("outputs", outputs)
        times = _columns("times", times).to(outputs)
        inputs = outputs[:, :0] if inputs is None else _columns("inputs", inputs).to(outputs)
        if not (times.shape[1] == 1 and len(times) == len(inputs) == len(outputs)):
            raise InputError(
                "A series needs times (T,), outputs (T, p) and inputs (T, k); got "
                f"{tuple(times.squeeze(1).shape)}, {tuple(outputs.shape)} and "
                f"{tuple(inputs.shape)}."
            )
        if not outputs.numel():
            raise InputError("A series needs at least one row and one output.")
        if not (bool(times.isfinite().all()) and bool((times.diff(dim=0) > 0).all())):
            raise InputError("The times must be finite and increase. Sort them; merge repeats.")
        vars(self).update(times=times[:, 0], outputs=outputs, inputs=inputs, name=name)
        vars(self)["output_names"] = _names("output_names", output_names, "y", outputs.shape[1])
        vars(self)["input_names"] = _names("input_names", input_names, "u", inputs.shape[1])

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> Self:
        return replace(
            self, times=self.times[rows], outputs=self.outputs[rows], inputs=self.inputs[rows]
        )

    def to(self, device: torch.device | str) -> Self:
        """Return the series on ``device``."""
        return replace(self, outputs=self.outputs.to(device))

    def with_inputs_filled(self, hold: str = "zero") -> Self:
        """Return the series with each gap in an input bridged as ``hold`` bridges two rows."""
        gaps = self.inputs.isnan()
        if not bool(gaps.any()):
            return self
        if bool(gaps[0].any()):
            name = self.input_names[int(gaps[0].long().argmax())]
            raise DataError(
                f"The input {name!r} has no value at the first time, {float(self.times[0]):g}. "
                "Give it one, or drop the rows before its first."
            )
        rows = torch.arange(len(self), device=gaps.device)[:, None].expand_as(gaps)
        before = rows.where(~gaps, 0).cummax(0).values
        filled = self.inputs.gather(0, before)
        if hold == "linear":
            after = rows.where(~gaps, len(self)).flip(0).cummin(0).values.flip(0)
            after = after.where(after < len(self), before)
            span = (self.times[after] - self.times[before]).where(after > before, 1)
            share = (self.times[:, None] - self.times[before]) / span
            filled = filled + share * (self.inputs.gather(0, after) - filled)
        return replace(self, inputs=filled)

    def leading_complete_rows(self) -> int:
        """Return how many rows from the top have every input and output."""
        complete = ~(self.outputs.isnan().any(1) | self.inputs.isnan().any(1))
        return int(complete.long().cumprod(0).sum())


def as_runs(series: Series | Sequence[Series]) -> list[Series]:
    """Return one series or several as a list, once sure that their columns agree."""
    runs = [series] if isinstance(series, Series) else list(series)
    if not runs or not all(isinstance(run, Series) for run in runs):
        raise InputError("Pass a kernode.data.Series, or a list of them with one for each run.")
    if len({(run.output_names, run.input_names) for run in runs}) > 1:
        raise DataError("The runs differ in their columns. Give all the same outputs and inputs.")
    return runs


def split_series(runs: Sequence[Series], fraction: float) -> tuple[list[Series], list[Series]]:
    """Hold out about ``fraction`` of the rows: the last runs, or else the end of each run.

    Whole runs are held out once there are enough of them for one to be at most 1.5 ``fraction``.
    Nothing is held out where that would be fewer than ``FEWEST_SCORED`` rows.

    Example:
        >>> kept, held = split_series([Series(range(100), torch.zeros(100))], 0.2)
        >>> len(kept[0]), float(held[0].times[0])
        (80, 80.0)
    """
    if not 0 <= fraction < 1:
        raise InputError(f"The held-out fraction must be at least 0 and below 1, not {fraction}.")
    if 1.5 * fraction * len(runs) >= 1 and len(runs) > 1:
        count = min(max(1, round(fraction * len(runs))), len(runs) - 1)
        return list(runs[:-count]), list(runs[-count:])
    kept, held = [], []
    for run in runs:
        count = min(round(fraction * len(run)), len(run) - 1)
        kept.append(run[:-count] if count >= FEWEST_SCORED else run)
        held += [run[-count:]] if count >= FEWEST_SCORED else []
    return kept, held


def _columns(what: str, values: Any) -> Tensor:
    try:
        tensor = values if torch.is_tensor(values) else torch.tensor(np.array(values, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be numbers, with NaN for a gap: {error}.") from error
    if tensor.ndim not in (1, 2) or bool(tensor.isinf().any()):
        raise InputError(f"The {what} must be (T,) or (T, columns), with no infinite value.")
    return (tensor[:, None] if tensor.ndim == 1 else tensor).double()


def _names(what: str, given: Sequence[str], letter: str, count: int) -> tuple[str, ...]:
    names = tuple(map(str, given)) or tuple(f"{letter}{index}" for index in range(count))
    if len(names) != count:
        raise InputError(f"{what} has {len(names)} names for {count} columns. Give one for each.")
    return names
