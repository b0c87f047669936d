"""Runge–Kutta steps between a record's times, for many windows at once, and their derivatives."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from kernode.data.series import Series
from kernode.dynamics.description import fused_windows
from kernode.dynamics.runge_kutta import advanced, tableau, weighted
from kernode.errors import LimitError, Remedy
from kernode.systems.law import Law, Units

MOST_STEPS = 2 * 10**6
# Times that jitter by this share take no extra step.
_SLACK = 1.05
# Equations that jump at a sample's time are read on the step's own side of it.
_INSIDE = 1e-9


class Steps(NamedTuple):
    """Steps ``(T, M)``: the data's time, the scaled length, and the inputs at both ends."""

    times: Tensor
    sizes: Tensor
    first: Tensor
    last: Tensor

    def flattened(self) -> "Steps":
        return Steps(*(part.flatten(0, 1) for part in self))


class Slopes(NamedTuple):
    """The derivatives ``(N, d, ·)`` of steps by their state, inputs and parameters."""

    state: Tensor
    first: Tensor
    last: Tensor
    parameters: Tensor


@dataclass(frozen=True)
class Track:
    """A run in scaled units, with nodes added so that one step leads from each to the next.

    Attributes:
        times: The data's time at each node ``(N,)``.
        outputs: ``(N, p)``, NaN at added nodes.
        inputs: ``(T, k)``, one for each row of the series.
        nodes: The node of each row ``(T,)``.
        rows: The row at or before each node ``(N,)``.
        shares: How far each step's two ends have gone toward the next row's input ``(N, 2)``.
    """

    times: Tensor
    outputs: Tensor
    inputs: Tensor
    nodes: Tensor
    rows: Tensor
    shares: Tensor

    def __len__(self) -> int:
        return len(self.times)

    @property
    def next_rows(self) -> Tensor:
        return (self.rows + 1).clamp_max(len(self.nodes) - 1)

    def steps(self, units: Units, inputs: Tensor | None = None) -> Steps:
        """Return a step from each node, ``(N, M)``, under any other ``inputs`` ``(T, M, k)``.

        The last has no length.
        """
        inputs = self.inputs[:, None] if inputs is None else inputs
        here = inputs[self.rows]
        change = inputs[self.next_rows] - here
        first, last = (here + change * share[:, None, None] for share in self.shares.T)
        sizes = self.times.diff(append=self.times[-1:]) / units.time
        shape = here.shape[:2]
        return Steps(self.times[:, None].expand(shape), sizes[:, None].expand(shape), first, last)


@dataclass(frozen=True)
class Scheme:
    """How a system is stepped: the ``method``, the longest ``step``, and the inputs' ``hold``."""

    step: float
    method: str = "rk4"
    hold: str = "zero"

    def halved(self) -> Self:
        return type(self)(self.step / 2, self.method, self.hold)

    def track(self, series: Series, units: Units) -> Track:
        """Scale a series, and cut its intervals into steps."""
        gaps = series.times.diff(append=series.times[-1:])
        counts = (gaps / (_SLACK * self.step)).ceil().clamp_min(1)
        if (total := float(counts.sum())) > MOST_STEPS:
            raise LimitError(
                f"The record needs {total:.3g} steps of {self.step:.3g}, and the limit is "
                f"{MOST_STEPS:,}. Its longest gap is {float(gaps.max()):.3g}.",
                remedies=[
                    Remedy("check the unit of time"),
                    Remedy("split it at long gaps with {}", "group"),
                ],
            )
        whole = counts.long()
        nodes, rows = whole.cumsum(0) - whole, torch.repeat_interleave(whole)
        within = torch.arange(len(rows), device=rows.device) - nodes[rows]
        shares = torch.stack([within, within + 1], 1) / counts[rows, None]
        outputs = series.outputs.new_full((len(rows), len(units.floor)), torch.nan)
        outputs[nodes] = units.scaled_outputs(series.outputs)
        inputs = (series.inputs - units.input_mean) / units.input_scale
        times = series.times[rows] + gaps[rows] * shares[:, 0]
        return Track(times, outputs, inputs, nodes, rows, shares * (self.hold == "linear"))

    def march(self, law: Law, z: Tensor, steps: Steps) -> Tensor:
        """Return the states ``(T + 1, M, d)`` from ``z`` ``(M, d)`` on."""
        if law.equations is None:
            last = steps.last if self.hold == "linear" else None
            fused = fused_windows(law.network, self.method, z, steps.sizes, steps.first, last)
            if fused is not None:
                return fused
        weights, states = tableau(self.method).weights, [z]
        times, inputs = self._stage_reads(law, steps)
        for size, t, v in zip(
            steps.sizes[..., None], times.unbind(1), inputs.unbind(1), strict=True
        ):
            _, rates = self._stages(law, states[-1], size, t, v)
            total, scale = weighted(weights, rates)
            states.append(torch.addcmul(states[-1], size, total, value=scale))
        return torch.stack(states)

    def slopes(self, law: Law, z: Tensor, steps: Steps, parameters: bool = False) -> Slopes:
        """Return the derivatives of ``N`` steps from the states ``z`` ``(N, d)``."""
        method, size, dim = tableau(self.method), steps.sizes[:, None], z.shape[1]
        times, inputs = self._stage_reads(law, steps)
        reads, _ = self._stages(law, z, size, times, inputs)
        local, pull = law.linearised(times, torch.stack(reads), inputs)
        # Backwards through the stages: how each one's rate, and then its point, moves the result.
        identity, size = torch.eye(dim, dtype=z.dtype, device=z.device), size[..., None]
        by_rate = [weight * size * identity for weight in method.weights]
        by_point: list[Tensor] = []
        for stage in reversed(range(len(by_rate))):
            by_point.insert(0, by_rate[stage] @ local[stage])
            for earlier, weight in enumerate(method.rows[stage - 1] if stage else ()):
                by_rate[earlier] = by_rate[earlier] + weight * size * by_point[0][..., :dim]
        moved = torch.stack(by_point)
        total = moved.sum(0)
        last = (moved[..., dim:] * z.new_tensor([0, *method.nodes])[:, None, None, None]).sum(0)
        by_parameter = pull(torch.stack(by_rate)) if parameters else total[..., :0]
        return Slopes(identity + total[..., :dim], total[..., dim:] - last, last, by_parameter)

    def _stage_reads(self, law: Law, steps: Steps) -> tuple[Tensor, Tensor]:
        """Return the times and the inputs that each stage reads, stacked."""
        nodes = steps.sizes.new_tensor([0, *tableau(self.method).nodes])
        nodes = nodes.view(-1, *[1] * steps.sizes.ndim)
        times = steps.times + nodes.clamp(_INSIDE, 1 - _INSIDE) * steps.sizes * law.units.time
        return times, steps.first + nodes[..., None] * (steps.last - steps.first)

    def _stages(
        self, law: Law, z: Tensor, size: Tensor, times: Tensor, inputs: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        reads, rates = [z], [law(times[0], z, inputs[0])]
        for stage, row in enumerate(tableau(self.method).rows, 1):
            reads.append(advanced(z, size, row, rates))
            rates.append(law(times[stage], reads[-1], inputs[stage]))
        return reads, rates
