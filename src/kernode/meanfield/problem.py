"""What one call of the solver is asked: a field on a mesh, a scheme and the times."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kernode.dynamics.time_grid import Span, Time
from kernode.meanfield.mesh import Mesh, Rates, peak_rate, without_rounding_below_zero
from kernode.meanfield.readers import Reader, Reading, Rows
from kernode.meanfield.scheme import Counts, Scheme, Stepper
from kernode.meanfield.timeline import Timeline

Floats = NDArray[np.float64]
# The most values in a table of velocities.
TABLE_VALUES = 2**17


@dataclass
class Problem:
    """What is solved, and how.

    Steps are planned between plain numbers. If a time takes a gradient, the field is read on a
    clock that follows it, and a reading ends in that clock's pace, which multiplies the rates.

    Attributes:
        cfl: The Courant number of automatic steps.
        courant: The largest Courant number so far, if the reader is not trusted.
        recording: Whether the caller has autograd on.
    """

    reader: Reader
    timeline: Timeline
    scheme: Scheme
    cfl: float
    courant: Tensor | None = None
    recording: bool = field(default_factory=torch.is_grad_enabled)

    @property
    def mesh(self) -> Mesh:
        """The faces and the boundary."""
        return self.reader.mesh

    def tensor(self, values: NDArray[Any] | Time) -> Tensor:
        """Return ``values`` in the mesh's dtype and on its device."""
        return torch.as_tensor(values, dtype=self.mesh.dtype, device=self.mesh.device)

    def read(self, parts: Sequence[tuple[float, float, Sequence[float]]], rows: Rows) -> Reading:
        """Read the controls ``rows`` at the times of each ``(start, end, times)``."""
        asked: list[tuple[Span, Sequence[Time]]] = []
        paces = []
        for start, end, times in parts:
            span = min(start, end), max(start, end)
            if not self.timeline.moving:
                asked.append((span, times))
                continue
            first, last = map(self.timeline.follower, (start, end))
            pace = (last - first) / (end - start)
            asked.append((span, [first + (t - start) * pace for t in times]))
            paces.append(self.tensor(pace).expand(len(times), len(rows)))
        reading = self.reader.read(asked, rows)
        return (*reading, torch.cat(paces)) if paces else reading

    def rates(self, reading: Sequence[Tensor], axes: int) -> Rates:
        """Return the rates of a reading with ``axes`` leading axes, which they keep."""
        own, pace = self._without_pace(reading)
        rates = self.mesh.rates(self.reader.normals(*(part.flatten(0, axes - 1) for part in own)))
        rates = rates.unflatten(0, own[0].shape[:axes])
        return rates if pace is None else scaled(rates, pace)

    def peak_rates(self, reading: Sequence[Tensor]) -> Tensor:
        """Return the peak rate at each time for each control; NaN if it is not finite."""
        own, pace = self._without_pace(reading)
        finite, chunk = self.reader.finite(*own), max(1, TABLE_VALUES // self.mesh.size)
        parts = zip(*(part.flatten(0, finite.ndim - 1).split(chunk) for part in own), strict=True)
        peaks = torch.cat([self.mesh.peak_rates(self.reader.normals(*part)) for part in parts])
        peaks = peaks.view(finite.shape).where(finite, torch.nan)
        return peaks if pace is None else peaks * pace

    def where_finite(self, reading: Sequence[Tensor], peaks: Tensor) -> Tensor:
        """Return ``peaks``, with NaN where the reading is not finite."""
        return peaks.where(self.reader.finite(*self._without_pace(reading)[0]), torch.nan)

    def step_sizes(self, durations: Floats, rate: Tensor, counts: Counts) -> tuple[Tensor, Tensor]:
        """Return the length of each control's full steps, and of its last one."""
        duration = self.tensor(durations)
        full = duration / (rate * self.tensor(durations / self.cfl)).clamp(min=1)
        return full, without_rounding_below_zero(duration - full * self.tensor(counts - 1.0))

    def step(self, stepper: Stepper, state: Tensor, shares: Tensor, counts: Counts) -> Tensor:
        """Take steps as ``take_steps`` does, and note their Courant number."""
        if not self.reader.trusted:
            seen = peak_rate(shares.detach().flatten(0, 2)).amax()
            self.courant = seen if self.courant is None else self.courant.maximum(seen)
        return stepper(self.scheme, self.mesh, state, shares, counts)

    def _without_pace(self, reading: Sequence[Tensor]) -> tuple[Sequence[Tensor], Tensor | None]:
        return (reading[:-1], reading[-1]) if self.timeline.moving else (reading, None)


def scaled(rates: Tensor, factors: Tensor) -> Tensor:
    """Multiply ``rates`` by ``factors``, which match their leading axes."""
    return rates * factors.reshape(*factors.shape, *[1] * (rates.ndim - factors.ndim))
